"""The vector work of L-BFGS: judge a trial, remember its pair, and find the next direction.

A pair is a step and the change of the gradient along it, each kept at a fixed norm in few bits.
With their products at hand, H times a vector reads them only twice. That is the compact form of
Byrd, Nocedal and Schnabel. On a CPU, kernel/pairs.h does the same in place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from batchfit.linalg.term import Point

ARMIJO = 1e-4
LEAST_CURVATURE = 0.1  # of a pair, as a fraction of the decrease that its step promised
UNIT = 2.0**14  # the norm of a row, which suits the range of float16
# Unknowns, beyond which the pairs outgrow a core's cache and are kept in float16. Its rounding
# would show at condition numbers over 1e7, which L-BFGS overcomes only in small problems.
MOST_IN_FLOAT32 = 2**13
LANES = 16  # a row is padded to whole vectors


class Memory(NamedTuple):
    """Its vectors run over x and then theta. The pairs lie in a ring of slots."""

    gradient: Float[Array, " unknowns"]
    direction: Float[Array, " padded"]
    vectors: Float[Array, "2*slots padded"]  # each step, and then its change
    # Each row times a slot's change, if that is no older. Last, the slot's step over its change.
    inner: Float[Array, "2*slots+1 slots"]


class Trial(NamedTuple):
    point: Point
    gradient: Point
    held: Point  # whether each unknown stays on its bound; None for a part without bounds
    gain: Float[Array, ""]  # of the cost. With NaN, nothing is done and the figures mean nothing.
    number: Array  # how many points were accepted before it. With none, it makes no pair.


class Turn(NamedTuple):
    """The point and the memory are as they were, unless the trial is accepted."""

    point: Point
    memory: Memory
    accepted: Bool[Array, ""]
    finite: Bool[Array, ""]  # of the trial's gradient
    promised: Float[Array, ""]  # the gain, by the gradient before it
    size: Float[Array, ""]  # the trial's norm
    length: Float[Array, ""]  # that makes the direction -H gradient; without pairs, H is 1


def empty_memory(point: Point, slots: int) -> Memory:
    size = point.x.size + point.theta.size
    padded = -(-size // LANES) * LANES
    rows = jnp.zeros((2 * slots, padded), jnp.float16 if size > MOST_IN_FLOAT32 else jnp.float32)
    inner = jnp.zeros((2 * slots + 1, slots))
    return Memory(jnp.zeros(size), jnp.zeros(padded, jnp.float32), rows, inner)


def along(point: Point, length: Array, memory: Memory) -> Point:
    x, theta, _ = jnp.split(memory.direction, np.cumsum([point.x.size, point.theta.size]))
    return Point(point.x + length * x.reshape(point.x.shape), point.theta + length * theta)


def turn(point: Point, memory: Memory, trial: Trial) -> Turn:
    slots, padding = memory.inner.shape[1], len(memory.direction) - len(memory.gradient)
    each = zip(trial.held, point, strict=True)
    held = _flat(Point(*(jnp.zeros(a.shape, bool) if own is None else own for own, a in each)))
    slope, step = _flat(trial.gradient), _flat(trial.point) - _flat(point)
    change = jnp.where(held & (step == 0), 0, slope - memory.gradient)
    promised, finite = -memory.gradient @ step, jnp.isfinite(slope @ slope)
    accepted = finite & (trial.gain > 0) & (trial.gain >= ARMIJO * promised)

    def unit(vector: Array) -> tuple[Array, Array]:
        size = jnp.maximum(jnp.linalg.norm(vector), 1e-150)
        return jnp.pad(vector / size, (0, padding)).astype(jnp.float32), size

    lack = jnp.maximum(LEAST_CURVATURE * promised - step @ change, 0)
    change += lack / jnp.maximum(step @ step, 1e-300) * step
    (s, stride), (y, turning), (down, size) = map(unit, (step, change, jnp.where(held, 0, -slope)))
    newest = (trial.number - 1) % slots
    rows = jnp.where(accepted, 2 * newest, 2 * slots) + np.arange(2)
    pair = (UNIT * jnp.stack([s, y])).astype(memory.vectors.dtype)
    vectors = memory.vectors.at[rows].set(pair, mode="drop")
    both = jnp.stack([pair[1].astype(jnp.float32) / UNIT, down])
    across, products = jnp.inner(both, vectors).astype(float) / UNIT
    column = jnp.append(across, stride / turning)
    column = column.at[2 * newest].set((step / stride) @ (change / turning))
    inner = jnp.where(accepted & (np.arange(slots) == newest), column[:, None], memory.inner)
    weights, scale = _weights(inner, products, trial.number)
    direction = jnp.where(jnp.pad(held, (0, padding)), 0, down + weights / UNIT @ vectors)

    old, new = (point, *memory[:2]), (trial.point, slope, direction)
    point, *kept = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
    figures = accepted, finite, promised, jnp.linalg.norm(_flat(trial.point)), scale * size
    return Turn(point, Memory(kept[0], kept[1], vectors, inner), *figures)


def _weights(inner: Array, products: Array, count: Array) -> tuple[Array, Array]:
    """H times a vector is a scale times its sum with the weighted rows."""
    slots = inner.shape[1]
    order = (count + np.arange(slots)) % slots  # the oldest first
    known = np.arange(slots, 0, -1) <= count
    upper, ratio = np.tri(slots, dtype=bool).T & known & known[:, None], inner[-1, order]
    sy, yy = (jnp.where(upper, inner[2 * order + k][:, order], np.eye(slots)) for k in (0, 1))
    by_s, by_y = (jnp.where(known, products[2 * order + k], 0) for k in (0, 1))
    scale = jnp.where(count > 0, ratio[-1] * sy[-1, -1], 1)
    first = solve_triangular(sy, by_s)
    pull = jnp.where(known, ratio / scale, 0) * jnp.diagonal(sy) * first
    second = solve_triangular(sy, pull + (yy + jnp.triu(yy, 1).T) @ first - by_y, trans=1)
    weights = jnp.stack([second, -first], axis=1)[(np.arange(slots) - count) % slots]
    return weights.ravel().astype(jnp.float32), scale


def turn_in_kernel(point: Point, memory: Memory, trial: Trial, instruction_set: int) -> Turn:
    """XLA would copy an array that is reshaped on its way."""
    orders = jnp.array([trial.number, trial.gain, ARMIJO, LEAST_CURVATURE], float)
    held = (jnp.zeros(0) if own is None else own.astype(float) for own in trial.held)
    changed = *point, *memory
    results = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (*changed, jnp.zeros(5))]
    call = jax.ffi.ffi_call(
        "batchfit_turn",
        results,
        vmap_method="broadcast_all",
        input_output_aliases={k: k for k in range(len(changed))},
    )
    operands = *changed, *trial.point, *trial.gradient, *held, orders
    x, theta, *rest, (accepted, finite, *figures) = call(
        *operands, slots=np.int32(memory.inner.shape[1]), instruction_set=np.int32(instruction_set)
    )
    return Turn(Point(x, theta), Memory(*rest), accepted > 0, finite > 0, *figures)


def _flat(point: Point) -> Array:
    return jnp.concatenate([point.x.ravel(), point.theta])
