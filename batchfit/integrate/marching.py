"""Many steps from snapshot to snapshot, whose counts are traced, and their adjoint.

JAX has no reverse mode for a loop of traced length. The adjoint here keeps the state before each
step and nothing else, and takes the step again on its way back. So neither another number of
substeps nor another horizon compiles anew.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from batchfit.hints import Tree, Values


class Timetable(NamedTuple):
    counts: Values  # by interval, its steps
    rows: Values  # and its row of the table
    horizon: Values  # how many intervals are passed. Later snapshots must not be used.


# Of the constants, the operands, the interval's row, its number, the step's number and the state.
Step = Callable[..., Array]


def march(
    step: Step, plan: Timetable, constants: object, operands: object, table: object, first: Array
) -> Array:
    """The state at each snapshot. It has forward mode only."""
    return _forward(step, 0, plan, constants, operands, table, first)[0]


def _row(table: Tree, plan: Timetable, n: Array) -> Tree:
    return jax.tree.map(lambda a: a[0] if len(a) == 1 else a[jnp.asarray(plan.rows)[n]], table)


def _forward(
    step: Step,
    room: int,
    plan: Timetable,
    constants: object,
    operands: object,
    table: object,
    first: Array,
) -> tuple[Array, Array]:
    """The snapshots, and the state before each of up to `room` steps."""
    counts = jnp.asarray(plan.counts)
    starts = jnp.cumsum(counts) - counts

    def interval(n: Array, carried: tuple) -> tuple:
        (v, snapshots, kept), row = carried, _row(table, plan, n)

        def once(j: Array, inner: tuple) -> tuple:
            v, kept = inner
            kept = _written(kept, starts[n] + j, v) if room else kept
            return step(constants, operands, row, n, j, v), kept

        v, kept = jax.lax.fori_loop(0, counts[n], once, (v, kept))
        return v, _written(snapshots, n + 1, v), kept

    snapshots = jnp.broadcast_to(first, (len(counts) + 1, *first.shape))
    kept = jnp.zeros((room, *first.shape), first.dtype)
    return jax.lax.fori_loop(0, plan.horizon, interval, (first, snapshots, kept))[1:]


def _written(buffer: Array, place: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(buffer, row, place, 0)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def march_with_adjoint(
    step: Step,
    room: int,
    plan: Timetable,
    constants: object,
    operands: object,
    table: object,
    first: Array,
) -> Array:
    """`march` in reverse mode, for up to `room` steps. The constants have no derivative."""
    return march(step, plan, constants, operands, table, first)


def _remembering(step: Step, room: int, *arguments: object) -> tuple[Array, tuple]:
    snapshots, kept = _forward(step, room, *arguments)  # type: ignore[arg-type]
    return snapshots, (*arguments[:-1], kept)


def _backward(step: Step, room: int, saved: tuple, bars: Array) -> tuple:
    plan, constants, operands, table, kept = saved
    counts = jnp.asarray(plan.counts)
    ends, add = jnp.cumsum(counts), partial(jax.tree.map, jnp.add)

    def interval(back: Array, carried: tuple) -> tuple:
        (bar, by_operands, by_table), n = carried, plan.horizon - 1 - back
        row = _row(table, plan, n)

        def once(back: Array, inner: tuple) -> tuple:
            def own(operands: object, row: object, v: Array) -> Array:
                return step(constants, operands, row, n, counts[n] - 1 - back, v)

            *gained, bar = jax.vjp(own, operands, row, kept[ends[n] - 1 - back])[1](inner[0])
            return bar, *add([*inner[1:]], gained)

        inner = bar + bars[n + 1], by_operands, jax.tree.map(jnp.zeros_like, row)
        bar, by_operands, by_row = jax.lax.fori_loop(0, counts[n], once, inner)
        place = jnp.asarray(plan.rows)[n]
        by_table = jax.tree.map(lambda a, b: _written(a, place, a[place] + b), by_table, by_row)
        return bar, by_operands, by_table

    zeros = jax.tree.map(jnp.zeros_like, (bars[0], operands, table))
    bar, by_operands, by_table = jax.lax.fori_loop(0, plan.horizon, interval, zeros)
    return None, None, by_operands, by_table, bar + bars[0]


march_with_adjoint.defvjp(_remembering, _backward)
