"""What happens in an experiment: doses, and actions on the state."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.errors import InputError

if TYPE_CHECKING:  # reading a table needs this module, and must not wait for JAX
    from jaxtyping import Array

    from batchfit.hints import Number

Value = float | str  # a number, or the name of a parameter
STEADY = "steady"
MOST_CHAINED = 4  # events at one time, each set off by the one before


@dataclass(frozen=True)
class Dose:
    """Adds `amount` to the state `to`, at once or evenly over `duration`.

    `at` is a time or a sequence of them, and the dose enters `lag` later. Only the share `fraction`
    of it does. Each may be a number or the name of a parameter, known or unknown.

    fixed_rate: `fraction` shortens the infusion, which keeps the rate amount / duration.
    recorded: it is a dosing record's. If the model has the parameters ALAGn or Fn, where n counts
        the states from 1, they are its lag and its fraction.
    """

    to: str
    amount: Value
    _: KW_ONLY
    at: Any
    duration: Value = 0.0
    lag: Value = 0.0
    fraction: Value = 1.0
    fixed_rate: bool = field(default=False, metadata={"described": "unless default"})
    recorded: bool = field(default=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.to, str):
            raise InputError(
                f'A Dose goes to a state\'s name, as in Dose("gut", 320, at=0), not to {self.to!r}.'
            )
        for name in ("amount", "duration", "lag", "fraction"):
            value = _value(f"A Dose's {name}", getattr(self, name))
            if name != "amount" and not isinstance(value, str) and value < 0:
                raise InputError(f"A Dose's {name} must not be negative, but is {value:g}.")
            object.__setattr__(self, name, value)
        if self.fixed_rate and (isinstance(self.duration, str) or not self.duration):
            raise InputError(
                f"A Dose with fixed_rate needs a positive number as its duration, not "
                f"{self.duration!r}. Give amount / rate."
            )
        object.__setattr__(self, "at", _times("A Dose's at", self.at))

    @property
    def names(self) -> list[str]:
        """The parameters that it reads."""
        values = self.amount, self.duration, self.lag, self.fraction, *self.at
        return [value for value in values if isinstance(value, str)]


@dataclass(frozen=True)
class Event:
    """The state becomes `action(t, x, p)`: at the times `at`, or whenever `when(t, x, p)` rises
    through zero. A time is a number or the name of a parameter.

    from_trigger: the action of a `when` gets a fourth argument, the state from before any event
        that fires along with it.
    """

    action: Callable[..., object]
    _: KW_ONLY
    at: Any = None
    when: Callable[..., Any] | None = None
    from_trigger: bool = field(default=False, metadata={"described": "unless default"})

    def __post_init__(self) -> None:
        if not callable(self.action):
            raise InputError(
                "An Event's action must be a function action(t, x, p) that gives the new state, "
                f"but is {self.action!r}."
            )
        if (self.at is None) == (self.when is None):
            raise InputError("An Event needs either at= (its times) or when= (a condition).")
        if self.from_trigger and self.when is None:
            raise InputError("An Event with from_trigger needs when=. Those with at= act in turn.")
        if self.at is not None:
            object.__setattr__(self, "at", _times("An Event's at", self.at))
        elif not callable(self.when):
            raise InputError(
                "An Event's when must be a function when(t, x, p) that rises through zero, but is "
                f"{self.when!r}. For a time, use at=."
            )

    @property
    def names(self) -> list[str]:
        return [value for value in self.at or () if isinstance(value, str)]

    @property
    def kind(self) -> Hashable:
        """Equal for events that differ only in their times."""
        return _identity(self.action), _identity(self.when), self.from_trigger

    def acted(self, t: "Number", x: "Array", p: dict, seen: "Array | None") -> Any:
        """The new state, given the state `seen` when the event was triggered."""
        return self.action(t, x, p, seen) if self.from_trigger else self.action(t, x, p)


Happening = Dose | Event


def as_events(given: object) -> tuple[Happening, ...]:
    if isinstance(given, Dose | Event):
        return (given,)
    events = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    if not all(isinstance(event, Dose | Event) for event in events):
        raise InputError(f"events must be a list of bf.Dose and bf.Event, but is {given!r}.")
    return events


def distinct_actions(events: Iterable[Happening]) -> list[Event]:
    """One of each kind, without its times."""
    found = {event.kind: event for event in events if isinstance(event, Event)}
    return [e if e.at is None else dataclasses.replace(e, at=()) for e in found.values()]


def _identity(function: Any) -> Hashable:
    """A lambda that is made anew for each experiment is one function, if it holds the same."""
    if not hasattr(function, "__closure__") or hasattr(function, "__self__"):
        return id(function)
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    held += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    values = (repr(v) if isinstance(v, int | float | str) else id(v) for v in held)
    return function.__code__, id(function.__globals__), *values


def _value(option: str, value: Any) -> Value:
    if isinstance(value, str):
        return str(value)
    try:
        if np.ndim(value) == 0 and np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    unknown = type(value).__name__ == "Parameter"
    cure = " Declare the Parameter among the model's, and give its name here." * unknown
    raise InputError(
        f"{option} must be a finite number or the name of a parameter, but is {value!r}.{cure}"
    )


def _times(option: str, given: Any) -> Sequence[Value]:
    single = isinstance(given, str) or not hasattr(given, "__iter__")
    times = [given] if single or getattr(given, "ndim", 1) == 0 else given
    times = times.tolist() if isinstance(times, np.ndarray) else times
    return tuple(t if type(t) is float and math.isfinite(t) else _value(option, t) for t in times)
