"""The switching functions of a field, found in its jaxpr.

A comparison, `sign`, `floor`, `%`, `abs` or a table look-up is a switch. Its *mode* is what it
decided: a truth value, a quotient, an index. With the modes held, the field is smooth, and so are
the switch's *guards*: functions that stay positive for as long as that mode is the right one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array

from batchfit.compiling import equations

Sources = frozenset[str]  # what a value depends on
TIME, STATE = "the time", "the state"
LONGEST_LOOP = 512  # that is searched for switches
# These only bend. Of the state, they need no help: the derivative is right, and the error shows.
_KINKS = {"abs", "max", "min"}
_CONTINUOUS = {"_interp", "celu", "elu", "hard_tanh", "hypot", "leaky_relu", "nan_to_num", "selu"}
_CONTINUOUS |= {"sinc", "squareplus", "sparse_plus", "cbrt", "_norm", "norm"}
_CALLS = {"jit", "closed_call", "remat2"}
# What can make a narrow bump of smooth operands. The rest adds, scales, selects and moves.
_CURVED = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "sin", "cos", "tan", "atan"}
_CURVED |= {"cosh", "pow", "integer_pow", "square", "rsqrt", "div", "atan2", "scan", "while"}
_CURVED |= {"custom_jvp_call", "custom_vjp_call", "call_hi_primitive"}


class Switch(NamedTuple):
    sources: Sources
    jumps: bool  # or else it only bends
    size: int  # how many there are; none for an equality


class Curve(NamedTuple):
    sources: Sources
    value: Array
    operands: list[Array]


class _Rule(NamedTuple):
    mode: Callable[..., Array]  # of the operands
    value: Callable[..., Array]  # of the mode and the operands, like the guards
    guards: Callable[..., list[Array]]


def _comparison(compare: Callable, sense: float) -> _Rule:
    return _Rule(
        compare, lambda m, a, b: m, lambda m, a, b: [jnp.where(m, sense, -sense) * (a - b)]
    )


def _rounding(rounded: Callable, below: float) -> _Rule:
    return _Rule(rounded, lambda m, a: m, lambda m, a: [a - (m - below), (m + 1 - below) - a])


def _about_zero(whole: Array, a: Array) -> list[Array]:
    """Of a number that was truncated."""
    return [a - jnp.where(whole > 0, whole, whole - 1), jnp.where(whole < 0, whole, whole + 1) - a]


def _neighbours(index: Array, table: Array, a: Array) -> list[Array]:
    below, above = table[jnp.maximum(index - 1, 0)], table[jnp.minimum(index, len(table) - 1)]
    return [jnp.where(index > 0, a - below, 1.0), jnp.where(index < len(table), above - a, 1.0)]


_GREATER = _comparison(jnp.greater, 1.0)
_RULES = {
    "gt": _GREATER,
    "ge": _comparison(jnp.greater_equal, 1.0),
    "lt": _comparison(jnp.less, -1.0),
    "le": _comparison(jnp.less_equal, -1.0),
    "eq": _Rule(jnp.equal, lambda m, a, b: m, lambda *_: [jnp.zeros(0)]),
    "ne": _Rule(jnp.not_equal, lambda m, a, b: m, lambda *_: [jnp.zeros(0)]),
    "max": _GREATER._replace(value=lambda m, a, b: jnp.where(m, a, b)),
    "min": _GREATER._replace(value=lambda m, a, b: jnp.where(m, b, a)),
    "abs": _Rule(
        lambda a: a < 0, lambda m, a: jnp.where(m, -a, a), lambda m, a: [jnp.where(m, -a, a)]
    ),
    "sign": _Rule(
        jnp.sign,
        lambda m, a: m,
        lambda m, a: [jnp.where(m >= 0, a, 1.0), jnp.where(m <= 0, -a, 1.0)],
    ),
    "floor": _rounding(jnp.floor, 0.0),
    "ceil": _rounding(jnp.ceil, 1.0),
    "round": _rounding(jnp.round, 0.5),
    "rem": _Rule(
        lambda a, b: jnp.round((a - jax.lax.rem(a, b)) / b),
        lambda m, a, b: a - m * b,
        lambda m, a, b: _about_zero(m, a / b),
    ),
    "truncate": _Rule(jnp.trunc, lambda m, a: m, _about_zero),
    "searchsorted": _Rule(jnp.searchsorted, lambda m, table, a: m, _neighbours),
}
# Given a switch, its number and the mode that it would take: the mode to hold, or None.
Holder = Callable[[Switch, int, Array], Array | None]


def smooth(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function, in which no switch is sought."""

    def without_switches(*args: object) -> Array:
        return function(*args)

    return jax.jit(without_switches)


def _is_real(atom: Var | Literal) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", None) == "f"


def _kind(equation: JaxprEqn) -> str | None:
    name = equation.primitive.name
    if not equation.invars or not _is_real(equation.invars[-1]):
        return None
    if name == "convert_element_type":
        return "truncate" if equation.params["new_dtype"].kind in "iu" else None
    if name == "jit" and equation.params["name"] == "searchsorted" and len(equation.invars) == 2:
        return "searchsorted"
    return name if name in _RULES else None


def _has_switch(equation: JaxprEqn) -> bool:
    inner = jaxprs_in_params(equation.params)
    return bool(_kind(equation)) or any(_has_switch(eqn) for jaxpr in inner for eqn in jaxpr.eqns)


