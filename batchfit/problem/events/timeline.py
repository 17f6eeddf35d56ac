"""Read the timeline of each experiment from the model and the data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from batchfit.data.data import Data
from batchfit.errors import InputError
from batchfit.events import Dose, Event, distinct_actions
from batchfit.models.checks import check_actions
from batchfit.models.counters import with_counters
from batchfit.models.map import Map
from batchfit.models.model import Model, Parameters
from batchfit.models.ode import ODE
from batchfit.models.parameter import Parameter, as_value
from batchfit.problem.events import settling
from batchfit.problem.events.kinds import ACT, RATE, Edges, Events, Stream, Timeline
from batchfit.problem.events.streams import Streams
from batchfit.problem.measurements import Channels, Series


class WithEvents(NamedTuple):
    model: Model  # with a state for each counter
    channels: Channels
    events: Events
    series: list[Series]


def features(model: Model, channels: Channels, experiments: Sequence[Data]) -> list[str]:
    """The names of whatever the experiments have beside the plain equation."""
    found = {
        "events": model.events or any(data.events for data in experiments),
        'initial="steady"': model.steady or any(data.steady for data in experiments),
        "before": any(data.before for data in experiments),
        "a time of inf": any(data.t[-1] == np.inf for data in experiments),
        "algebraic states": model.algebraic,
        "increments=True": any(seen.increments for seen in channels.values()),
    }
    return [name for name, present in found.items() if present]


def with_events(
    model: Model,
    channels: Channels,
    series: Sequence[Series],
    unknowns: Mapping[str, Parameter],
    values: Parameters,
) -> WithEvents:
    """`values` are the model's, which an experiment's constants override."""
    experiments = [one.data for one in series]
    if model.process_noise:
        raise InputError(
            f"process_noise cannot be used with {features(model, channels, experiments)[0]}. "
            "Remove one of them."
        )
    own = [event for data in experiments for event in data.events]
    actions = distinct_actions([*model.events, *own])
    check_actions(model, own)
    _check_kind(model, channels, experiments, unknowns)
    streams, seeds = Streams(model, unknowns, actions), settling.Seeds(model, values)
    timed = [_timed(model, channels, one, streams, seeds, values) for one in series]
    every = {stream for one in timed for stream in one.line.edges}
    events = Events(
        len(model.states),
        tuple(sorted(every, key=lambda stream: tuple(vars(stream).values()))),
        tuple(actions),
        tuple(seen for seen in channels.values() if seen.increments),
        tuple(map(model.states.index, model.algebraic)),
        any(one.line.steady.any() for one in timed),
        any(data.t[-1] == np.inf for data in experiments),
        tuple(sorted({n for data in experiments for n in data.before if n not in model.inputs})),
    )
    wide, channels = with_counters(model, channels)
    wide = wide.with_parameters({})
    wide.initial = settling.algebraic_guesses(model) | wide.initial
    return WithEvents(wide, channels, events, timed)


def _check_kind(
    model: Model, channels: Channels, experiments: Sequence[Data], unknowns: Mapping[str, Parameter]
) -> None:
    if type(model).step is ODE.step:
        return
    named = features(model, channels, experiments)
    if isinstance(model, Map):
        named = [name for name in named if name not in ("events", "increments=True")]
        named += _beyond_maps(
            [*model.events, *(e for d in experiments for e in d.events)], unknowns
        )
    if named:
        kind = "an ODE with a step of its own" if isinstance(model, ODE) else None
        raise InputError(
            f"{named[0][0].upper()}{named[0][1:]} can only be used with an ODE, but the model is "
            f"{kind or f'a {type(model).__name__}'}. Write the effect into the model's function."
        )


def _beyond_maps(events: Sequence, unknowns: Mapping[str, Parameter]) -> Iterator[str]:
    for event in events:
        if isinstance(event, Event) and event.when is not None:
            yield "an Event with when="
        if isinstance(event, Dose) and event.duration:
            yield "a Dose with a duration"
        if any(time in unknowns for time in (*(event.at or ()), getattr(event, "lag", 0))):
            yield "an unknown time of an event"


def _timed(
    model: Model,
    channels: Channels,
    series: Series,
    streams: Streams,
    seeds: settling.Seeds,
    values: Parameters,
) -> Series:
    data = series.data
    model.check_events(f"the events of {data.label}", data.events)
    values = values | {name: as_value(value) for name, value in data.constants.items()}
    events, t = [*model.events, *data.events], data.t[data.t < np.inf]
    first = min(streams.first_time(events, values), *t[:1], np.inf)
    start = model.t0 if model.t0 is not None else first if first < np.inf else 0.0
    if first < start:
        raise InputError(
            f"The model starts at t0 = {start:g}, but {data.label} has an event earlier, at "
            f"{first:g}. Lower t0, or leave the event out."
        )
    edges, last = streams.edges(events, values, t, data.label), max([start, *t[-1:]])
    if len(t) < len(data.t):
        last = max([last, *(own.times[-1] for own in edges.values())])
    span = last - start or 1.0
    step = max(1e-9 * span, 1e-14 * abs(start))
    line = Timeline(
        start - (model.dt if isinstance(model, Map) else step),
        start,
        last,
        edges,
        frozenset(e.kind for e in events if isinstance(e, Event) and e.when is not None),
        _recounts(channels, series, model),
        *seeds.of(data),
    )
    cuts: list[Any] = [[line.opening, start, last], *(_cuts(*pair, line) for pair in edges.items())]
    if last == start and (line.steady.any() or len(t) < len(data.t)):
        span = seeds.span(data)
    if line.steady.any():
        cuts.append(line.opening - span * (settling.TIMES[-1] - settling.TIMES))
    if len(t) < len(data.t):
        cuts.append(last + span * settling.TIMES)
        t = np.where(data.t < np.inf, data.t, cuts[-1][-1])
    series = _without_empty_counts(channels, series, start)
    return series._replace(cuts=np.unique(np.concatenate(cuts)), times=t, timeline=line)


def _cuts(stream: Stream, edges: Edges, line: Timeline) -> np.ndarray:
    """A fixed stream gets a point at each time. A step holds at most one of a moving stream's."""
    times = edges.times
    if stream.offsets:
        low, high = times[0] + edges.reach[0], min(times[-1] + edges.reach[1], line.last)
        if len(times) == 1 or not max(low, line.start) < high:
            return times[:0]
        spacing = np.diff(times).min()
        if np.ptp(edges.reach) < spacing:
            times = times + edges.reach[0]
        else:
            times = np.append(np.arange(max(low, line.start), high, spacing * (1 - 1e-9)), high)
    return times[(times > line.start) & (times < line.last)]


