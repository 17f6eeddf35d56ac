"""Steps across events that the state triggers: when a guard rises through zero, the state jumps.

The search for the zero carries no derivative. A last Newton step in time, ds = -g / (dg/dt),
carries that of the event's time, and the rest of the step is shorter by ds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from batchfit.hints import Field, Number
from batchfit.integrate.adaptive import Marching
from batchfit.integrate.events import ROUNDING, Stepper

SEARCHES = 4  # Newton steps within a bracket
LOCATED = 1e-8  # of an interval, by bisection
CROWDED = 200  # times that: one event that fires twice within it will fire without end


class Triggers(NamedTuple):
    kinds: int
    guards: Callable[[Number, Array], Array]  # of t and x
    act: Callable[[Number, Array, Array], Array]  # of t, x and which fire

    def at(self, t: Number, x: Array) -> Array:
        """An event at the very end of a step belongs to that step, however its time rounds."""
        return self.guards(t + ROUNDING * jnp.abs(t), x)

    def highest(self, f: Field, t: Number, x: Array, armed: Array) -> tuple[Array, Array, Array]:
        """The highest of the armed guards, its rate, and the slope of the state."""
        t, slope = jnp.asarray(t, x.dtype), f(t, x)
        g, rate = jax.jvp(self.at, (t, x), (jnp.ones_like(t), slope))
        top = armed & (g >= jnp.where(armed, g, -np.inf).max())
        return jnp.where(top, g, 0).sum(), jnp.where(top, rate, 0).sum(), slope

    def fire(
        self, f: Field, t: Number, x: Array, armed: Array, reach: Number
    ) -> tuple[Array, Array, Array, Array]:
        """From within `reach` of a zero: the time to it, the states around it, and what fired."""
        g, rate, slope = self.highest(f, t, x, armed)
        rate = jnp.maximum(stop_gradient(rate), stop_gradient(jnp.abs(g) / reach) + 1e-300)
        shift = -g / rate
        x = x + shift * jnp.where(armed.any(), stop_gradient(slope), 0)
        now, ahead = (self.at(t + shift + s, x + s * slope) for s in (0.0, 1e-6 * reach))
        which = armed & ((now >= jnp.where(armed, now, -np.inf).max()) | (ahead >= 0))
        return shift, x, self.act(t + shift, x, which), which


def triggered(step: Stepper, triggers: Triggers) -> Stepper:
    """A formula of fixed length, so it stays on the tapes. It has room for one event of each of
    up to two kinds."""

    def across(f: Field, t: Number, x: Array, h: Number) -> Array:
        f = jax.jit(f)
        stepper = jax.jit(lambda t, x, h: step(f, t, x, h))

        def to_event(walk: tuple, _: None) -> tuple[tuple, None]:
            elapsed, x, spent = walk
            start, rest = t + elapsed, h - elapsed
            armed = (triggers.at(start, x) < 0) & ~spent
            s, armed = _first_zero(stepper, triggers, f, *stop_gradient((start, x, rest)), armed)
            s = jnp.where(armed.any(), stop_gradient(s), rest)
            reach = stop_gradient(h) + 1e-300
            shift, _before, x, which = triggers.fire(
                f, start + s, stepper(start, x, s), armed, reach
            )
            return (elapsed + s + shift, x, spent | which), None

        walk = jnp.zeros(()), x, jnp.zeros(triggers.kinds, bool)
        elapsed, x = jax.lax.scan(to_event, walk, None, min(triggers.kinds, 2))[0][:2]
        return stepper(t + elapsed, x, h - elapsed)

    return across


def _first_zero(
    stepper: Callable, triggers: Triggers, f: Field, t: Array, x: Array, h: Array, armed: Array
) -> tuple[Array, Array]:
    """How far on it lies, and the guards that cross. A step that overflows has crossed."""
    armed &= ~(triggers.at(t + h, stepper(t, x, h)) < 0)

    def newton(low: Array, high: Array, s: Array, g: Array, rate: Array) -> Array:
        s = s - g / jnp.where(rate > 0, rate, np.nan)
        return jnp.where((s >= low) & (s <= high), s, (low + high) / 2)

    def narrow(bracket: tuple, _: None) -> tuple[tuple, None]:
        low, high, s = bracket
        there = stepper(t, x, s)
        g, rate, _slope = triggers.highest(f, t + s, there, armed)
        before = (g < 0) & jnp.isfinite(there).all()
        low, high = jnp.where(before, s, low), jnp.where(before, high, s)
        return (low, high, newton(low, high, s, g, jnp.where(before | (g > 0), rate, 1.0))), None

    zero = jnp.zeros(())
    first = newton(zero, h, zero, *triggers.highest(f, t, x, armed)[:2])
    return jax.lax.scan(narrow, (zero, h, first), None, SEARCHES)[0][2], armed


class _Walk(NamedTuple):
    run: Marching
    elapsed: Array
    barrier: Array  # a time by which a guard is known to cross
    armed: Array
    last: Array  # when each one fired
    attempts: Array
    endless: Array


def advance_triggered(
    advance: Callable[[Number, Number, Marching], Marching],
    f: Field,
    triggers: Triggers,
    t: Number,
    length: Number,
    run: Marching,
    most: Number,
) -> tuple[Marching, Array]:
    """To t + length by `advance(t, length, run)`; and whether it failed at an endless event."""
    fine = stop_gradient(LOCATED * length + ROUNDING * jnp.abs(t)) + 1e-300

    def unfinished(walk: _Walk) -> Array:
        return (walk.elapsed < length) & jnp.isfinite(walk.run.x).all()

    def attempt(walk: _Walk) -> _Walk:
        room, rest = walk.barrier - walk.elapsed, length - walk.elapsed
        h = jnp.minimum(jnp.where(room > fine, room / 2, fine), walk.run.h)
        h = stop_gradient(jnp.maximum(jnp.minimum(h, length / 8), fine / 2))
        h = jnp.where(h >= rest, rest, h)
        run = advance(t + walk.elapsed, h, walk.run)
        reached = jnp.where(h >= rest, length, walk.elapsed + h)
        g = triggers.at(t + reached, run.x)
        crossed = walk.armed & ~(g < 0)
        fires, back = crossed.any() & (h <= fine), crossed.any() & (h > fine)
        shift, before, x, which = triggers.fire(f, t + reached, run.x, crossed & fires, 2 * fine)
        reached += shift
        now = jnp.asarray(t + reached)
        after, rate = jax.jvp(triggers.at, (now, x), (jnp.ones_like(now), f(now, x)))
        lowered = after - triggers.at(now, before)
        armed = jnp.where(which, (lowered < 0) | ((lowered == 0) & (rate < 0)), after < 0)
        endless = (which & (reached - walk.last < CROWDED * fine)).any()
        endless |= (walk.attempts >= 40 * most) & jnp.isfinite(walk.last).any()
        x = jnp.where(endless | (walk.attempts >= 40 * most), np.nan, x)
        barrier = jnp.where(fires | (reached >= walk.barrier), np.inf, walk.barrier)
        last = jnp.where(which, reached, walk.last)
        onward = _Walk(run._replace(x=x), reached, barrier, armed, last, walk.attempts + 1, endless)
        again = walk._replace(barrier=stop_gradient(reached), attempts=walk.attempts + 1)
        return jax.tree.map(lambda a, b: jnp.where(back, a, b), again, onward)

    never, zero = jnp.full(triggers.kinds, -np.inf), jnp.zeros(())
    first = _Walk(run, zero, zero + np.inf, triggers.at(t, run.x) < 0, never, zero, zero > 0)
    walk = jax.lax.while_loop(unfinished, attempt, first)
    return walk.run, walk.endless
