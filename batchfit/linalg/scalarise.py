"""Run a jaxpr on arrays of graph nodes, which turns it into scalar operations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from batchfit.linalg.graph import CONSTANT, MINUS_ONE, ONE, OPERATIONS, ZERO, Graph

MOST_WORK = 1_500_000  # array entries visited; beyond it, unrolling takes longer than it saves
Nodes = np.ndarray


class UnsupportedError(Exception):
    """The function has no short scalar form, so XLA must evaluate it."""


def scalarise(graph: Graph, jaxpr: Any, consts: Sequence[Nodes], args: Sequence[Nodes]) -> list:
    if _work(jaxpr) > MOST_WORK:
        raise UnsupportedError("too long")
    try:
        return _Interpreter(graph).run(jaxpr, consts, args)
    except KeyError as error:  # a primitive whose parameters differ in this version of JAX
        raise UnsupportedError(str(error)) from error


def constants(graph: Graph, values: Any) -> Nodes:
    if np.asarray(values).dtype.kind not in "biuf":
        raise UnsupportedError("not real")
    return _each(graph.constant, np.asarray(values, float))


def _work(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_work, jaxprs_in_params(equation.params)))
        sizes = [getattr(v.aval, "size", 1) for v in (*equation.invars, *equation.outvars)]
        if equation.primitive.name == "dot_general":
            sizes.append(int(np.sqrt(np.prod(sizes, dtype=float))))
        total += inner * equation.params.get("length", 1) + 8 + max(sizes, default=0)
    return total


def _each(function: Callable[..., Any], *arrays: Any) -> Nodes:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _broadcast(a: Nodes, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Nodes:
    spread = [1] * len(shape)
    for axis, length in zip(broadcast_dimensions, a.shape, strict=True):
        spread[axis] = length
    return np.broadcast_to(a.reshape(spread), shape)


def _slice(a: Nodes, start_indices: tuple, limit_indices: tuple, strides: Any) -> Nodes:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


# Primitives that only move entries about.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": lambda a, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, tuple(dimensions)),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "tile": lambda a, reps: np.tile(a, reps),
    "copy": lambda a: a,
    "stop_gradient": lambda a: a,
}
# Rarer moves, which JAX itself applies to the nodes' numbers: the operands that hold entries.
_INDEXED = {"pad": (0, 1), "gather": (0,), "scatter": (0, 2), "dynamic_update_slice": (0, 1)}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}


class _Interpreter:
    def __init__(self, graph: Graph) -> None:
        g = self.graph = graph
        self.elementwise: dict[str, Callable[..., int]] = {
            **{name: functools.partial(g.apply, name) for name in OPERATIONS},
            "add": g.add,
            "add_any": g.add,
            "sub": g.sub,
            "mul": g.mul,
            "and": g.mul,
            "or": functools.partial(g.apply, "max"),
            "not": lambda a: g.sub(ONE, a),
            "neg": lambda a: g.mul(MINUS_ONE, a),
            "square": lambda a: g.mul(a, a),
            "div": lambda a, b: ZERO if a == ZERO else g.apply("div", a, b),
            "rsqrt": lambda a: g.apply("div", ONE, g.apply("sqrt", a)),
            "logistic": lambda a: g.apply(
                "div", ONE, g.add(ONE, g.apply("exp", g.mul(MINUS_ONE, a)))
            ),
            "ceil": lambda a: g.mul(MINUS_ONE, g.apply("floor", g.mul(MINUS_ONE, a))),
            "gt": lambda a, b: g.apply("lt", b, a),
            "ge": lambda a, b: g.apply("le", b, a),
            "ne": lambda a, b: g.sub(ONE, g.apply("eq", a, b)),
            "sign": lambda a: g.sub(g.apply("lt", ZERO, a), g.apply("lt", a, ZERO)),
            "is_finite": lambda a: g.apply("lt", g.apply("abs", a), g.constant(np.inf)),
            "clamp": lambda low, a, high: g.apply("min", g.apply("max", a, low), high),
            "select_n": self._select,
        }

    def run(self, jaxpr: Any, consts: Sequence[Nodes], args: Sequence[Nodes]) -> list:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

        def read(atom: Any) -> Nodes:
            return constants(self.graph, atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, [read(atom) for atom in equation.invars])
            outputs = outputs if equation.primitive.multiple_results else [outputs]
            for variable, nodes in zip(equation.outvars, outputs, strict=True):
                values[variable] = np.asarray(nodes, dtype=object)
        return [read(atom) for atom in jaxpr.outvars]

    def _call(self, closed: Any, args: Sequence[Nodes]) -> list:
        consts = getattr(closed, "consts", [])
        if any(isinstance(const, jax.core.Tracer) for const in consts):
            raise UnsupportedError("a traced constant")
        consts = [constants(self.graph, const) for const in consts]
        return self.run(getattr(closed, "jaxpr", closed), consts, args)

    def _equation(self, equation: Any, args: list[Nodes]) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in _MOVES:
            return _MOVES[name](*args, **params)
        if name in _CALLS:
            return self._call(params.get("jaxpr") or params["call_jaxpr"], args)
        kind = getattr(equation.outvars[0].aval.dtype, "kind", None) if equation.outvars else None
        whole_numbers = kind in ("i", "u") and name in ("div", "and", "or", "not")
        if kind not in ("b", "i", "u", "f") or whole_numbers:
            return self._by_jax(equation, args, ())
        if name in self.elementwise:
            return _each(self.elementwise[name], *args)
        rule = getattr(self, "_rule_" + name.replace("-", "_"), None)
        if rule is not None:
            return rule(equation, *args, **params)
        return self._by_jax(equation, args, _INDEXED.get(name, ()))

    def _known(self, nodes: Nodes, dtype: Any) -> np.ndarray:
        if any(self.graph.level[node] != CONSTANT for node in nodes.flat):
            raise UnsupportedError("an operation on traced values")
        return _each(self.graph.value, nodes).astype(dtype)

    def _by_jax(self, equation: Any, args: list[Nodes], entries: tuple[int, ...]) -> Any:
        """Apply the primitive now: to constants, and to the numbers of the nodes in `entries`."""
        operands = [
            nodes.astype(float) if index in entries else self._known(nodes, atom.aval.dtype)
            for index, (nodes, atom) in enumerate(zip(args, equation.invars, strict=True))
        ]
        if equation.primitive.multiple_results or equation.effects:
            raise UnsupportedError(equation.primitive.name)
        with jax.ensure_compile_time_eval():
            result = np.asarray(equation.primitive.bind(*operands, **equation.params))
        if not entries:
            return constants(self.graph, result)
        if not np.all(result >= 0):
            raise UnsupportedError("an index out of range")
        return result.astype(int).astype(object)

    def _select(self, which: int, *cases: int) -> int:
        if len(cases) == 2:
            return self.graph.select(which, *cases)
        chosen = cases[0]
        for index, case in enumerate(cases[1:], 1):
            is_case = self.graph.apply("eq", which, self.graph.constant(index))
            chosen = self.graph.select(is_case, chosen, case)
        return chosen

    def _reduce(self, function: Callable[..., int], a: Nodes, axes: tuple, empty: int) -> Nodes:
        kept = [length for axis, length in enumerate(a.shape) if axis not in axes]
        if a.size == 0:
            return np.full(kept, empty, dtype=object)
        rows = np.moveaxis(a, axes, range(len(axes))).reshape(-1, *kept)
        return functools.reduce(lambda total, row: _each(function, total, row), rows)

    def _rule_reduce_sum(self, _: Any, a: Nodes, axes: tuple, **params: Any) -> Nodes:
        return self._reduce(self.graph.add, a, axes, ZERO)

    def _rule_reduce_prod(self, _: Any, a: Nodes, axes: tuple, **params: Any) -> Nodes:
        return self._reduce(self.graph.mul, a, axes, ONE)

    def _rule_iota(self, _: Any, shape: tuple, dimension: int, **params: Any) -> Nodes:
        return _broadcast(constants(self.graph, np.arange(shape[dimension])), shape, (dimension,))

    def _rule_convert_element_type(self, equation: Any, a: Nodes, **params: Any) -> Nodes:
        old, new = equation.invars[0].aval.dtype.kind, equation.outvars[0].aval.dtype.kind
        if new == "b" and old != "b":
            return _each(self.elementwise["ne"], a, ZERO)
        return self._by_jax(equation, [a], ()) if old == "f" and new != "f" else a

    def _rule_integer_pow(self, _: Any, a: Nodes, y: int) -> Nodes:
        power = np.full(a.shape, ONE, dtype=object)
        for _factor in range(abs(y)):
            power = _each(self.graph.mul, power, a)
        return power if y >= 0 else _each(self.elementwise["div"], ONE, power)

    def _rule_dynamic_slice(self, _: Any, a: Nodes, *starts: Nodes, slice_sizes: tuple) -> Nodes:
        first = np.array([self._known(start, int) for start in starts])
        first = np.clip(first, 0, np.subtract(a.shape, slice_sizes))
        return _slice(a, tuple(first), tuple(first + slice_sizes), None)

    def _rule_scatter_add(
        self, equation: Any, a: Nodes, indices: Nodes, updates: Nodes, **params: Any
    ) -> Nodes:
        where = self._known(indices, equation.invars[1].aval.dtype)
        with jax.ensure_compile_time_eval():  # the transpose of a scatter reads each target
            _, pull = jax.vjp(
                lambda u: equation.primitive.bind(np.zeros(a.shape), where, u, **params),
                np.zeros(updates.shape),
            )
            targets = np.asarray(pull(np.arange(1.0, a.size + 1).reshape(a.shape))[0], int)
        sums = np.concatenate([[ZERO], a.ravel()], dtype=object)
        for target, update in zip(targets.flat, updates.flat, strict=True):
            sums[target] = self.graph.add(sums[target], update)
        return sums[1:].reshape(a.shape)

    def _rule_dot_general(
        self, _: Any, a: Nodes, b: Nodes, dimension_numbers: tuple, **params: Any
    ) -> Nodes:
        def arranged(array: Nodes, summed: tuple, batch: tuple) -> Nodes:
            return np.moveaxis(array, [*summed, *batch], range(len(summed) + len(batch)))

        summed, batch = dimension_numbers
        a, b = arranged(a, summed[0], batch[0]), arranged(b, summed[1], batch[1])
        shared = len(summed[0]) + len(batch[0])
        a, b = (
            a.reshape(a.shape + (1,) * (b.ndim - shared)),
            b.reshape(b.shape[:shared] + (1,) * (a.ndim - shared) + b.shape[shared:]),
        )
        products = _each(self.graph.mul, a, b)
        return self._reduce(self.graph.add, products, tuple(range(len(summed[0]))), ZERO)

    def _rule_cond(
        self, _: Any, which: Nodes, *args: Nodes, branches: tuple, **params: Any
    ) -> list:
        outcomes = [self._call(branch, args) for branch in branches]
        return [_each(self._select, which, *cases) for cases in zip(*outcomes, strict=True)]

    def _rule_scan(self, _: Any, *args: Nodes, **params: Any) -> list:
        fixed, carried = params["num_consts"], params["num_carry"]
        consts, carry, rows = args[:fixed], args[fixed : fixed + carried], args[fixed + carried :]
        order = slice(None, None, -1 if params["reverse"] else 1)
        if not params["length"]:
            raise UnsupportedError("an empty scan")
        outputs = []
        for index in range(params["length"])[order]:
            results = self._call(params["jaxpr"], [*consts, *carry, *(r[index, ...] for r in rows)])
            carry = tuple(results[:carried])
            outputs.append(results[carried:])
        return [*carry, *(np.stack(column[order]) for column in zip(*outputs, strict=True))]
