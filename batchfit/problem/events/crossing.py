"""From one point of the grid to the next, through whatever happens between them.

An event at a known time has a point of its own, and acts at the end of the step that leads there,
so a node holds the state after it. A stream that moves splits the step at its time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.events import MOST_CHAINED
from batchfit.hints import Field, Number
from batchfit.integrate.events import ROUNDING
from batchfit.integrate.triggers import Triggers
from batchfit.models.algebraic import reduced
from batchfit.models.model import Forcing, Model, Parameters, ramp
from batchfit.models.parameter import unflatten
from batchfit.problem.events.kinds import ACT, ADD, RATE, Events, Stream
from batchfit.problem.grid import Points

# Of a field, the time, the state, how long to run, and whatever else it carries along.
Flow = Callable[[Field, Number, Array, Number, Any], tuple[Array, Any]]
Project = Callable[[Field, Number, Array], Array]  # onto the constraints of a field


def forcing_at(p: Parameters, at: Points) -> Forcing:
    """The parameters within the step that follows a point."""
    for name, held in (at.events or {}).get("before", {}).items():
        own = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(p[name])])
        p = p | {name: unflatten(_template(p[name]), jnp.where(held == held, held, own))}
    return ramp(p, at.inputs, at.t, at.h)


def part_of(table: dict, index: Array, parts: int) -> dict:
    """For one of a step's equal parts, but not the last, whose end has the events of the whole."""
    length = table["length"] / parts
    t = table["clock"] + index * length * (1 - table.get("settling", 0))
    since = jnp.where(index > 0, jnp.minimum(t, table["until"]), table["since"])
    streams = [own if "times" in own else own | {"weights": 0.0} for own in table["streams"]]
    changes = {"clock": t, "length": length, "streams": streams, "jolt": 0.0, "dropped": 0.0}
    changes |= {"since": since, "until": jnp.minimum(t + length, table["until"])}
    return table | changes | {"arriving": {}}


def between(table: dict, begin: Array, end: Array, arrives: Array) -> dict:
    """For the part of a step between two times since its start. The last one `arrives`."""
    moving = 1 - table.get("settling", 0)
    t, until = (table["clock"] + moving * elapsed for elapsed in (begin, end))
    changes = {"clock": t, "length": end - begin}
    changes["since"] = jnp.where(begin > 0, jnp.minimum(t, table["until"]), table["since"])
    changes["until"] = jnp.where(arrives, table["until"], jnp.minimum(until, table["until"]))
    changes["streams"] = [
        own if "times" in own or "weights" not in own else {"weights": arrives * own["weights"]}
        for own in table["streams"]
    ]
    if "recount" in table:
        changes["recount"] = (begin == 0) * table["recount"]
    return table | changes


def _template(value: object) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), value)


