"""Many steps from snapshot to snapshot, whose counts are traced, and their adjoint.

JAX has no reverse mode for a loop of traced length. The adjoint here keeps the state before each
step and nothing else, and takes the step again on its way back. So neither another number of
substeps nor another horizon compiles anew. Lanes with unlike counts take the steps of the longest,
and ignore those that are not their own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from batchfit.hints import Tree, Values


class Timetable(NamedTuple):
    counts: Values  # by interval, its steps; none beyond the horizon
    rows: Values  # and its row of the table
    horizon: Values  # how many intervals are passed. Later snapshots must not be used.


# Of the constants, the operands, the interval's row, its number, the step's number and the state.
Step = Callable[..., Array]


def march(step: Step, *arguments: object) -> Array:
    """The state at each snapshot, from the arguments of `_forward`. It has forward mode only."""
    return _forward(step, 0, *arguments)[0]  # type: ignore[arg-type]


@jax.custom_batching.custom_vmap
def _most(count: Array) -> Array:
    """Over all lanes. A loop of their own lengths would copy all that it carries in each pass."""
    return count


_most.def_vmap(lambda size, batched, counts: (_most(counts.max()), False))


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
    kicks: Array | None,
) -> tuple[Array, Array]:
    """The snapshots, and the state before each of under `room` steps.

    `kicks` are added to the state at the end of each interval.
    """
    counts = jnp.asarray(plan.counts)
    starts = jnp.cumsum(counts) - counts

    def interval(n: Array, carried: tuple) -> tuple:
        (v, snapshots, kept), row = carried, _row(table, plan, n)

        def once(j: Array, inner: tuple) -> tuple:
            (v, kept), own = inner, j < counts[n]
            kept = _written(kept, jnp.where(own, starts[n] + j, room - 1), v) if room else kept
            return jnp.where(own, step(constants, operands, row, n, j, v), v), kept

        v, kept = jax.lax.fori_loop(0, _most(counts[n]), once, (v, kept))
        v = v if kicks is None else v + kicks[n]
        return v, _written(snapshots, n + 1, v), kept

    snapshots = jnp.broadcast_to(first, (len(counts) + 1, *first.shape))
    kept = jnp.zeros((room, *first.shape), first.dtype)
    return jax.lax.fori_loop(0, _most(plan.horizon), interval, (first, snapshots, kept))[1:]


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
    kicks: Array | None,
) -> Array:
    """`march` in reverse mode, for under `room` steps. The constants have no derivative."""
    return march(step, plan, constants, operands, table, first, kicks)


def _remembering(step: Step, room: int, *arguments: object) -> tuple[Array, tuple]:
    snapshots, kept = _forward(step, room, *arguments)  # type: ignore[arg-type]
    return snapshots, (*arguments[:-2], kept, arguments[-1])


def _backward(step: Step, room: int, saved: tuple, bars: Array) -> tuple:
    plan, constants, operands, table, kept, kicks = saved
    counts, horizon = jnp.asarray(plan.counts), _most(plan.horizon)
    starts, add = jnp.cumsum(counts) - counts, partial(jax.tree.map, jnp.add)

    def interval(back: Array, carried: tuple) -> tuple:
        (bar, by_operands, by_table, by_kicks), n = carried, horizon - 1 - back
        row, steps, bar = _row(table, plan, n), _most(counts[n]), bar + bars[n + 1]
        by_kicks = None if kicks is None else _written(by_kicks, n, bar)

        def once(back: Array, inner: tuple) -> tuple:
            j = steps - 1 - back

            def own(operands: object, row: object, v: Array) -> Array:
                return step(constants, operands, row, n, j, v)

            *gained, bar = jax.vjp(own, operands, row, kept[starts[n] + j])[1](inner[0])
            later = bar, *add([*inner[1:]], gained)
            return jax.tree.map(partial(jnp.where, j < counts[n]), later, inner)

        inner = bar, by_operands, jax.tree.map(jnp.zeros_like, row)
        bar, by_operands, by_row = jax.lax.fori_loop(0, steps, once, inner)
        place = jnp.asarray(plan.rows)[n]
        by_table = jax.tree.map(lambda a, b: _written(a, place, a[place] + b), by_table, by_row)
        return bar, by_operands, by_table, by_kicks

    zeros = jax.tree.map(jnp.zeros_like, (bars[0], operands, table, kicks))
    bar, by_operands, by_table, by_kicks = jax.lax.fori_loop(0, horizon, interval, zeros)
    return None, None, by_operands, by_table, bar + bars[0], by_kicks


march_with_adjoint.defvjp(_remembering, _backward)