def _recounts(channels: Channels, series: Series, model: Model) -> list[np.ndarray]:
    """An empty cell is a report that went missing, unless its row is there for another column.

    Among evenly spaced reports, it is one if it keeps their spacing.
    """
    data, found = series.data, []
    for index, seen in enumerate(channels.values()):
        if not seen.increments:
            continue
        own = ~np.isnan(series.y[:, index])
        t = np.unique(data.t[own & (data.t < np.inf)])
        steps = np.diff(t) / np.diff(t).min(initial=np.inf)
        if len(t) > 2 and np.allclose(steps, np.round(steps), 0, 1e-6) and np.median(steps) < 1.5:
            turns = (np.minimum(data.t, 1e300) - t[0]) / np.diff(t).min()
            own |= np.abs(turns - np.round(turns)) < 1e-6
        elif not model.inputs:
            own |= np.isnan(series.y).all(axis=1)
        found.append(data.t[own])
    return found


def _without_empty_counts(channels: Channels, series: Series, start: float) -> Series:
    """Nothing has been counted yet at the start."""
    if series.data.t[0] > start or not any(seen.increments for seen in channels.values()):
        return series
    empty = np.outer(series.data.t == start, [seen.increments for seen in channels.values()])
    if (wrong := empty & (np.nan_to_num(series.y) != 0)).any():
        t = np.unique(series.data.t[series.data.t < np.inf])
        earlier = 2 * t[0] - t[1] if len(t) > 1 else t[0] - 1
        raise InputError(
            f'"{list(channels)[wrong.any(axis=0).argmax()]}" counts the growth since the previous '
            f"row, but {series.data.label} has a count at the very start, t = {start:g}. Say when "
            f"the counting began, as in the model's t0={earlier:g}."
        )
    return series._replace(y=np.where(empty, np.nan, series.y))


def dosed(model: Model, series: Series) -> dict[str, float]:
    """By state, the size of the doses that it gets."""
    sizes: dict[str, float] = {}
    for stream, edges in series.line.edges.items() if series.timeline else ():
        if stream.effect != ACT and (stream.effect != RATE or stream.rank == 0):
            size = float(np.abs(edges.weights).max())
            for name in stream.factors:
                size *= abs(float(model.unknowns[name].value))
            if stream.effect == RATE and not stream.divisor:
                size *= min(_first_end(series.line, stream) - edges.times[0], series.line.span)
            state = model.states[stream.target]
            sizes[state] = max(size, sizes.get(state, 0.0))
    return sizes


def _first_end(line: Timeline, starts: Stream) -> float:
    """When the first of a stream's infusions ends, if none is shortened."""
    plain = replace(starts, rank=1)
    return min(
        edges.times[0] + edges.length * bool(stream.shortened)
        for stream, edges in line.edges.items()
        if stream == plain
        or stream.shortened
        and replace(stream, offsets=stream.offsets[:-1], shortened=0) == plain
    )
