"""The events laid on a grid: for each point, what happens on the step that follows it.

| entry | holds |
| clock, length | the time that the model sees at the point, and how long it then runs |
| since, until | the times of the events that belong to the step |
| streams | for each: the weights and times of those that may fall in the step, and the sum of |
| | those that surely came earlier; the full length of infusions that a fraction shortens |
| triggers, recount | which events are armed, and which counters start again |
| apart, settling, settled | the step only settles; before the start; and for the last time |
| before | the constants meanwhile, or NaN |
| declared, given, fresh | by state: a value replaces the node; its number; no step leads to it |
| dropped | `fresh` of the next point |
| jolt, arriving | whether algebraic states may jump at the step's end, and the inputs there |
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from batchfit.errors import InputError, listed
from batchfit.models.model import Model
from batchfit.models.parameter import as_value, flatten
from batchfit.problem.events.kinds import RATE, Edges, Events, Stream
from batchfit.problem.grid import Points, TimeGrid
from batchfit.problem.measurements import Series

NEVER = 1e300
MOST_CANDIDATES = 5_000_000  # in an experiment: its steps, times the events that may fall in one


def with_tables(
    model: Model, events: Events, records: Sequence[Sequence[Series]], grids: Sequence[TimeGrid]
) -> list[TimeGrid]:
    """Each record's grid, whose points then have their `events`."""
    parts = [
        [_one(model, events, series, grid.points, k) for k, series in enumerate(record)]
        for record, grid in zip(records, grids, strict=True)
    ]
    every = [table for record in parts for table in record]
    for k in events.moving:
        width = max(table["streams"][k]["times"].shape[1] for table in every)
        for table in every:
            own = table["streams"][k]
            if more := width - own["times"].shape[1]:
                own["times"] = np.pad(own["times"], ((0, 0), (0, more)), constant_values=NEVER)
                own["weights"] = np.pad(own["weights"], ((0, 0), (0, more)))
    return [
        grid._replace(points=grid.points._replace(events=_joined(record)))
        for grid, record in zip(grids, parts, strict=True)
    ]


def within_experiment(points: Points) -> np.ndarray:
    """The points whose step lies between an experiment's start and its last finite time."""
    if points.events is None:
        return points.h > 0
    return (points.events["length"] > 0) & (points.events.get("apart", 0) == 0)


def _joined(tables: Sequence[object]) -> Any:
    return tables[0] if len(tables) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *tables)


def _one(model: Model, events: Events, series: Series, points: Points, number: int) -> dict:
    own, line = points.experiment == number, series.line
    t, h = points.t[own], points.h[own]
    end = np.append(t[1:], t[-1])
    early, settling = t < line.start, t < line.opening
    since = np.where(early, -NEVER, t)
    until = np.where(settling, -NEVER, end)
    table: dict[str, Any] = {"clock": np.maximum(t, line.start), "since": since, "until": until}
    table["length"] = np.where(early & ~settling, 0.0, h)
    table["streams"] = [
        _stream(stream, line.edges.get(stream), since, until) for stream in events.streams
    ]
    if events.triggers:
        present = [events.actions[k].kind in line.triggers for k in events.triggers]
        table["triggers"] = 1.0 * np.outer(np.ones(len(t)), present)
    if events.counters:
        again = [np.isin(t, times) | (t <= line.start) for times in line.recounts]
        table["recount"] = 1.0 * np.column_stack(again)
    if events.settles:
        late = (t >= line.last) & (h > 0)
        table["apart"] = 1.0 * (settling | late)
        table["settled"] = 1.0 * ((settling & (end == line.opening)) | (late & (end == t[-1])))
    if events.steady:
        table |= _steady(model, events, series, t)
        for name in series.data.before.keys() & points.inputs.keys():
            points.inputs[name][np.flatnonzero(own)[settling]] = series.data.before[name]
    if events.algebraic:
        inputs = {name: ends[own] for name, ends in points.inputs.items()}
        table["arriving"] = {name: np.append(u[1:, 0], u[-1, 1]) for name, u in inputs.items()}
        jumps = [u[:, 1] != table["arriving"][name] for name, u in inputs.items()]
        cut = np.isin(end, series.cuts) & (end <= line.last) & ~settling
        table["jolt"] = 1.0 * np.any([cut, t == t[0], *jumps], axis=0)
    return table


def _stream(stream: Stream, edges: Edges | None, since: np.ndarray, until: np.ndarray) -> dict:
    times, weights, (least, most), length = edges or Edges(np.zeros(0), np.zeros(0), (0.0, 0.0))
    total = np.append(0, np.cumsum(weights))
    if not stream.offsets:
        earlier, later = (np.searchsorted(times, t, side="right") for t in (since, until))
        if stream.effect == RATE:
            return {"earlier": total[earlier]}
        return {"weights": np.where(later > earlier, np.append(0, weights)[later], 0)}
    first = np.searchsorted(np.maximum(times + most, -NEVER / 2), since)
    stop = np.searchsorted(np.maximum(times + least, -NEVER / 2), until)
    if (width := max(1, (stop - first).max())) * len(since) > MOST_CANDIDATES:
        raise InputError(
            f"With {listed(stream.offsets)} unknown, any of {width:,} events may fall in one of "
            f"{len(since):,} steps, and the limit for their product is {MOST_CANDIDATES:,}. "
            "Narrow those parameters' bounds, to within the time between two events."
        )
    places = first[:, None] + np.arange(width)
    places = np.where(places < stop[:, None], places, -1)
    table = {"times": np.append(times, NEVER)[places], "weights": np.append(weights, 0)[places]}
    if stream.shortened:
        table["length"] = np.full(len(since), length)
    return table | {"earlier": total[first]} if stream.effect == RATE else table


def _steady(model: Model, events: Events, series: Series, t: np.ndarray) -> dict:
    line, data, counters = series.line, series.data, len(events.counters)
    steady = np.pad(line.steady, (0, counters))
    seeds = np.pad(line.seeds, (0, counters), constant_values=np.nan)
    given = np.array([float(data.initial.get(state, np.nan)) for state in model.states])
    known = ~np.isnan(given) | [state in model.initial for state in model.states]
    opening = (t == line.opening)[:, None] & ~steady
    first = (t == t[0])[:, None] & np.full(len(steady), steady.any())
    before = {}
    for name in events.before:
        size = flatten(model.values()[name]).size
        value = flatten(as_value(data.before[name])) if name in data.before else np.nan
        before[name] = np.where((t < line.opening)[:, None], value, np.full(size, np.nan))
    return {
        "settling": 1.0 * (t < line.opening),
        "before": before,
        "declared": 1.0 * (first | (opening & known)),
        "given": np.where(first & np.isnan(given), seeds, given),
        "fresh": 1.0 * opening,
        "dropped": 1.0 * np.pad(opening[1:], ((0, 1), (0, 0))),
    }
