"""What happens in an experiment: doses, and actions on the state."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from batchfit.errors import InputError

Value = float | str  # a number, or the name of a parameter
STEADY = "steady"
MOST_CHAINED = 4  # events at one time, each set off by the one before


@dataclass(frozen=True)
class Dose:
    """Adds `amount` to the state `to`, at once or evenly over `duration`.

    `at` is a time or a sequence of them, and the dose enters `lag` later. Only the share `fraction`
    of it does. Each may be a number or the name of a parameter, known or unknown.
    """

    to: str
    amount: Value
    _: KW_ONLY
    at: Any
    duration: Value = 0.0
    lag: Value = 0.0
    fraction: Value = 1.0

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
        object.__setattr__(self, "at", _times("A Dose's at", self.at))

    @property
    def names(self) -> list[str]:
        """The parameters that it reads."""
        values = self.amount, self.duration, self.lag, self.fraction, *self.at
        return [value for value in values if isinstance(value, str)]


@dataclass(frozen=True)
class Event:
    """The state becomes `action(t, x, p)`: at the times `at`, or whenever `when(t, x, p)` rises
    through zero. A time is a number or the name of a parameter."""

    action: Callable[..., Any]
    _: KW_ONLY
    at: Any = None
    when: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.action):
            raise InputError(
                "An Event's action must be a function action(t, x, p) that gives the new state, "
                f"but is {self.action!r}."
            )
        if (self.at is None) == (self.when is None):
            raise InputError("An Event needs either at= (its times) or when= (a condition).")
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
        return _identity(self.action), _identity(self.when)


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
    single = isinstance(given, str) or not hasattr(given, "__iter__") or np.ndim(given) == 0
    single &= not hasattr(given, "__next__") and not isinstance(given, set | frozenset)
    return tuple(_value(option, time) for time in ([given] if single else given))
