"""JAX's primitives that move, pick, sum or sort entries, on arrays of graph nodes.

A rule takes the graph, the equation, the operands and the equation's parameters.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from numpy.typing import ArrayLike, DTypeLike

from batchfit import device
from batchfit.tapes.formulas import FORMULAS, is_nan, on_nodes, sorts_before
from batchfit.tapes.graph import CONSTANT, ONE, ZERO, Graph
from batchfit.tapes.nodes import Nodes, Scalar, UnknownOperationError, UnsupportedError, aval, each

MOST_CHOICES, MOST_SORTED = 128, 32  # entries that a traced index picks from; that are sorted


def broadcast(a: Nodes, shape: tuple, broadcast_dimensions: tuple, **_: object) -> Nodes:
    spread = [1] * len(shape)
    for axis, length in zip(broadcast_dimensions, a.shape, strict=True):
        spread[axis] = length
    return np.broadcast_to(a.reshape(spread), shape)


def _slice(
    a: Nodes, start_indices: Iterable, limit_indices: Iterable, strides: Iterable | None
) -> Nodes:
    ranges: list = list(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    return a[(*ranges, ...)]


def _pad(a: Nodes, value: Nodes, padding_config: Iterable[tuple[int, int, int]]) -> Nodes:
    for axis, (low, high, between) in enumerate(padding_config):
        count = a.shape[axis]
        places = low + (between + 1) * np.arange(count)
        length = low + count + between * max(count - 1, 0) + high
        kept, a = (places >= 0) & (places < length), np.moveaxis(a, axis, 0)
        padded = np.full((length, *a.shape[1:]), value.item(), object)
        padded[places[kept]] = a[kept]
        a = np.moveaxis(padded, 0, axis)
    return a


_UNCHANGED = "copy", "stop_gradient", "name", "stage", "sharding_constraint", "reshard"
# Primitives that need only their operands and parameters.
MOVES: dict[str, Callable[..., Nodes | Sequence[Nodes]]] = {
    "broadcast_in_dim": broadcast,
    "slice": _slice,
    "pad": _pad,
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
    **dict.fromkeys(_UNCHANGED, lambda a, **_: a),
    **dict.fromkeys(["device_put", "optimization_barrier"], lambda *arrays, **_: arrays),
}


def numbers(graph: Graph, values: ArrayLike) -> Nodes:
    return each(graph.constant, np.asarray(values, float))


def is_known(graph: Graph, nodes: Nodes) -> bool:
    return all(graph.level[node] == CONSTANT for node in nodes.flat)


def known(graph: Graph, nodes: Nodes, dtype: DTypeLike) -> np.ndarray:
    if not is_known(graph, nodes):
        raise UnsupportedError("a traced index")
    return each(graph.value, nodes).astype(dtype)


def bind_now(equation: JaxprEqn, *operands: np.ndarray, **changes: object) -> Any:
    with device.at_once():
        results = equation.primitive.bind(*operands, **equation.params | changes)
    return jax.tree.map(np.asarray, results)


def _moved(entries: tuple[int, ...]) -> Callable[..., Nodes]:
    """JAX applies the primitive to the nodes' numbers. The operands in `entries` hold them."""

    def rule(graph: Graph, equation: JaxprEqn, *args: Nodes, **params: float | None) -> Nodes:
        operands = [
            nodes.astype(float) if index in entries else known(graph, nodes, aval(atom).dtype)
            for index, (nodes, atom) in enumerate(zip(args, equation.invars, strict=True))
        ]
        fill = params.get("fill_value")
        changes = {} if fill is None else {"fill_value": float(graph.constant(fill))}
        result = bind_now(equation, *operands, **changes)
        if not np.all(result >= 0):
            raise UnsupportedError("an index out of range")
        return result.astype(int).astype(object)

    return rule


def _picked(graph: Graph, index: Nodes, places: range, at: Callable[[int], Nodes]) -> Nodes:
    """`at(index)`, with the index clamped to `places`."""
    if len(places) > MOST_CHOICES + 2:
        raise UnsupportedError("a traced index into a long array")
    chosen = at(places[0])
    for place in places[1:]:
        reached = each(functools.partial(graph.apply, "le", graph.constant(place)), index)
        chosen = each(graph.select, reached, chosen, at(place))
    return chosen


def _at_starts(
    graph: Graph, starts: Sequence[Nodes], room: np.ndarray, at: Callable[[list[int]], Nodes]
) -> Nodes:
    """`at(starts)`, with each start clamped to the `room` on its axis."""
    if not starts:
        return at([])

    def with_first(first: int) -> Nodes:
        return _at_starts(graph, starts[1:], room[1:], lambda rest: at([first, *rest]))

    if is_known(graph, starts[0]):
        return with_first(int(np.clip(known(graph, starts[0], int), 0, room[0])))
    return _picked(graph, starts[0], range(room[0] + 1), with_first)


