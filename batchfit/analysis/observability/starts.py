"""The points at which experiments are linearised: their initial states and parameter values."""

from dataclasses import replace
from functools import reduce

import numpy as np

from batchfit.analysis.observability.tangent import Diverged, LinearModel, Record, Tangent
from batchfit.analysis.observability.unknowns import UnknownsLayout, far_from_guess, state_ranges
from batchfit.models.parameter import flatten, unflatten

SHOOTING_STEPS = 15
DRAWS = 20
MOST_ESCAPES = 5


def drawn(
    tangent: Tangent, record: Record, random: np.random.Generator
) -> tuple[Record, LinearModel]:
    """The record from a drawn start whose trajectory lasts, if possible near `guess`."""
    model = record.model
    low, high = state_ranges(model)
    escaped = []
    for _ in range(DRAWS if len(model.initial) < len(model.states) else 1):
        record = replace(record, start=random.uniform(low, high))
        try:
            line = tangent(record)
        except Diverged as error:
            failure = error
            continue
        if not far_from_guess(model, line.x[-1]):
            return record, line
        escaped.append((record, line))
        if len(escaped) == MOST_ESCAPES:
            break
    if not escaped:
        raise failure
    return escaped[0]


def with_start(tangent: Tangent, record: Record) -> Record:
    """If the model starts before the data, a start that leads to the fit's first state."""
    assert record.fitted is not None
    free = np.array([state not in record.model.initial for state in record.model.states])
    if not np.isnan(record.fitted[0]).any() or not free.any():
        return record
    first = record.rows[0]
    inputs = {name: ends[:first] for name, ends in record.inputs.items()}
    trial, least = replace(record, t=record.t[: first + 1], inputs=inputs), np.inf
    for _ in range(SHOOTING_STEPS):
        try:
            line = tangent(trial)
        except Diverged:
            break
        size = np.where(line.peak[-1] > 0, line.peak[-1], 1.0)
        miss = (record.fitted[first] - line.x[-1]) / size
        if np.linalg.norm(miss) < least:
            record, least = replace(record, start=trial.start), float(np.linalg.norm(miss))
        flow = reduce(lambda first, then: then @ first, line.steps[..., : len(free)])
        change = np.linalg.lstsq(flow * free * size / size[:, None], miss, rcond=1e-6)[0]
        trial = replace(trial, start=trial.start + size * change / max(1, np.abs(change).max()))
    return record


def nudged(layout: UnknownsLayout, record: Record, fractions: np.ndarray) -> Record:
    """With each unknown number moved by its fraction, within its bounds."""
    values = dict(record.values)
    for name, declared in record.model.unknowns.items():
        value, (lower, upper) = flatten(values[name]), declared.limits
        size = np.where(value != 0, np.abs(value), np.abs(flatten(declared.value)))
        room = np.where(np.isfinite(upper - lower), upper - lower, np.inf)
        size = np.minimum(np.where(size > 0, size, np.where(room < np.inf, room, 1.0)), room)
        change = size * fractions[np.array(layout.names) == name]
        inside = (value + change >= lower) & (value + change <= upper)
        values[name] = unflatten(values[name], value + np.where(inside, change, -change))
    return replace(record, values=values)
