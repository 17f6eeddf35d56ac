"""Error-controlled steps of a delay equation, which reads its past from a trail of its own steps.

A step is taken in four parts, and the trail keeps the quartic through their ends. The step is so
short that a cubic would do. A kink fails that test, so it is closed in on wherever a delay puts it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.hints import Field, Number, Values
from batchfit.integrate.adaptive import CANCELLED, MOST_FORCED, SHORTEST, Method

PARTS = 4
FIRST = 1e-6  # of the first interval
GROWTH = 2.0  # of a step. A shorter delay extrapolates the one before.
FALLEN = 1e-6  # the share of its peak below which a state is followed no further
SHORT_TRAIL, LONG_TRAIL = 2**12, 2**20  # steps of one state, that a delay may span


class Trail(NamedTuple):
    """The latest steps, in a ring. A state is NaN once the run has failed."""

    starts: Float[Array, " steps"]
    lengths: Float[Array, " steps"]
    values: Float[Array, "steps 5 states"]
    taken: Array  # steps in all
    x: Array
    h: Array  # the step to try next; zero at first
    peak: Array  # the largest size that each state has had

    def at(self, then: Array, t: Number, x: Array) -> Array:
        """The state at an earlier time, as seen from the state `x` at `t`, within the next step."""
        size = len(self.starts)
        oldest = jnp.maximum(self.taken - size, 0)

        def halve(n: Array, stride: Values) -> tuple[Array, None]:
            onward = (n + stride < self.taken) & (self.starts[(n + stride) % size] <= then)
            return jnp.where(onward, n + stride, n), None

        n = jax.lax.scan(halve, oldest, size >> np.arange(1, size.bit_length()))[0] % size
        start, length = self.starts[n], self.lengths[n]

        def quartic(time: Number) -> Array:
            s = PARTS * (time - start) / length
            others = [np.delete(np.arange(PARTS + 1), k) for k in range(PARTS + 1)]
            weights = jnp.stack([jnp.prod((s - own) / (k - own)) for k, own in enumerate(others)])
            return jnp.where(self.taken > 0, weights @ self.values[n], self.x)

        end = start + length * (self.taken > 0)
        share = jnp.where(t > end, (then - end) / jnp.where(t > end, t - end, 1), 0)
        found = quartic(then) + jnp.where(then > end, share * (x - quartic(t)), 0)
        return jnp.where((then < start) & (oldest > 0), np.nan, found)


def empty_trail(method: Method, t: Number, x: Array) -> Trail:
    size = SHORT_TRAIL if method.strict else max(LONG_TRAIL >> len(x).bit_length(), SHORT_TRAIL)
    times, values = (jnp.full(size, t, float), jnp.ones(size)), jnp.zeros((size, PARTS + 1, len(x)))
    return Trail(*times, values, jnp.zeros((), int), x, jnp.zeros(()), jnp.abs(x))


def advance_trail(
    method: Method,
    field: Callable[[Trail, Number, Array], Array],
    t: Number,
    length: Number,
    trail: Trail,
    stops: Values,
    tolerance: Number,
) -> Trail:
    """To t + length. No step passes one of the times `stops`."""
    shortest = jnp.maximum(SHORTEST * length, 64 * np.finfo(float).eps * (jnp.abs(t) + length))

    def unfinished(state: tuple) -> Array:
        return (state[1] < length) & jnp.isfinite(state[0].x).all()

    def attempt(state: tuple) -> tuple:
        trail, elapsed, count, forced = state
        goal = jnp.min(jnp.where(stops - t > elapsed, stops - t, length), initial=np.inf)
        goal, f = jnp.minimum(goal, length), partial(field, trail)
        wanted = jnp.maximum(jnp.where(trail.h > 0, trail.h, FIRST * length), shortest)
        lands = elapsed + 1.01 * wanted >= goal
        h = jnp.where(lands, goal - elapsed, jnp.minimum(wanted, (goal - elapsed) / 2))
        values = _parts(method, f, t + elapsed, trail.x, h)
        size = jnp.abs(values).max(axis=0) + FALLEN * trail.peak
        floor = CANCELLED * h * jnp.abs(f(t + elapsed + h / 2, trail.x)).max() + 1e-300
        excess = jnp.max(jnp.abs(jnp.diff(values, PARTS, axis=0)) / (tolerance * size + floor))
        excess = jnp.where(jnp.isfinite(values).all(), excess, np.inf)
        stuck = (excess > 1) & (wanted <= shortest)
        taken = (excess <= 1) | stuck
        failed = (count >= method.most_steps) | (forced >= MOST_FORCED)
        kept = taken & (h >= shortest / 4)  # a sliver would extrapolate only its rounding
        n = trail.taken % len(trail.starts)
        rows = zip(trail[:3], (t + elapsed, h, values), strict=True)
        starts, lengths, ring = [
            column.at[n].set(jnp.where(kept, new, column[n])) for column, new in rows
        ]
        x = jnp.where(failed, np.nan, jnp.where(taken, values[-1], trail.x))
        proposal = h * jnp.clip(0.8 * excess ** (-1 / PARTS), 0.1, GROWTH)
        proposal = jnp.where(taken & ~kept, trail.h, proposal)
        trail = Trail(
            starts,
            lengths,
            ring,
            trail.taken + kept,
            x,
            proposal,
            jnp.maximum(trail.peak, jnp.abs(x)),
        )
        reached = jnp.where(taken, jnp.where(lands, goal, elapsed + h), elapsed)
        return trail, reached, count + 1, forced + stuck

    return jax.lax.while_loop(unfinished, attempt, (trail, jnp.zeros(()), 0, 0))[0]


def _parts(method: Method, f: Field, t: Number, x: Array, h: Number) -> Array:
    def one(x: Array, part: Values) -> tuple[Array, Array]:
        end = method.step(f, t + part * h / PARTS, x, h / PARTS)
        return end, end

    return jnp.vstack([x, jax.lax.scan(one, x, np.arange(PARTS, dtype=float))[1]])
