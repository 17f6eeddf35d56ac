"""SBML's events as those of an ODE.

Events that fire together act in the order of the file. One with useValuesFromTriggerTime reads the
state from before any of them.
"""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.events import MOST_CHAINED, Event
from batchfit.formats.sbml.document import System, Trigger
from batchfit.formats.sbml.equations import Equations
from batchfit.formats.sbml.trees import TIME, Tree, substituted
from batchfit.hints import Number, UserFunction
from batchfit.models.model import Parameters

JUST_AFTER = 2.0**-40


def inlined(system: System, numbers: Mapping[str, float]) -> None:
    """Put numbers in the place of some constants in the triggers, so that their times are known."""
    events = system.events
    system.events = [own._replace(condition=substituted(own.condition, numbers)) for own in events]


def action(equations: Equations, changes: Mapping[str, Tree], conserves: bool = True) -> Callable:
    """The function that makes these changes, with the values of the state `seen`, if that is given.

    If it `conserves` the amounts, concentrations follow a change of their compartment.
    """
    states, homes = equations.states, equations.system.homes
    moved = {
        name: homes[name]
        for name in states
        if conserves and name in homes and equations.reads([homes[name]]) & changes.keys()
    }

    def act(t: Number, x: Array, p: Parameters, seen: Array | None = None) -> Number:
        old = equations.scope(t, x, p).exact
        read = old if seen is None else equations.scope(t, seen, p).exact
        values = [read(changes[name]) if name in changes else old(name) for name in states]
        new = equations.scope(t, values, p)
        shares = [old(moved[n]) / new(moved[n]) if n in moved else 1.0 for n in states]
        return jnp.array([own * share for own, share in zip(values, shares, strict=True)])

    return act


class Events:
    """A system's events, for experiments that begin at the times `starts`."""

    def __init__(self, equations: Equations, starts: Sequence[float]) -> None:
        self.equations = equations
        events = self._merged(equations.system.events)
        for event in events:
            equations.check([event.condition, *event.changes.values()], "an event")
        self.watched = [
            e for e in events if (t := _time_of(e.condition)) is None or t <= max(starts)
        ]
        self.timed = [event for event in events if event not in self.watched]
        # One whose time is known has to be watched too, if a watched one may fire along with it.
        clocks = {TIME, *(n for n, rate in equations.rates.items() if self._is_steady_rate(rate))}
        while joining := [
            event
            for event in self.timed
            for other in self.watched
            if self._meet(event, other) and equations.reads([other.condition]) & clocks
        ]:
            self.watched = [event for event in events if event in (*self.watched, *joining)]
            self.timed = [event for event in self.timed if event not in joining]

    def every(self) -> list[Event]:
        """The events of every experiment."""
        by_time: dict[float | None, list[Trigger]] = {}
        for event in self.timed:
            by_time.setdefault(_time_of(event.condition), []).append(event)
        found = [Event(self._in_turn(events), at=time) for time, events in by_time.items()]
        for event in self.watched:
            guard = self.equations.function(self._guard(event.condition))
            early = event.from_trigger and any(self._meet(event, own) for own in self.watched)
            act = action(self.equations, event.changes)
            found.append(Event(act, when=guard, from_trigger=early))
        return found

    def opening(self, chains: bool = False) -> UserFunction | None:
        """The action of the events that are true at the start, and whose initialValue is false.

        With `chains`, those that they set off follow.
        """
        if not any(event.armed for event in self.watched):
            return None

        def act(t: Number, x: Array, p: Parameters) -> Number:
            def holding(x: Array) -> list:
                return [
                    *map(self.equations.scope(t, x, p).holds, (e.condition for e in self.watched))
                ]

            held = [
                own & (not event.armed) for own, event in zip(holding(x), self.watched, strict=True)
            ]
            for _ in range(min(len(self.watched), MOST_CHAINED) if chains else 1):
                now = holding(x)
                fire = [own & jnp.logical_not(old) for own, old in zip(now, held, strict=True)]
                x, held = self._in_turn(self.watched, fire)(t, x, p), now
            return x

        return act

    def _in_turn(self, events: Sequence[Trigger], fire: Sequence | None = None) -> UserFunction:
        """The action of events that fire together, or of those among them that `fire`."""
        actions = [action(self.equations, event.changes) for event in events]

        def act(t: Number, x: Array, p: Parameters) -> Number:
            seen = x
            for k, (event, own) in enumerate(zip(events, actions, strict=True)):
                new = own(t, x, p, seen if event.from_trigger else None)
                x = new if fire is None else jnp.where(fire[k], new, x)
            return x

        return act

    def _meet(self, one: Trigger, other: Trigger) -> bool:
        """Whether either of two events reads what the other changes."""
        return one is not other and any(
            self.equations.reads([*a.changes.values()]) & b.changes.keys()
            for a, b in ((one, other), (other, one))
        )

    def _is_steady_rate(self, rate: Tree) -> bool:
        return rate != 0.0 and not self.equations.varies(rate)

    def _merged(self, events: Sequence[Trigger]) -> list[Trigger]:
        """The events, of which those of one condition are joined."""
        found: dict[Tree, Trigger] = {}
        reads, error = self.equations.reads, self.equations.error
        for event in events:
            if (other := found.get(event.condition)) is not None:
                read = reads([*event.changes.values(), *other.changes.values()])
                meets = read & {*event.changes, *other.changes}
                ordered = meets and not (event.from_trigger and other.from_trigger)
                if ordered or event.changes.keys() & other.changes or event.armed != other.armed:
                    raise error("the order of two events of one trigger is open. Join them.")
                event = event._replace(changes=other.changes | event.changes)
            found[event.condition] = event
        changed = {name for event in found.values() for name in event.changes}
        if sum(bool(reads([condition]) & changed) for condition in found) > MOST_CHAINED:
            raise error(
                f"over {MOST_CHAINED} events may set each other off, which is not supported."
            )
        return list(found.values())

    def _guard(self, condition: Tree, holds: bool = True) -> Tree:
        """A number that is not negative just where the condition `holds`, or does not."""
        name, *operands = condition if isinstance(condition, tuple) else (None,)
        if name == "not":
            return self._guard(operands[0], not holds)
        if name in ("and", "or") and operands:
            return "min" if (name == "and") == holds else "max", *(
                self._guard(own, holds) for own in operands
            )
        if name in ("gt", "ge", "lt", "le") and len(operands) == 2:
            a, b = operands if (name[0] == "g") == holds else operands[::-1]
            strict = (name[1] == "t") == holds
            margin = "plus", ("times", JUST_AFTER, ("abs", b)), 1e-290
            return "minus", ("minus", a, b), margin if strict else 0.0
        if name == "eq" and TIME in self.equations.reads([condition]) or name == "xor":
            raise self.equations.error(f'"{name}" in a trigger is not supported. Use inequalities.')
        return "piecewise", 1.0 if holds else -1.0, condition, -1.0 if holds else 1.0


def _time_of(condition: Tree) -> float | None:
    name, *operands = condition if isinstance(condition, tuple) else (None,)
    if name in ("lt", "le"):
        name, operands = f"g{name[1]}", operands[::-1]
    if name in ("gt", "ge") and len(operands) == 2 and operands[0] == TIME:
        time = operands[1]
        return time + (name == "gt") * JUST_AFTER * abs(time) if isinstance(time, float) else None
    return None
