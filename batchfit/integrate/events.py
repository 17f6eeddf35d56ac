"""A step that ends on the zeros of its field's switching functions, and goes on from there.

The modes are held, so that each piece of the step is smooth. If a guard g is negative at the end of
a trial, false position finds the time s of its zero. The piece is taken up to s, which carries no
derivative, and then by one Newton step in time,

    ds = -g / (dg/dt),    x' = x + f ds,

which carries that of the switch's time. The next piece is shorter by ds, so the two together give
the jump in the sensitivities. Where the fields on both sides point into a threshold of the state,
the solution slides along it on the mixture of the two that keeps g still (Filippov's).

There is a fixed number of pieces, so a step is a formula like any other, and stays on the tapes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from batchfit.hints import Field, Number, State, Values
from batchfit.integrate.switches import STATE, TIME, Reading, Switch

Stepper = Callable[[Field, Number, Array, Number], Array]  # (f, t, x, h) -> the state at t + h
Modes = list[Array]
# The field is never read this near the ends of a piece: as a share of the step, and of the time.
MARGIN, ROUNDING = 1e-7, 64 * np.finfo(float).eps


@dataclass(frozen=True)
class Switching:
    """What a step looks for. Any other switch must fall between two steps."""

    in_time: int = 0  # how many switches that the time alone triggers may lie within one step
    in_state: bool = False

    @property
    def pieces(self) -> int:
        return 1 + self.in_time + self.in_state

    def seeks(self, switch: Switch) -> bool:
        return self.in_state if STATE in switch.sources else self.in_time > 0

    def around(self, step: Stepper, parts: int = 1) -> Stepper:
        """Several `parts` share the spare pieces. They are for a step that seeks a switch."""

        def switched(f: Field, t: Number, x: Array, h: Number) -> Array:
            margin = stop_gradient(MARGIN * h + ROUNDING * jnp.abs(t))
            if self.pieces == 1:
                return _inside(step, f, t, x, h, margin)
            return _Crossing(self, step, f, t, x, h, margin).end(parts)

        return switched


def _inside(step: Stepper, f: Field, t: Number, x: State, h: Number, margin: Number) -> State:
    long = h > 2 * margin
    shrink = stop_gradient(jnp.where(long, 1 - 2 * margin / jnp.where(long, h, 1), 0))
    return step(lambda s, x: f(t + margin + shrink * s, x), jnp.zeros(()), x, h)


class _Walk(NamedTuple):
    elapsed: Array
    marks: Array  # the parts that are done
    x: Array
    modes: Modes
    before: Modes  # the last switch
    sliding: Array  # which of the guards before it the solution slides on
    resting: Array  # and which of the present ones stay at zero for that


class _Crossing:
    """`p` is whatever the field closes over, which the search for a zero does not differentiate."""

    def __init__(
        self,
        sought: Switching,
        step: Stepper,
        f: Field,
        t: Number,
        x: State,
        h: Number,
        margin: Number,
    ) -> None:
        self.sought, self.step, self.x, self.h, self.margin = sought, step, x, h, margin
        self.t = t = jnp.asarray(t, x.dtype)
        traced = jax.make_jaxpr(lambda t, x: f(t, x))(t, x)
        self.p, sources = list(traced.consts), [frozenset([TIME]), frozenset([STATE])]

        def read(p: list, t: Array, x: Array, hold: Callable = lambda *_: None) -> Reading:
            return Reading(traced.jaxpr, p, [t, x], sources, hold)

        def guards(p: list, t: Array, x: Array, modes: Modes) -> Array:
            found = read(p, t, x, lambda switch, k, _: modes[k] if sought.seeks(switch) else None)
            pairs = zip(found.switches, found.guards, strict=True)
            return jnp.concatenate([jnp.ones(1), *(g for own, g in pairs if sought.seeks(own))])

        def field(p: list, t: Array, x: Array, modes: Modes, free: Array) -> Array:
            def hold(switch: Switch, k: int, natural: Array) -> Array | None:
                if not (switch.jumps and sought.seeks(switch)):
                    return None
                return jnp.where(free, natural, modes[k]) if STATE in switch.sources else modes[k]

            return read(p, t, x, hold).output

        # Each is traced once, for all the stages.
        self.modes = jax.jit(lambda p, t, x: read(p, t, x).modes)
        self.guards, self.field = jax.jit(guards), jax.jit(field)
        self.slope = jax.jit(self._slope)

    def end(self, parts: int) -> State:
        start = self._clock(jnp.zeros(())) - self._lead(self.t)
        modes = self.modes(stop_gradient(self.p), start, stop_gradient(self.x))
        none = jnp.zeros(jax.eval_shape(self.guards, self.p, start, self.x, modes).shape, bool)
        walk = _Walk(jnp.zeros(()), jnp.zeros(()), self.x, modes, modes, none, none)

        def piece(walk: _Walk, later: Values) -> tuple[_Walk, None]:
            if parts == 1:
                return self._piece(walk, self.h, later > 0), None
            goal = self.h * (jnp.minimum(walk.marks + 1, parts) / parts)
            return self._piece(walk, goal, walk.marks + later >= parts), None

        return jax.lax.scan(piece, walk, np.arange(self.sought.pieces + parts - 1.0)[::-1])[0].x

    def _lead(self, t: Array) -> Number:
        """A switch at the very end of a step belongs to the next, so that it counts once."""
        size = jnp.where(t == 0, self.h, jnp.abs(t))
        return stop_gradient(ROUNDING * size) if self.sought.in_time else 0.0

    def _clock(self, elapsed: Array) -> Array:
        """The time for modes and guards, which must not see a switch that is not sought."""
        inside = jnp.clip(elapsed, self.margin, jnp.maximum(self.h - self.margin, self.margin))
        return self.t + elapsed + (0 if self.sought.in_time else stop_gradient(inside - elapsed))

    def _rate(self, p: list, t: Array, x: Array, modes: Modes, which: Array, slope: Array) -> Array:
        """How fast the sum of some guards changes along a slope."""

        def total(t: Array, x: Array) -> Array:
            return jnp.where(which, self.guards(p, t, x, modes), 0).sum()

        return jax.jvp(total, (t, x), (jnp.ones_like(t), slope))[1]

    def _slope(self, p: list, walk: _Walk, free: Array, t: Array, x: Array) -> Array:
        new = self.field(p, t, x, walk.modes, free)
        if not self.sought.in_state:
            return new
        old = self.field(p, t, x, walk.before, free)
        leaving, back = (self._rate(p, t, x, walk.before, walk.sliding, f) for f in (old, new))
        share = jnp.where(leaving < 0, back / jnp.where(leaving < back, back - leaving, 1), 1)
        return jnp.where(back > 0, new + share * (old - new), new)

    def _flow(self, p: list, walk: _Walk, free: Array, length: Array) -> Array:
        def slope(t: Number, x: Array) -> Array:
            return self.slope(p, walk, free, t, x)

        return _inside(self.step, slope, self.t + walk.elapsed, walk.x, length, self.margin)

    def _first_zero(self, walk: _Walk, rest: Number) -> tuple[Array, Array, Array, Array]:
        """How far on it lies, its guards, their mean rate, and whether modes cannot be held."""
        p, walk = stop_gradient((self.p, walk))
        reach = stop_gradient(jnp.maximum(rest - self._lead(self.t + walk.elapsed + rest), 0))
        free = jnp.zeros((), bool)

        def guards(s: Array, x: Array) -> Array:
            return self.guards(p, self._clock(walk.elapsed + s), x, walk.modes)

        def state(s: Array) -> Array:
            return self._flow(p, walk, free, s) if self.sought.in_state else walk.x

        trial = state(reach)
        if self.sought.in_state:  # a branch may not exist beyond its threshold, as a root does not
            free = ~jnp.isfinite(trial).all()
        first, last = guards(jnp.zeros(()), walk.x), guards(reach, trial)
        floor = jnp.where(walk.resting, -np.inf, jnp.minimum(first, 0))

        def secant(low: Array, high: Array, before: Array, after: Array) -> tuple[Array, Array]:
            shares = jnp.where(after < floor, jnp.maximum(before / (before - after), 0), 1)
            return low + shares.min() * (high - low), (after < floor) & (shares <= shares.min())

        def narrow(bracket: tuple, _: None) -> tuple[tuple, None]:
            (low, high, before, after), s = bracket, secant(*bracket)[0]
            g = guards(s, state(s))
            cases = zip((low, s, before, g), (s, high, g, after), strict=True)
            return tuple(jnp.where((g < floor).any(), a, b) for a, b in cases), None

        bracket = jnp.zeros(()), reach, first, last
        s, which = secant(*jax.lax.scan(narrow, bracket, None, 2)[0])
        fall = jnp.where(which & (last < first), last - first, 0).sum()
        return s, which, fall / jnp.where(reach > 0, reach, 1), free

    def _piece(self, walk: _Walk, goal: Number, spare: Values) -> _Walk:
        """Up to the first switch, if there is a piece to `spare`, and else to `goal`."""
        rest = goal - walk.elapsed
        s, which, mean_rate, free = self._first_zero(walk, rest)
        which &= spare
        found = which.any()
        x = self._flow(self.p, walk, free, jnp.where(found, s, rest))

        held, t = stop_gradient(self.p), self._clock(walk.elapsed + s)
        now, here, still = stop_gradient((t, x, walk))
        slope = self.slope(held, still, free, now - self.margin / 4, here)
        rate = self._rate(held, now, here, walk.modes, which, slope)
        rate = jnp.minimum(rate, mean_rate / 10)  # a graze has no finite derivative
        excess = jnp.where(which, self.guards(self.p, t, x, walk.modes), 0).sum()
        shift = jnp.where(rate < 0, -excess / jnp.where(rate < 0, rate, -1), 0)
        x += shift * jnp.where(found, slope, 0)

        now, here = stop_gradient((t + shift, x))
        ahead = now + self.margin, here + self.margin * slope
        modes = self.modes(held, *ahead)
        modes = [jnp.where(found, new, old) for new, old in zip(modes, walk.modes, strict=True)]
        sliding, resting = walk.sliding, walk.resting
        if self.sought.in_state:
            onward = self.field(held, *ahead, modes, free)
            sliding = which & (self._rate(held, now, here, walk.modes, which, onward) > 0)
            at, past = self.guards(held, now, here, modes), self.guards(held, *ahead, modes)
            resting = sliding.any() & (jnp.abs(at) <= 2 * jnp.abs(past - at))
        elapsed = jnp.where(found, walk.elapsed + s + shift, goal)
        return _Walk(elapsed, walk.marks + ~found, x, modes, walk.modes, sliding, resting)