class Reading:
    """One evaluation of a jaxpr, with what its switches and curves did, in a fixed order."""

    def __init__(
        self,
        jaxpr: Jaxpr,
        consts: Sequence[Array],
        args: Sequence[Array],
        sources: Sequence[Sources],
        hold: Holder = lambda *_: None,
    ) -> None:
        self.switches: list[Switch] = []
        self.modes: list[Array] = []
        self.guards: list[Array] = []
        self.curves: list[Curve] = []
        self.hidden: list[Sources] = []  # of the loops whose switches cannot be read
        self._hold, self._bending = hold, False
        known = [(const, frozenset[str]()) for const in consts]
        outputs = self._run(jaxpr, [*known, *zip(args, sources, strict=True)])
        self.output = outputs[0][0]

    def _run(self, jaxpr: Jaxpr, args: Sequence[tuple]) -> list[tuple]:
        """Each value goes with its sources."""
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

        def read(atom: Any) -> tuple:
            return (atom.val, frozenset()) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _call(self, closed: Any, args: Sequence[tuple]) -> list[tuple]:
        consts = [(const, frozenset[str]()) for const in getattr(closed, "consts", [])]
        return self._run(getattr(closed, "jaxpr", closed), [*consts, *args])

    def _equation(self, equation: JaxprEqn, args: list[tuple]) -> list[tuple]:
        name, params, kind = equation.primitive.name, equation.params, _kind(equation)
        operands, sources = [a for a, _ in args], frozenset[str]().union(*(s for _, s in args))
        if name == "jit" and params["name"] == "without_switches":
            return [(result, sources) for result in _bind(equation, operands)]
        continuous = kind in _KINKS or (name == "jit" and params["name"] in _CONTINUOUS)
        if sources and not (continuous and STATE in sources):
            if kind is not None:
                return [(self._switch(equation, kind, operands, sources), sources)]
            if name in _CALLS and (
                STATE not in sources or _has_switch(equation) or TIME in sources
            ):
                before, self._bending = self._bending, self._bending or continuous
                outputs, self._bending = self._call(params["jaxpr"], args), before
                return outputs
            if name == "cond" and _has_switch(equation):
                return self._branches(params["branches"], args, sources)
            if name == "scan" and 0 < params["length"] <= LONGEST_LOOP and TIME in sources:
                return self._loop(equation, args)
        if name in ("scan", "while") and TIME in sources:
            body = params["jaxpr" if name == "scan" else "body_jaxpr"].jaxpr
            kinds = {_kind(inner) for inner in equations(body)}
            self.hidden += [sources] * bool(kinds - {None, "eq", "ne", *_KINKS})
        if name == "pure_callback" and STATE not in sources:  # it has no derivative by the time
            operands = jax.lax.stop_gradient(operands)
        results = _bind(equation, operands)
        if name in _CURVED and TIME in sources and STATE not in sources:
            inputs = [
                a for atom, a in zip(equation.invars, operands, strict=True) if _is_real(atom)
            ]
            real = [r for v, r in zip(equation.outvars, results, strict=True) if _is_real(v)]
            if name != "div" or TIME in args[1][1]:
                self.curves += [Curve(sources, value, inputs) for value in real]
        return [(result, sources) for result in results]

    def _switch(self, equation: JaxprEqn, kind: str, operands: list, sources: Sources) -> Array:
        rule, aval = _RULES[kind], equation.outvars[0].aval
        (plain,) = _bind(equation, operands)
        operands = [jnp.asarray(operand) for operand in operands]
        natural = plain if kind in ("searchsorted", "round") else rule.mode(*operands)
        natural = jax.lax.stop_gradient(natural)
        # An equality has no guard. It is held only so that a guard does not jump at its own zero.
        real = kind not in ("eq", "ne")
        jumps = real and kind not in _KINKS and not self._bending
        switch = Switch(sources, jumps, natural.size * real)
        held = self._hold(switch, len(self.switches), natural)
        mode = natural if held is None else held
        self.switches.append(switch)
        self.modes.append(mode)
        self.guards.append(jnp.concatenate([g.ravel() for g in rule.guards(mode, *operands)]))
        return plain if held is None else rule.value(mode, *operands).astype(aval.dtype)  # type: ignore[attr-defined]

    def _branches(self, branches: Sequence, args: list[tuple], sources: Sources) -> list[tuple]:
        outcomes = zip(*(self._call(branch, args[1:]) for branch in branches), strict=True)
        return [(jax.lax.select_n(args[0][0], *(v for v, _ in own)), sources) for own in outcomes]

    def _loop(self, equation: JaxprEqn, args: list[tuple]) -> list[tuple]:
        """What is scanned over, or stacked, has one more axis than the body sees."""
        body, order = equation.params["jaxpr"], -1 if equation.params["reverse"] else 1

        def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

        whole = unstacked(equation.invars, body.in_avals)
        carried = unstacked(equation.outvars, body.out_avals)
        carry, steps = args[whole - carried : whole], []
        for index in range(equation.params["length"])[::order]:
            row = [(values[index], sources) for values, sources in args[whole:]]
            outputs = self._call(body, [*args[: whole - carried], *carry, *row])
            carry = outputs[:carried]
            steps.append(outputs[carried:])
        return carry + [
            (jnp.stack([value for value, _ in rows]), frozenset().union(*(s for _, s in rows)))
            for rows in zip(*steps[::order], strict=True)
        ]


def _bind(equation: JaxprEqn, operands: list) -> list:
    params: Any = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    with equation.ctx.manager:
        results = equation.primitive.bind(*functions, *operands, **params)
    return list(results) if equation.primitive.multiple_results else [results]