class Crossing:
    """One step. `project` serves the algebraic states after a jump within it."""

    def __init__(
        self, events: Events, model: Model, at: Points, forcing: Forcing, project: Project
    ) -> None:
        self.events, self.model, self.forcing, self.project = events, model, forcing, project
        self.table = table = at.events
        self.t, self.h, self.p = table["clock"], table["length"], forcing(at.t)
        self.end = self.t + (self.h * (1 - table["settling"]) if events.steady else self.h)

    def raw(self, rates: Array | None = None) -> Field:
        """The model's function. While it settles, its time stands just before the start."""

        def f(t: Number, x: Array) -> Array:
            t = self._frozen(t)
            slope = self.model.field(t, x, self.forcing(t))
            return slope if rates is None else slope + rates

        return f

    def _frozen(self, t: Number) -> Number:
        if not self.events.steady:
            return t
        still = self.t - 2 * ROUNDING * jnp.abs(self.t) - 1e-100
        return jnp.where(self.table["settling"] > 0, still, t)

    def field(self, rates: Array | None = None) -> Field:
        f = self.raw(rates)
        return reduced(f, self.events.algebraic) if self.events.algebraic else f

    def arrival(self) -> tuple[Field, Number]:
        """The function and the time whose constraints hold at the next point."""
        p = self.forcing(self.end) | self.table["arriving"]
        t = self.end + ROUNDING * jnp.abs(self.end) + 1e-100
        if self.events.steady:
            t = jnp.where(self.table["settling"] > 0, 2 * self.end - t, t)
        return lambda t, x: self.model.field(t, x, p), t

    @property
    def triggers(self) -> Triggers | None:
        events = [self.events.actions[k] for k in self.events.triggers]

        def guards(t: Number, x: Array) -> Array:
            t = self._frozen(t)
            p, x = self.forcing(t), x[: self.events.size]
            values = jnp.stack([jnp.reshape(e.when(t, x, p), ()) for e in events if e.when])
            return jnp.where(self.table["triggers"] > 0, values, 1.0)

        def act(t: Number, x: Array, which: Array) -> Array:
            """One event may set off others."""
            spent = which
            for _ in range(min(len(events), MOST_CHAINED)):
                before, seen = guards(t, x), x
                for k, number in enumerate(self.events.triggers):
                    x = self._acted(number, t, x, which[k], seen)
                which = (before < 0) & (guards(t, x) >= 0) & ~spent & which.any()
                spent |= which
            return self._projected(t, x, spent.any())

        return Triggers(len(events), guards, act) if events else None

    def across(self, x: Array, flow: Flow, carried: object = None) -> tuple[Array, Any]:
        """The state at the next point, but for the last projection of algebraic states."""
        first, rates = x, self._rates()
        if self.events.moving:
            x, carried = self._in_pieces(x, flow, carried, rates)
        else:
            x, carried = flow(self.field(rates), self.t, x, self.h, carried)
        x = self.jumped(x)
        if self.events.counters:
            size, kept = self.events.size, 1 - self.table["recount"]
            growth = self._counted(self.end, x) - self._counted(self.t, first)
            x = jnp.concatenate([x[:size], kept * first[size:] + growth])
        return x, carried

    def jumped(self, x: Array) -> Array:
        """After the events at the step's end."""
        before = x
        for stream, table in zip(self.events.streams, self.table["streams"], strict=True):
            if not stream.offsets and stream.effect != RATE:
                x = self._changed(stream, self.end, x, table["weights"])
        return x if x is before else self._kicked(self.end, before, x)

    def _in_pieces(self, x: Array, flow: Flow, carried: object, rates: Array | None) -> tuple:
        streams = [self.events.streams[k] for k in self.events.moving]
        times, weights = (jnp.stack(part) for part in zip(*self._splits(), strict=True))

        def piece(walk: tuple, _: None) -> tuple[tuple, None]:
            x, carried, rates, elapsed, pending = walk
            goal, turn = self.h, jnp.zeros(len(streams), bool)
            for k in reversed(range(len(streams))):
                sooner = pending[k] & ((times[k] <= goal) | ~turn.any())
                goal = jnp.where(sooner, times[k], goal)
                turn = jnp.where(sooner, np.arange(len(streams)) == k, turn)
            x, carried = flow(self.field(rates), self.t + elapsed, x, goal - elapsed, carried)
            before, t = x, self.t + goal
            for k, stream in enumerate(streams):
                weight = jnp.where(turn[k], weights[k], 0)
                if stream.effect == RATE:
                    rates = self._added(stream, rates, weight)
                else:
                    x = self._changed(stream, t, x, weight)
            if x is not before:
                x = self._kicked(t, before, self._projected(t, x, turn.any()))
            return (x, carried, rates, goal, pending & ~turn), None

        walk = x, carried, rates, jnp.zeros(()), weights != 0
        return jax.lax.scan(piece, walk, None, len(streams) + 1)[0][:2]

    def _offset(self, stream: Stream, table: dict) -> Array:
        offsets = [self.p[name] for name in stream.offsets]
        if stream.shortened:
            offsets[-1] *= table["length"]
        return sum(offsets, jnp.zeros(()))

    def _splits(self) -> list[tuple[Array, Array]]:
        """For each moving stream: how far into the step it acts, and its weight, which may be 0."""
        found = []
        for k in self.events.moving:
            offset = self._offset(self.events.streams[k], table := self.table["streams"][k])
            times = table["times"] + jax.lax.stop_gradient(offset)
            inside = (times >= self.table["since"]) & (times < self.table["until"])
            ahead = jnp.where(inside, table["times"], 0).sum() - self.t + offset
            weight = jnp.where(inside, table["weights"], 0).sum()
            found.append((jnp.where(self.h > 0, ahead, 0), weight))
        return found

    def _rates(self) -> Array | None:
        """Of the infusions, at the step's start."""
        rates = None
        for stream, table in zip(self.events.streams, self.table["streams"], strict=True):
            if stream.effect == RATE:
                level = table["earlier"]
                if stream.offsets:
                    begun = table["times"] + self._offset(stream, table) < self.table["since"]
                    level += jnp.where(begun, table["weights"], 0).sum()
                rates = self._added(stream, rates, level)
        return rates

    def _added(self, stream: Stream, to: Array | None, weight: Array) -> Array:
        for name in stream.factors:
            weight *= self.p[name]
        if stream.divisor:
            weight /= jnp.maximum(self.p[stream.divisor], 1e-300)
        entries = [jnp.zeros(())] * len(self.model.states) if to is None else list(to)
        entries[stream.target] += weight
        return jnp.stack(entries)

    def _changed(self, stream: Stream, t: Number, x: Array, weight: Array) -> Array:
        assert stream.effect in (ADD, ACT)
        if stream.effect == ADD:
            return self._added(stream, x, weight)
        return self._acted(stream.target, t, x, weight > 0, x)

    def _acted(self, number: int, t: Number, x: Array, acts: Array, seen: Array) -> Array:
        size, event = self.events.size, self.events.actions[number]
        new = jnp.asarray(event.acted(t, x[:size], self.forcing(t), seen[:size]), x.dtype)
        return jnp.where(acts, jnp.concatenate([new, x[size:]]), x)

    def _kicked(self, t: Number, before: Array, x: Array) -> Array:
        """A jump may itself carry a guard through zero."""
        if (triggers := self.triggers) is None:
            return x
        return triggers.act(t, x, (triggers.at(t, before) < 0) & (triggers.at(t, x) >= 0))

    def _projected(self, t: Number, x: Array, wanted: Array) -> Array:
        return jnp.where(wanted, self.project(self.raw(), t, x), x) if self.events.algebraic else x

    def _counted(self, t: Number, x: Array) -> Array:
        counters, p = self.events.counters, self.forcing(t)
        size, states = self.events.size, self.model.states
        return jnp.stack(
            [
                x[states.index(own.what)]
                if isinstance(own.what, str)
                else jnp.reshape(own.what(t, x[:size], p), ())
                for own in counters
            ]
        )
