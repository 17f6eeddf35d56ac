"""What decides the compiled program, and what each experiment fills it with."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from batchfit.events import Event
from batchfit.models.observation import Observation

ADD, RATE, ACT = "add", "rate", "act"
JUST_BEFORE = (
    1 - 1e-9
)  # the share of a step at which the state is read before the events at its end


@dataclass(frozen=True)
class Stream:
    """Timed changes of one kind: to a state, to its rate of infusion, or by an action.

    Each has a time and a weight of its own. They share the parameters that add to the time, those
    that multiply the weight, and the one that divides it.
    """

    rank: int  # of those at one time, the lower acts first
    effect: str
    target: int  # a state, or one of `Events.actions`
    offsets: tuple[str, ...] = ()  # unknowns, so the stream *moves*
    factors: tuple[str, ...] = ()
    divisor: str = ""
    # Above 0, it ends infusions of one full length, which its last offset, a fraction, multiplies.
    # An experiment numbers its lengths from 1.
    shortened: int = 0


@dataclass(frozen=True, eq=False)
class Events:
    size: int  # the user's states, which the counters follow
    streams: tuple[Stream, ...]
    actions: tuple[Event, ...]
    counters: tuple[Observation, ...]  # what each one counts the growth of
    algebraic: tuple[int, ...]
    steady: bool  # some experiment settles before it starts
    endless: bool  # or after it ends
    before: tuple[str, ...]  # the parameters that may differ meanwhile

    @property
    def moving(self) -> list[int]:
        return [k for k, stream in enumerate(self.streams) if stream.offsets]

    @property
    def triggers(self) -> list[int]:
        return [k for k, event in enumerate(self.actions) if event.when is not None]

    @property
    def settles(self) -> bool:
        return self.steady or self.endless

    @property
    def shifts(self) -> bool:
        """Whether a jump of the state can pass from one step to another as the unknowns change."""
        return bool(self.triggers) or any(self.streams[k].effect != RATE for k in self.moving)


class Edges(NamedTuple):
    """One stream in one experiment."""

    times: np.ndarray  # rising
    weights: np.ndarray
    reach: tuple[float, float]  # the least and the most that its offsets add
    length: float = 1.0  # see `Stream.shortened`


class Timeline(NamedTuple):
    """One experiment. Its first point comes just before `start`, and after any settling."""

    opening: float
    start: float
    last: float  # from which it only settles
    edges: dict[Stream, Edges]
    triggers: frozenset[Hashable]  # their kinds
    recounts: list[np.ndarray]  # by counter, the times at which it starts again
    steady: np.ndarray  # by state
    seeds: np.ndarray  # by state, what it settles from if nothing gives a value

    @property
    def span(self) -> float:
        return self.last - self.start or 1.0
