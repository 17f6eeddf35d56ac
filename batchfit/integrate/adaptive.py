"""Error-controlled steps: each is compared with two of half its length, and extrapolated.

It shares no grid with a fit, and the explicit formula is another: Dormand and Prince's, of order
five. Errors count against each state's present size, so a tiny state that later grows is followed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Field, Number, Values
from batchfit.integrate.events import Stepper, Switching
from batchfit.integrate.integrators import Tableau, explicit_step
from batchfit.integrate.rosenbrock import WRITTEN_OUT, rosenbrock_step

_ROWS = [
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
]
DORMAND_PRINCE = Tableau(
    np.array([np.pad(row, (0, 6 - len(row))) for row in _ROWS]),
    np.array([35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]),
)
SHORTEST = 1e-13  # of the interval. Such a step is taken whatever its error, to get across a jump.
DWARFED = 1e-20  # of the largest state: what rounding may leave in any other
CANCELLED = 1e-14  # of a slope: what rounding leaves of it
BLOCKED, DRY = 1e-9, 1e-8  # of the interval, and of a state's peak: see `run_dry`
MOST_FORCED = 200  # of those, in one interval


class Method(NamedTuple):
    implicit: bool
    switching: Switching | None
    timed: bool  # the field has switches or curves of the time
    strict: bool  # a state is followed however far it falls, which rounding may not allow
    most_steps: int  # in one interval

    @property
    def order(self) -> int:
        return 4 if self.implicit else 5

    @property
    def step(self) -> Stepper:
        step: Stepper = rosenbrock_step if self.implicit else _dormand_prince
        return step if self.switching is None else self.switching.around(step)


def methods(stiff: bool, switching: Switching | None, timed: bool) -> Iterator[Method]:
    """To try in turn, until one reaches the end."""
    yield Method(stiff, switching, timed, True, 20_000)
    yield Method(True, switching, timed, False, 200_000)
    yield Method(False, switching, timed, False, 2_000_000)


class Marching(NamedTuple):
    x: Array  # NaN once it has failed
    h: Array  # the step to try next; infinite at first
    peak: Array  # the largest size that each state has had


def begin(x: Array) -> Marching:
    return Marching(x, jnp.full((), np.inf, x.dtype), jnp.abs(x))


def _dormand_prince(f: Field, t: Number, x: Array, h: Number) -> Array:
    return explicit_step(DORMAND_PRINCE, jax.jit(f), t, x, h)


def doubled(method: Method, f: Field, t: Number, x: Array, h: Number) -> tuple[Array, Array]:
    """The state at t + h, and its error."""

    def one(last: Array, part: Values) -> tuple[Array, Array]:
        offset, share = part[0], part[1]
        end = method.step(f, t + offset * h, jnp.where(offset > 0, last, x), share * h)
        return end, end

    halves, ends = jax.lax.scan(one, x, np.array([[0, 1], [0, 0.5], [0.5, 0.5]]))
    error = (halves - ends[0]) / (2**method.order - 1)
    return halves + error, error


def _kept_at_zero(
    f: Field, t: Number, run: Marching, x: Array, error: Array
) -> tuple[Array, Array]:
    """The step's state and error, without the rounding that a pivoted solve leaves in states that
    nothing moves from zero. No step is short enough to follow that."""
    idle = (run.x == 0) & (jnp.abs(x) <= DWARFED * run.peak.max())
    clean = x - jax.lax.stop_gradient(jnp.where(idle, x, 0))
    idle &= jnp.all(f(t, clean) == 0, where=idle)
    return jnp.where(idle, clean, x), jnp.where(idle, 0, error)


def sliding_residue(
    switching: Switching | None, f: Field, t: Number, x: Array, length: Number
) -> Number:
    """An error that is allowed in an interval, however small the states are. They may all stick at
    zero, where two slopes cancel but for rounding, and then break away."""
    if not (switching and switching.in_state):
        return 0.0
    slopes = jnp.stack([f(t, x), f(t + length, x)])
    return jax.lax.stop_gradient(CANCELLED * length * jnp.abs(slopes).max())


def run_dry(x: Array, peak: Array, end: Array, share: Number) -> Array:
    """The states that are to be set to zero, given the `end` of a step of this `share` of its
    interval. A root lets a state run out in a finite time, and then no step is short enough."""
    blocked = jnp.isnan(end).any() & (share < BLOCKED)
    return blocked & (jnp.abs(x) < DRY * peak) & (x != 0)


def advance(
    method: Method,
    f: Field,
    t: Number,
    length: Number,
    run: Marching,
    stops: Values,
    tolerance: Number,
) -> Marching:
    """To t + length. No step passes one of the times `stops`."""
    if not run.x.size:
        return run

    # A field that reads the time knows it only to its rounding.
    grain = 8 * np.finfo(float).eps * (jnp.abs(t) + length) * method.timed
    residue = sliding_residue(method.switching, f, t, run.x, length)
    shortest = jnp.maximum(SHORTEST * length, grain)

    def unfinished(state: tuple) -> Array:
        return (state[1] < length) & jnp.isfinite(state[0].x).all()

    def attempt(state: tuple) -> tuple:
        run, elapsed, count, forced = state
        goal = jnp.min(jnp.where(stops - t > elapsed, stops - t, np.inf), initial=np.inf)
        goal = jnp.minimum(goal, length)
        wanted = jnp.maximum(run.h, shortest)
        lands = elapsed + 1.01 * wanted >= goal
        h = jnp.where(lands, goal - elapsed, wanted)
        x, error = doubled(method, f, t + elapsed, run.x, h)
        if method.implicit and len(x) > WRITTEN_OUT:
            x, error = _kept_at_zero(f, t + elapsed + h / 2, run, x, error)
        floor = 1e-22 * run.peak if method.strict else 1e-15 * run.peak + DWARFED * run.peak.max()
        floor += residue
        allowed = tolerance * jnp.maximum(jnp.abs(x), jnp.abs(run.x)) + floor + 1e-300
        excess = jnp.max(jnp.abs(error) / (allowed + jnp.abs(x - run.x) * (grain / h)))
        excess = jnp.where(jnp.isfinite(x).all(), excess, np.inf)
        dry = run_dry(run.x, run.peak, x, h / length)
        stuck = (excess > 1) & (wanted <= shortest) & ~dry.any()
        taken = (excess <= 1) | stuck
        proposal = h * jnp.clip(0.8 * excess ** (-1 / (method.order + 1)), 0.1, 5.0)
        failed = (count >= method.most_steps) | (forced >= MOST_FORCED)
        x = jnp.where(failed, np.nan, jnp.where(taken, x, jnp.where(dry, 0, run.x)))
        proposal = jnp.where(taken & lands, jnp.maximum(proposal, wanted), proposal)
        proposal = jax.lax.stop_gradient(proposal)
        reached = jnp.where(taken, jnp.where(lands, goal, elapsed + h), elapsed)
        return (
            Marching(x, proposal, jnp.maximum(run.peak, jnp.abs(x))),
            reached,
            count + 1,
            forced + stuck,
        )

    return jax.lax.while_loop(unfinished, attempt, (run, jnp.zeros(()), 0, 0))[0]
