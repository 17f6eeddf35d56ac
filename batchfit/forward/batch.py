"""Simulate one experiment for many sets of parameters and first states, as one program."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from batchfit.compiling import compile_function
from batchfit.events import distinct_actions
from batchfit.forward.with_events import Forward
from batchfit.hints import Rows
from batchfit.integrate.adaptive import Method
from batchfit.models.functions import model_key
from batchfit.models.model import Model, Parameters
from batchfit.models.parameter import Parameter, flatten
from batchfit.models.timing import breakpoints_of
from batchfit.problem.events.following import fault_text
from batchfit.problem.measurements import Channels, Series

WIDEST = 256  # runs in one call


class Batch(NamedTuple):
    """By run and row. A run is NaN once it has failed."""

    states: np.ndarray
    read: np.ndarray  # the channels
    faults: list[str | None]


def run_batch(
    model: Model,
    channels: Channels,
    series: Series,
    each: Sequence[Parameters],
    given: np.ndarray,
    tolerance: float,
) -> Batch:
    """Of an ODE or a map. `given` has each run's first states, or NaN for the model's own."""
    numbers = {name: np.array([flatten(p[name]) for p in each]) for name in each[0]}
    events = [*model.events, *series.data.events]
    named = {name for event in events for name in event.names if np.ptp(numbers[name]) > 0}
    moving = {
        name: Parameter(lower=numbers[name].min(), upper=numbers[name].max()) for name in named
    }
    forward, timeless = Forward(model, channels, [series], each[0], moving), copy.copy(model)
    timeless.t0 = None  # which only shapes the grid
    key = model_key(model, distinct_actions(events)).and_fields(timeless)
    key = key.and_fields(forward.events, *channels.values()).and_also("batch", tolerance)
    (grid,), count = forward.grids, len(each)
    size = min(-(-count // 8) * 8, WIDEST)
    given = np.pad(given, ((0, 0), (0, len(forward.events.counters))), constant_values=np.nan)
    arguments = numbers, (given, np.zeros(given.shape)), _stops(forward, numbers, count)

    def by(method: Method, runs: np.ndarray) -> list[np.ndarray]:
        walk, found = jax.vmap(partial(forward.walk, method, tolerance), (None, 0, 0, 0)), []
        for rows in np.resize(runs, (-(-len(runs) // size), size)):
            some = grid.points, *jax.tree.map(lambda a, rows=rows: a[rows], arguments)
            make = partial(compile_function, walk, *some)
            found.append(key.and_also(method).and_shapes(some).recall(make)(*some))
        return [np.concatenate(part)[: len(runs)] for part in zip(*found, strict=True)]

    first, *others = forward.methods()
    states, read, faults = whole = by(first, np.arange(count))
    for method in [] if model.discrete else others:
        if len(left := np.flatnonzero(np.isnan(states).any(axis=(1, 2)) & ~faults.any(axis=1))):
            for old, new in zip(whole, by(method, left), strict=True):
                old[left] = new
    (rows,) = grid.rows
    texts = [fault_text(own, grid.points) for own in faults]
    return Batch(states[:, rows, : len(model.states)], read[:, rows], texts)


def _stops(forward: Forward, numbers: Rows, count: int) -> np.ndarray:
    if forward.model.discrete or not forward.timing.has():
        return np.zeros((count, 0))
    line = forward.series[0].line
    spans = np.tile([line.start, line.start + line.span], (count, 1))
    found = breakpoints_of(forward.model, forward.timing, numbers, spans, p=forward.values)
    each = [np.union1d(own.switches, own.halved) for own in found]
    width = -(-max(map(len, each)) // 16) * 16
    return np.array([np.pad(own, (0, width - len(own)), constant_values=np.inf) for own in each])
