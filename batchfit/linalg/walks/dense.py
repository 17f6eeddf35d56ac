"""The damped Gauss-Newton step in theta alone, for a chain whose nodes follow from it.

A rate that one step throws across decades lands on a plateau, and never comes back. So the damping
rises until no unknown moves further than its reach. It is relative to the largest diagonal entry of
J'J, and lighter for the unknowns that matter less. Those that meet a bound stop there, and the
others are solved for again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from batchfit.linalg.backend import Backend
from batchfit.linalg.term import FIXED, Point, Step, Term
from batchfit.tapes.matrices import LARGEST_MATRIX

RAISINGS = 2  # of the damping, in one step
LIGHTER = 0.3  # the power of an unknown's share of the curvature, which multiplies its damping
LEAST_DAMPING = 1e-15
RIDGE = 1e-13  # of each diagonal entry. It keeps the variance of what is not determined finite.


class Dense(NamedTuple):
    cost: Float[Array, ""]
    slope: Float[Array, " border"]  # J'r
    matrix: Float[Array, "border border"]  # J'J

    def pulled(self, pull: "Pull") -> "Dense":
        slope = self.slope + self.cost * pull.weight * pull.offset
        matrix = self.matrix + jnp.diag(self.cost * pull.weight)
        return Dense(*(pull.factor * part for part in (self.cost, slope, matrix)))


class Pull(NamedTuple):
    """A factor on a cost, so its strength needs no scale: exp(sum of weight * offset^2)."""

    weight: Float[Array, " border"]
    offset: Float[Array, " border"]

    @property
    def factor(self) -> Float[Array, ""]:
        return jnp.exp(jnp.sum(self.weight * self.offset**2))


class Room(NamedTuple):
    side: Array
    lower: Array  # of the step
    upper: Array
    reach: Array


def dense_step(
    backend: Backend, normal: Dense, point: Point, damping: Array, room: Room, mode: Array
) -> Step:
    found = _on_tape(backend, _solve, (normal.slope, normal.matrix, damping, room), point, mode)
    # Any unit of curvature will do, and one that is not finite ends the member.
    curvature = 1 + 0 * jnp.trace(normal.matrix)
    trial = point._replace(theta=point.theta + found[:-2])
    return Step(trial, normal.cost, found[-2], curvature, found[-1])


def dense_variances(
    backend: Backend, matrix: Array, held: Array, point: Point, mode: Array
) -> tuple[Array, Array]:
    """The diagonal of its inverse without what is `held`; and each entry's share from the ridge."""

    def invert(matrix: Array, held: Array) -> Array:
        size, eye = jnp.sqrt(jnp.diagonal(matrix)) + 1e-150, jnp.eye(len(matrix))
        free = held == 0
        scaled = jnp.where(free[:, None] & free, matrix / size / size[:, None] + RIDGE * eye, eye)
        root = jax.lax.linalg.cholesky(scaled, symmetrize_input=False)
        inverse = cho_solve((root, True), eye)
        own = jnp.diagonal(inverse)
        return jnp.concatenate([own / size / size, RIDGE * jnp.sum(inverse**2, axis=1) / own])

    found = _on_tape(backend, invert, (matrix, 1.0 * held), point, mode)
    return found[: len(matrix)], found[len(matrix) :]


def _on_tape(
    backend: Backend, function: Callable[..., Array], given: tuple, point: Point, mode: Array
) -> Array:
    if len(point.theta) > LARGEST_MATRIX:
        return function(*given)
    local = jax.tree.map(lambda a: jnp.asarray(a)[None], given)
    term = Term("step", lambda window, theta, own: function(*own), 1, local=local)
    return backend.map(term, term.residual, point, mode)[0]


def _solve(slope: Array, matrix: Array, damping: Array, room: Room) -> Array:
    """The step, the decrease that it promises, and its damping."""
    free, eye = ~((room.side == FIXED) | (room.side * slope < 0)), jnp.eye(len(slope))
    diagonal = jnp.where(free, jnp.diagonal(matrix), 0)
    largest = diagonal.max() + 1e-290
    weights = largest * (diagonal / largest + 1e-12) ** LIGHTER

    @jax.jit
    def solved(damping: Array, free: Array, slope: Array) -> Array:
        system = jnp.where(free[:, None] & free, matrix + damping * weights * eye, eye)
        root = jax.lax.linalg.cholesky(system, symmetrize_input=False)
        return cho_solve((root, True), jnp.where(free, -slope, 0))

    damping = jnp.maximum(damping, LEAST_DAMPING)
    step = solved(damping, free, slope)
    for _ in range(RAISINGS):
        excess = jnp.max(jnp.abs(step) / room.reach)
        along = -jnp.sum(slope * step) / (jnp.sum(weights * step**2) + 1e-300)
        damping = jnp.where(excess > 1.5, jnp.maximum(3 * damping, (excess - 1) * along), damping)
        step = solved(damping, free, slope)
    stopped = (step < room.lower) | (step > room.upper)
    held = jnp.where(stopped, jnp.clip(step, room.lower, room.upper), 0)
    step = held + solved(damping, free & ~stopped, slope + jnp.sum(matrix * held, axis=1))
    step *= jnp.minimum(1, 1.5 / (jnp.max(jnp.abs(step) / room.reach) + 1e-300))
    decrease = -jnp.sum(step * (2 * slope + jnp.sum(matrix * step, axis=1)))
    return jnp.append(step, jnp.stack([jnp.abs(decrease), damping]))
