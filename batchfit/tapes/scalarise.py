"""Run a jaxpr on arrays of graph nodes, which turns it into scalar operations.

Booleans and integers are floats too. tests/linalg/test_jax_functions.py runs JAX's functions
through here, and shows which primitives a new version of JAX needs a rule for.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from numpy.typing import ArrayLike

from batchfit.tapes import arrays, bits, matrices
from batchfit.tapes.bits import Word
from batchfit.tapes.formulas import FORMULAS, is_nan, on_nodes, rounded_away_from_zero, truncated
from batchfit.tapes.graph import ONE, OPERATIONS, ZERO, Graph
from batchfit.tapes.nodes import Nodes, Scalar, UnknownOperationError, UnsupportedError, aval, each

Atom = Var | Literal
MOST_WORK = 1_500_000  # array entries visited; beyond it, unrolling takes longer than it saves
MOST_NODES = 1_000_000
_CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}
_RULES = arrays.RULES | matrices.RULES
# These are known to have no scalar form, so they are no cause for a warning.
_WITHOUT_FORM = {"fft": "an FFT", "while": "a while loop"}


def scalarise(
    graph: Graph, jaxpr: Jaxpr, consts: Sequence[Nodes], args: Sequence[Nodes], patience: int = 1
) -> list:
    """`patience` is a factor on the limits of its size."""
    if _work(jaxpr) > patience * MOST_WORK:
        raise UnsupportedError("too many operations")
    interpreter = _Interpreter(graph, patience * MOST_NODES)
    return interpreter.numbers(jaxpr.outvars, interpreter.run(jaxpr, consts, args))


def constants(graph: Graph, values: ArrayLike) -> Nodes:
    if not _is_real(getattr(values, "dtype", np.dtype(float))):
        raise UnsupportedError("numbers that are not real")
    values = np.asarray(values)
    if values.dtype.kind in "iu" and np.any(np.abs(values.astype(float)) >= 2**53):
        return each(functools.partial(Word.constant, graph), values.astype(object))
    return arrays.numbers(graph, values)


def _is_real(dtype: object) -> bool:
    return getattr(dtype, "kind", None) in ("b", "i", "u", "f")


def _work(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_work, jaxprs_in_params(equation.params)))
        sizes = [getattr(v.aval, "size", 1) for v in (*equation.invars, *equation.outvars)]
        if equation.primitive.name == "dot_general":
            sizes.append(int(np.sqrt(np.prod(sizes, dtype=float))))
        total += inner * equation.params.get("length", 1) + 8 + max(sizes, default=0)
    return total


def _dtype(atom: Atom) -> Any:
    return getattr(atom.aval, "dtype", None)


def _has_words(atom: Atom, nodes: Nodes) -> bool:
    whole = getattr(_dtype(atom), "kind", None) in ("i", "u")
    return whole and any(isinstance(node, Word) for node in nodes.flat)


class _Interpreter:
    def __init__(self, graph: Graph, most_nodes: int) -> None:
        self.graph, self.most_nodes = graph, most_nodes
        self.elementwise: dict[str, Callable[..., int]] = {
            **{name: functools.partial(graph.apply, name) for name in OPERATIONS},
            **{name: on_nodes(graph, formula) for name, formula in FORMULAS.items()},
            "add": graph.add,
            "add_any": graph.add,
            "sub": graph.sub,
            "mul": graph.mul,
            "select_n": self._select,
        }

    def run(self, jaxpr: Jaxpr, consts: Sequence[Nodes], args: Sequence[Nodes]) -> list:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

        def read(atom: Atom) -> Nodes:
            return constants(self.graph, atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            try:
                outputs = self._equation(equation, [read(atom) for atom in equation.invars])
            except (KeyError, TypeError) as error:  # this version of JAX has other parameters
                raise UnknownOperationError(equation.primitive.name) from error
            outputs = outputs if equation.primitive.multiple_results else [outputs]
            for variable, nodes in zip(equation.outvars, outputs, strict=True):
                values[variable] = np.asarray(nodes, dtype=object)
        if len(self.graph.nodes) > self.most_nodes:
            raise UnsupportedError("too many operations")
        return [read(atom) for atom in jaxpr.outvars]

    def _call(self, closed: Any, args: Sequence[Nodes]) -> list:
        consts = getattr(closed, "consts", [])
        if any(isinstance(const, jax.core.Tracer) for const in consts):
            raise UnsupportedError("a traced constant")
        consts = [constants(self.graph, const) for const in consts]
        return self.run(getattr(closed, "jaxpr", closed), consts, args)

    def _equation(self, equation: JaxprEqn, args: list[Nodes]) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in arrays.MOVES:
            return arrays.MOVES[name](*args, **params)
        if name in _CALLS:
            return self._call(params.get("jaxpr") or params["call_jaxpr"], args)
        if name in _WITHOUT_FORM:
            raise UnsupportedError(_WITHOUT_FORM[name])
        if (rule := getattr(self, f"_rule_{name}", None)) is not None:
            return rule(equation, *args, **params)
        if not equation.outvars or not _is_real(dtype := _dtype(equation.outvars[0])):
            return self._by_jax(equation, args)
        if dtype.kind in "iu" and name in bits.BITWISE:
            wide = dtype.itemsize == 8
            return self._on_words(equation, args) if wide else self._by_jax(equation, args)
        if any(map(_has_words, equation.invars, args)):
            if name not in bits.ARITHMETIC:
                raise UnknownOperationError(f"{name} of a float's bits")
            return self._on_words(equation, args)
        if dtype.kind in "iu" and name == "div":
            return each(on_nodes(self.graph, lambda a, b: truncated(a / b)), *args)
        if name in self.elementwise:
            return each(self.elementwise[name], *args)
        if name in _RULES:
            return _RULES[name](self.graph, equation, *args, **params)
        return self._by_jax(equation, args)

    def _by_jax(self, equation: JaxprEqn, args: list[Nodes]) -> Any:
        """What has no rule can still be applied to constants."""
        graph, name = self.graph, equation.primitive.name
        words = any(map(_has_words, equation.invars, args))
        if equation.effects or words or not all(arrays.is_known(graph, nodes) for nodes in args):
            if any(getattr(_dtype(atom), "kind", None) == "c" for atom in equation.outvars):
                raise UnsupportedError("numbers that are not real")
            raise UnknownOperationError(name)
        operands = map(functools.partial(arrays.known, graph), args, map(_dtype, equation.invars))
        if not all(_is_real(_dtype(atom)) for atom in equation.outvars):
            raise UnsupportedError("numbers that are not real")
        results = arrays.bind_now(equation, *operands)
        return jax.tree.map(functools.partial(constants, graph), results)

    def _word(self, node: int | Word) -> Word:
        return node if isinstance(node, Word) else Word.of_number(Scalar(self.graph, node))

    def _on_words(self, equation: JaxprEqn, args: list[Nodes]) -> Nodes:
        name = equation.primitive.name
        function = (bits.BITWISE | bits.ARITHMETIC)[name]
        signed = _dtype(equation.invars[-1]).kind == "i"

        def one(*nodes: int | Word) -> int | Word:
            result = function(signed, *map(self._word, nodes))
            return result if isinstance(result, Word) else result.node

        results = each(one, *args)
        if not any(map(_has_words, equation.invars, args)) and name != "shift_left":
            return self.numbers(equation.outvars, [results])[0]
        return results

    def numbers(self, atoms: Sequence[Atom], values: Sequence[Nodes]) -> list[Nodes]:
        """The values, with each word as the number that it stands for."""

        def plain(atom: Atom, nodes: Nodes) -> Nodes:
            signed = _dtype(atom).kind == "i"
            return each(lambda n: n.as_number(signed).node if isinstance(n, Word) else n, nodes)

        pairs = zip(atoms, values, strict=True)
        return [plain(atom, nodes) if _has_words(atom, nodes) else nodes for atom, nodes in pairs]

    def _select(self, which: int, *cases: int) -> int:
        if len(cases) == 2:
            return self.graph.select(which, *cases)
        chosen = cases[0]
        for index, case in enumerate(cases[1:], 1):
            is_case = self.graph.apply("eq", which, self.graph.constant(index))
            chosen = self.graph.select(is_case, chosen, case)
        return chosen

    def _rule_bitcast_convert_type(self, equation: JaxprEqn, a: Nodes, **_: object) -> Nodes:
        old, new = _dtype(equation.invars[0]), _dtype(equation.outvars[0])
        if old.itemsize != 8 or new.itemsize != 8 or "c" in (old.kind, new.kind):
            return self._by_jax(equation, [a])
        if old.kind == "f":
            a = each(lambda node: Word.of_float(Scalar(self.graph, node)), a)
        words = each(self._word, a)
        return each(lambda word: word.as_float().node, words) if new.kind == "f" else words

    def _rule_convert_element_type(self, equation: JaxprEqn, a: Nodes, **_: object) -> Nodes:
        old, new = _dtype(equation.invars[0]), _dtype(equation.outvars[0])
        if not _is_real(new):
            return self._by_jax(equation, [a])
        if new.kind not in "iu" or new.itemsize < 8:
            (a,) = self.numbers(equation.invars, [a])
        if new.kind == "b" and old.kind != "b":
            return each(self.elementwise["ne"], a, ZERO)
        if old.kind != "f" or new.kind == "f":
            return a

        def whole(x: Scalar) -> Scalar:
            held = x.apply("max", np.iinfo(new).min).apply("min", np.iinfo(new).max)
            return is_nan(x).where(0, truncated(held))

        return each(on_nodes(self.graph, whole), a)

    def _rule_round(self, _: JaxprEqn, a: Nodes, rounding_method: jax.lax.RoundingMethod) -> Nodes:
        if rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            return each(self.elementwise["rint"], a)
        return each(on_nodes(self.graph, rounded_away_from_zero), a)

    def _rule_integer_pow(self, _: JaxprEqn, a: Nodes, y: int) -> Nodes:
        power = np.full(a.shape, ONE, dtype=object)
        for _factor in range(abs(y)):
            power = each(self.graph.mul, power, a)
        return power if y >= 0 else each(self.elementwise["div"], ONE, power)

    def _rule_cond(
        self, _: JaxprEqn, which: Nodes, *args: Nodes, **params: Sequence[ClosedJaxpr]
    ) -> list:
        branches = params["branches"]
        if arrays.is_known(self.graph, which):
            return self._call(branches[int(arrays.known(self.graph, which, int))], args)
        outcomes = [self._call(branch, args) for branch in branches]
        return [each(self._select, which, *cases) for cases in zip(*outcomes, strict=True)]

    def _rule_platform_index(self, _: JaxprEqn, platforms: tuple) -> Nodes:
        cpu = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
        return arrays.numbers(self.graph, cpu)

    def _rule_scan(self, equation: JaxprEqn, *args: Nodes, **params: Any) -> list:
        """What is scanned over, or stacked, has one more axis than the body sees."""
        body, order = params["jaxpr"], slice(None, None, -1 if params["reverse"] else 1)

        def unstacked(outer: Sequence[Atom], inner: Sequence[jax.core.ShapedArray]) -> int:
            return sum(aval(a).ndim == b.ndim for a, b in zip(outer, inner, strict=True))

        whole = unstacked(equation.invars, body.in_avals)
        carried = unstacked(equation.outvars, body.out_avals)
        consts, carry, rows = args[: whole - carried], args[whole - carried : whole], args[whole:]
        stacks = [np.empty(aval(variable).shape, object) for variable in equation.outvars[carried:]]
        for index in range(params["length"])[order]:
            results = self._call(body, [*consts, *carry, *(row[index, ...] for row in rows)])
            carry = tuple(results[:carried])
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[index, ...] = result
        return [*carry, *stacks]

    def _rule_custom_linear_solve(
        self, _: JaxprEqn, *args: Nodes, const_lengths: Any, jaxprs: Any
    ) -> list:
        first = const_lengths.matvec + const_lengths.vecmat
        own = args[first : first + const_lengths.solve]
        return self._call(jaxprs.solve, [*own, *args[sum(const_lengths) :]])

    def _rule_call_hi_primitive(self, equation: JaxprEqn, *args: Nodes, **params: object) -> list:
        """JAX defines such a primitive by what it expands to."""
        expand = functools.partial(equation.primitive.to_lojax, **params)
        return self._call(jax.make_jaxpr(expand)(*(atom.aval for atom in equation.invars)), args)