def _dynamic_slice(
    graph: Graph, _: JaxprEqn, a: Nodes, *starts: Nodes, slice_sizes: tuple
) -> Nodes:
    def at(first: list[int]) -> Nodes:
        return _slice(a, first, np.add(first, slice_sizes), None)

    return _at_starts(graph, starts, np.subtract(a.shape, slice_sizes), at)


def _dynamic_update(graph: Graph, _: JaxprEqn, a: Nodes, update: Nodes, *starts: Nodes) -> Nodes:
    def at(first: list[int]) -> Nodes:
        updated = a.copy()
        _slice(updated, first, np.add(first, update.shape), None)[...] = update
        return updated

    return _at_starts(graph, starts, np.subtract(a.shape, update.shape), at)


def _taken(a: Nodes, indices: np.ndarray, layout: Any, sizes: tuple) -> Nodes | None:
    """A gather of whole slices along one axis, or else None. JAX would compile a program for it."""
    axes, batch = tuple(layout.start_index_map), indices.ndim - 1
    if len(axes) != 1 or tuple(layout.collapsed_slice_dims) != axes or layout.operand_batching_dims:
        return None
    a, whole = np.moveaxis(a, axes[0], 0), np.delete(sizes, axes[0])
    if tuple(whole) != a.shape[1:] or np.any((indices < 0) | (indices >= len(a))):
        return None
    taken = a[indices.ravel()].reshape((*indices.shape[:-1], *a.shape[1:]))
    return np.moveaxis(taken, range(batch, taken.ndim), layout.offset_dims)


def _gather(graph: Graph, equation: JaxprEqn, a: Nodes, indices: Nodes, **params: Any) -> Nodes:
    layout, shape = params["dimension_numbers"], aval(equation.outvars[0]).shape
    traced = [k for k in range(indices.shape[-1]) if not is_known(graph, indices[..., k])]
    if not traced:
        taken = _taken(a, known(graph, indices, int), layout, params["slice_sizes"])
        return _moved((0,))(graph, equation, a, indices, **params) if taken is None else taken
    column, axis = traced[0], layout.start_index_map[traced[0]]

    def at(place: int) -> Nodes:
        fixed = indices.copy()
        fixed[..., column] = graph.constant(place)
        return _gather(graph, equation, a, fixed, **params)

    batch = tuple(axis for axis in range(len(shape)) if axis not in layout.offset_dims)
    room, fills = a.shape[axis] - params["slice_sizes"][axis], params["fill_value"] is not None
    below = fills and aval(equation.invars[1]).dtype.kind == "i"
    places = range(-below, room + 1 + fills)  # beyond the ends lies the fill value
    return _picked(graph, broadcast(indices[..., column], shape, batch), places, at)


def _scatter_with(operation: str) -> Callable[..., Nodes]:
    def rule(
        graph: Graph, equation: JaxprEqn, a: Nodes, indices: Nodes, updates: Nodes, **params: Any
    ) -> Nodes:
        where = known(graph, indices, aval(equation.invars[1]).dtype)
        layout, mode = params["dimension_numbers"], params["mode"]

        def added(values: jax.Array) -> jax.Array:
            return jax.lax.scatter_add(np.zeros(a.shape), where, values, layout, mode=mode)

        with device.at_once():  # the transpose of a scatter reads each target
            pull = jax.vjp(added, np.zeros(updates.shape))[1]
            targets = np.asarray(pull(np.arange(1.0, a.size + 1).reshape(a.shape))[0], int)
        combine = binary(graph, operation)
        totals = np.concatenate([[ZERO], a.ravel()], dtype=object)
        for target, update in zip(targets.flat, updates.flat, strict=True):
            totals[target] = combine(totals[target], update)
        return totals[1:].reshape(a.shape)

    return rule


def binary(graph: Graph, name: str) -> Callable[..., int]:
    if name in FORMULAS:
        return on_nodes(graph, FORMULAS[name])
    return getattr(graph, name, None) or functools.partial(graph.apply, name)


def reduced(function: Callable[..., int], a: Nodes, axes: Sequence[int], empty: int) -> Nodes:
    kept = [length for axis, length in enumerate(a.shape) if axis not in axes]
    if a.size == 0:
        return np.full(kept, empty, dtype=object)
    rows = np.moveaxis(a, axes, range(len(axes))).reshape(-1, *kept)
    return functools.reduce(lambda total, row: each(function, total, row), rows)


def _reduce_with(operation: str, empty: float) -> Callable[..., Nodes]:
    def rule(graph: Graph, equation: JaxprEqn, a: Nodes, axes: tuple, **_: object) -> Nodes:
        if operation in ("and", "or", "xor") and aval(equation.invars[0]).dtype.kind != "b":
            raise UnknownOperationError(equation.primitive.name)
        return reduced(binary(graph, operation), a, axes, graph.constant(empty))

    return rule


def _accumulate_with(operation: str) -> Callable[..., Nodes]:
    def rule(graph: Graph, _: JaxprEqn, a: Nodes, axis: int, reverse: bool) -> Nodes:
        flip = functools.partial(np.flip, axis=axis) if reverse else np.asarray
        return flip(np.frompyfunc(binary(graph, operation), 2, 1).accumulate(flip(a), axis))

    return rule


