"""Typical sizes and times, read off the data, so that units do not matter."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from batchfit.models.model import Model
from batchfit.models.parameter import Parameter
from batchfit.problem.events.timeline import dosed
from batchfit.problem.measurements import Channels, Series

STEPS_PER_CORRELATION_TIME = 10  # of a grid, by default


class Scales(NamedTuple):
    low: np.ndarray  # by state, the range that its starts come from
    high: np.ndarray
    size: np.ndarray  # by state, its magnitude
    spread: np.ndarray  # by state, its standard deviation
    channel_spread: np.ndarray  # on the observation's scale
    spacing: float  # of the samples, typically
    time: float  # over which the measurements change
    assumed: np.ndarray  # by state, whether nothing but the other states' data tells its size

    def resized(self, size: np.ndarray, model: Model) -> "Scales":
        """With the ranges of the starts stretched in proportion, where they were assumed."""
        ratio = size / self.size
        limits = np.array([model.bounds.get(s, (-np.inf, np.inf)) for s in model.states]).T
        ends = np.array([self.low, self.high]) * np.where(self.assumed, ratio, 1)
        low, high = np.clip(ends, *limits)
        return self._replace(low=low, high=high, size=size, spread=self.spread * ratio)


class RecordScales(Sequence[Scales]):
    """Each record's, measured when it is first read. Single shooting reads hardly any."""

    def __init__(self, model: Model, channels: Channels, records: Sequence) -> None:
        self._count = len(records)
        self._of = functools.cache(lambda k: measure_scales(model, channels, records[k]))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        found = range(self._count)[index]
        return [*map(self._of, found)] if isinstance(found, range) else self._of(found)


def measure_scales(model: Model, channels: Channels, record: Sequence[Series]) -> Scales:
    y = np.concatenate([series.y for series in record])
    present = ~np.isnan(y)
    count = np.maximum(present.sum(axis=0), 1)
    mean = np.where(present, y, 0).sum(axis=0) / count
    channel_spread = np.sqrt(np.sum(np.where(present, y - mean, 0) ** 2, axis=0) / count)
    channel_spread = _positive(channel_spread, np.abs(mean))

    log = np.array([observation.logged for observation in channels.values()])
    natural = np.where(log, np.exp(np.where(log, y, 0)), y)
    lows, highs = np.fmin.reduce(natural), np.fmax.reduce(natural)
    overall = np.fmin.reduce(lows), np.fmax.reduce(highs)
    direct = {o.what: k for k, o in enumerate(channels.values()) if present[:, k].any()}
    low, high, size, spread = np.zeros((4, len(model.states)))
    assumed = np.zeros(len(model.states), bool)
    doses = [dosed(model, series) for series in record if series.timeline]
    for index, state in enumerate(model.states):
        lower, upper = model.bounds.get(state, (-np.inf, np.inf))
        initial: Any = record[0].data.initial.get(state, model.initial.get(state))
        initial = initial.value if isinstance(initial, Parameter) else initial
        magnitude = 0.0 if initial is None or callable(initial) else abs(float(initial))
        if (dose := max((own.get(state, 0.0) for own in doses), default=0.0)) > magnitude:
            initial = magnitude = dose
        channel = direct.get(state)
        if channel is not None:
            span = lows[channel], highs[channel]
        elif state in model.guess or np.isfinite(upper - lower):
            span = model.guess.get(state, (lower, upper))
        else:
            span = (min(0, initial), max(0, initial)) if magnitude else overall
            assumed[index] = not magnitude
        low[index], high[index] = (min(max(end, lower), upper) for end in span)
        size[index] = max(abs(span[0]), abs(span[1]), magnitude)
        linear = channel is not None and not log[channel]
        spread[index] = channel_spread[channel] if linear else (span[1] - span[0]) / 6
    size = _positive(size, size.max())

    steps = np.concatenate([np.diff(series.data.t[series.data.t < np.inf]) for series in record])
    steps = np.sort(steps[steps > 0])
    spacing = steps[len(steps) // 2] if len(steps) else abs(record[0].data.t[0] - (model.t0 or 0))
    spacing = record[0].line.span if doses and not len(steps) else spacing
    longest = max(record, key=lambda series: len(series.y))
    time = (spacing or 1.0) * correlation_lag((longest.y - mean) / channel_spread)
    spread = _positive(spread, size)
    return Scales(low, high, size, spread, channel_spread, spacing or 1.0, time, assumed)


def correlation_lag(y: np.ndarray) -> float:
    """The number of rows over which the autocorrelation, pooled over columns, falls by e.

    It is measured from lag 1, so white noise does not shorten it.
    """
    if len(y) < 4:
        return 1.0
    power = np.abs(np.fft.rfft(np.where(np.isnan(y), 0, y), 2 * len(y), axis=0)) ** 2
    correlation = np.fft.irfft(power.sum(axis=1))[: len(y)]
    if correlation[1] <= 0.05 * correlation[0]:
        return 1.0
    fallen = correlation[1:] < correlation[1] / np.e
    return float(1 + np.argmax(fallen)) if fallen.any() else float(len(y))


def _positive(values: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    return np.where(values > 0, values, np.where(np.asarray(fallback) > 0, fallback, 1.0))
