"""Sort an experiment's doses and timed events into streams."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TypeGuard

import numpy as np

from batchfit.errors import InputError
from batchfit.events import Dose, Event, Happening, Value
from batchfit.models.model import Model, Parameters
from batchfit.models.parameter import Parameter
from batchfit.problem.events.kinds import ACT, ADD, RATE, Edges, Stream

SAME_TIME = 16 * np.finfo(float).eps  # an event this near a sample is at its time


class Streams:
    """`unknowns` may move a stream. Any other name stands for its value in an experiment."""

    def __init__(
        self, model: Model, unknowns: Mapping[str, Parameter], actions: Sequence[Event]
    ) -> None:
        self.model, self.unknowns = model, unknowns
        self.places: dict[Hashable, int] = {event.kind: k for k, event in enumerate(actions)}

    def edges(
        self, events: Sequence[Happening], values: Parameters, t: np.ndarray, label: str
    ) -> dict[Stream, Edges]:
        """`t` are the finite times of the samples."""
        found: dict[Stream, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
        rank, lengths = 0, [*dict.fromkeys(float(e.duration) for e in events if self._shortened(e))]
        for event in events:
            for stream, times, weight in self._entries(event, rank, lengths, values, label):
                found[stream][0].extend(times)
                found[stream][1].extend([weight] * len(times))
            rank += isinstance(event, Event) and event.at is not None
        return {
            stream: self._merged(stream, *own, t, [1.0, *lengths][stream.shortened])
            for stream, own in found.items()
        }

    def _shortened(self, event: Happening) -> TypeGuard[Dose]:
        """Whether it is an infusion whose end moves with an unknown fraction."""
        return isinstance(event, Dose) and event.fixed_rate and event.fraction in self.unknowns

    def first_time(self, events: Sequence[Happening], values: Parameters) -> float:
        """Of those that are known, before any lag."""
        times = (at for event in events for at in event.at or () if at not in self.unknowns)
        return min(
            (float(values[at]) if isinstance(at, str) else at for at in times), default=np.inf
        )

    def _entries(
        self, event: Happening, rank: int, lengths: list[float], values: Parameters, label: str
    ) -> Iterator[tuple[Stream, list[float], float]]:
        def split(value: Value, neutral: float = 0.0) -> tuple[tuple[str, ...], float]:
            if not isinstance(value, str):
                return (), value
            return ((value,), neutral) if value in self.unknowns else ((), float(values[value]))

        by_names: dict[tuple[str, ...], list[float]] = defaultdict(list)
        for at in event.at or ():
            names, time = split(at)
            by_names[names].append(time)
        if not isinstance(event, Dose):
            for names, times in by_names.items():
                yield Stream(2 * rank + 1, ACT, self.places[event.kind], names), times, 1.0
            return
        (lags, lag), (durations, duration) = split(event.lag), split(event.duration)
        (amounts, amount), (shares, share) = split(event.amount, 1.0), split(event.fraction, 1.0)
        self._check(
            event, {"lag": lag, "duration": duration, "fraction": share * event.fixed_rate}, label
        )
        state, weight = self.model.states.index(event.to), amount * share / (duration or 1.0)
        infused, shortened, ends = bool(durations or duration), 0, durations
        if event.fixed_rate:
            shortened = lengths.index(duration) + 1 if shares else 0
            weight, duration = amount / duration, 0.0 if shares else duration * share
            ends, shares = shares, ()
        for names, times in by_names.items():
            parts = names + lags, amounts + shares, "".join(durations)
            begun = [time + lag for time in times]
            if not infused:
                yield Stream(2 * rank, ADD, state, *parts), begun, weight
                continue
            yield Stream(0, RATE, state, *parts), begun, weight
            # Apart from the starts, so that a step may hold one of each.
            ending = Stream(1, RATE, state, parts[0] + ends, *parts[1:], shortened)
            yield ending, [time + duration for time in begun], -weight

    def _check(self, dose: Dose, known: Mapping[str, float], label: str) -> None:
        for option, value in known.items():
            if value < 0:
                raise InputError(
                    f"In {label}, the {option} of a Dose to {dose.to} is {getattr(dose, option)} = "
                    f"{value:g}, but must not be negative."
                )

    def _merged(
        self, stream: Stream, times: list, weights: list, t: np.ndarray, length: float
    ) -> Edges:
        at, reach = np.array(times), np.zeros(2)
        if len(t) and not stream.offsets:
            near = t[np.minimum(np.searchsorted(t, at - SAME_TIME * np.abs(at)), len(t) - 1)]
            at = np.where(np.abs(near - at) <= SAME_TIME * np.abs(at), near, at)
        for left, name in enumerate(reversed(stream.offsets)):
            parameter = self.unknowns[name]
            lower, upper = (float(end[0]) for end in parameter.limits)
            ends = np.array([max(lower, 0.0 if parameter.log else lower), upper])
            reach += ends * (1.0 if left else length)
        at, place = np.unique(at, return_inverse=True)
        return Edges(at, np.bincount(place, weights), (reach[0], reach[1]), length)