def _place_of(beats: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Nodes]:
    """The first place of the extreme entry, or of a NaN."""

    def place(graph: Graph, row: Nodes) -> np.ndarray:
        best, *others = (Scalar(graph, node) for node in row)
        found = best.like(0)
        for index, other in enumerate(others, 1):
            better = beats(other, best) | (is_nan(other) & best.equals(best))
            best, found = better.where(other, best), better.where(index, found)
        return np.array(found.node, dtype=object)

    return lambda graph, _, a, axes, **__: np.apply_along_axis(
        functools.partial(place, graph), axes[0], a
    )


def _sort(graph: Graph, _: JaxprEqn, *arrays: Nodes, **params: int) -> list[Nodes]:
    """Insertion sort, which is stable."""
    axis, keys = params["dimension"], params["num_keys"]
    if (length := arrays[0].shape[axis]) > MOST_SORTED:
        raise UnsupportedError("a long sort")
    rows = [list(np.moveaxis(a, axis, 0)) for a in arrays]
    before = on_nodes(graph, sorts_before)
    for last in range(1, length):
        for k in range(last, 0, -1):
            swap: Nodes | int = ZERO
            for key in reversed(rows[:keys]):
                swap = each(graph.select, each(before, key[k - 1], key[k]), swap, ZERO)
                swap = each(graph.select, each(before, key[k], key[k - 1]), swap, ONE)
            for row in rows:
                pair = row[k - 1], row[k]
                row[k - 1], row[k] = (each(graph.select, swap, *p) for p in (pair, pair[::-1]))
    return [np.stack(row, axis) if row else a for row, a in zip(rows, arrays, strict=True)]


def _dot(
    graph: Graph, _: JaxprEqn, a: Nodes, b: Nodes, dimension_numbers: tuple, **__: object
) -> Nodes:
    def arranged(array: Nodes, summed: tuple, batch: tuple) -> Nodes:
        return np.moveaxis(array, [*summed, *batch], range(len(summed) + len(batch)))

    summed, batch = dimension_numbers
    a, b = arranged(a, summed[0], batch[0]), arranged(b, summed[1], batch[1])
    shared = len(summed[0]) + len(batch[0])
    free_a, free_b = a.ndim - shared, b.ndim - shared
    a = a.reshape(a.shape + (1,) * free_b)
    b = b.reshape(b.shape[:shared] + (1,) * free_a + b.shape[shared:])
    return reduced(graph.add, each(graph.mul, a, b), range(len(summed[0])), ZERO)


def _convolve(graph: Graph, equation: JaxprEqn, a: Nodes, weights: Nodes, **_: object) -> Nodes:
    """A weight meets at most one entry for each output, and JAX says which."""
    if weights.size > 4 * MOST_SORTED:
        raise UnsupportedError("a long convolution")
    total = np.full(aval(equation.outvars[0]).shape, ZERO, dtype=object)
    for place in itertools.product(*map(range, weights.shape)):
        if weights[place] != ZERO:
            alone = np.zeros(weights.shape)
            alone[place] = 1
            met = bind_now(equation, a.astype(float), alone, preferred_element_type=None)
            products = each(graph.mul, met.astype(int).astype(object), weights[place])
            total = each(graph.add, total, products)
    return total


def _iota(graph: Graph, _: JaxprEqn, shape: tuple, dimension: int, **__: object) -> Nodes:
    return broadcast(numbers(graph, np.arange(shape[dimension])), shape, (dimension,))


def _zeros(_: Graph, equation: JaxprEqn, *__: Nodes, **___: object) -> Nodes:
    return np.full(aval(equation.outvars[0]).shape, ZERO, dtype=object)


RULES: dict[str, Callable[..., Nodes | Sequence[Nodes]]] = {
    "scatter": _moved((0, 2)),
    **{f"scatter-{name}": _scatter_with(name) for name in ("add", "sub", "mul", "min", "max")},
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "reduce_sum": _reduce_with("add", 0),
    "reduce_prod": _reduce_with("mul", 1),
    "reduce_max": _reduce_with("max", -np.inf),
    "reduce_min": _reduce_with("min", np.inf),
    "reduce_and": _reduce_with("and", 1),
    "reduce_or": _reduce_with("or", 0),
    "reduce_xor": _reduce_with("xor", 0),
    "cumsum": _accumulate_with("add"),
    "cumprod": _accumulate_with("mul"),
    "cummax": _accumulate_with("max"),
    "cummin": _accumulate_with("min"),
    "cumlogsumexp": _accumulate_with("logaddexp"),
    "argmax": _place_of(lambda a, b: a > b),
    "argmin": _place_of(lambda a, b: a < b),
    "sort": _sort,
    "dot_general": _dot,
    "conv_general_dilated": _convolve,
    "iota": _iota,
    **dict.fromkeys(["empty", "empty2", "zeros_like"], _zeros),
}
