"""The model's time grid: the data's times, with more points where they lie far apart.

A record's experiments follow one another on one grid. A step of length zero separates them, and
also pads a record to the length of the others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from batchfit.errors import InputError
from batchfit.hints import Tree
from batchfit.models.map import Map
from batchfit.models.model import Model
from batchfit.problem.measurements import Series, input_ends

MOST_POINTS = 10_000_000


class Points(NamedTuple):
    """Arrays with one row for each point of the grid."""

    t: Any
    h: Any  # the step to the next point
    first: Any  # 1 at an experiment's first point
    experiment: Any
    inputs: dict[str, Any]  # at the start and the end of the step
    events: Any = None  # see `events.tables`


class TimeGrid(NamedTuple):
    points: Points
    y: np.ndarray  # points x replicates x channels; NaN where nothing is measured
    sd: np.ndarray
    rows: list[np.ndarray]  # for each experiment, the point of each row of its data


def knots(model: Model, series: Series) -> np.ndarray:
    """The times that the grid must have."""
    t = series.t
    t = t if model.t0 is None else np.concatenate([[model.t0], t])
    t = t[np.concatenate([[True], t[1:] > t[:-1]])]
    return np.union1d(t, series.cuts) if len(series.cuts) else t


def lay_out(
    model: Model, record: Sequence[Series], pieces: Sequence[np.ndarray], multiple: int = 1
) -> TimeGrid:
    """Cut each interval between knots into its number of `pieces`.

    Each experiment is padded to a `multiple` of points. A map's pieces are its iterations.
    """
    if isinstance(model, Map):
        pieces = [model.iterations(knots(model, series), series.data.label) for series in record]
    check_points(sum(float(np.sum(counts, dtype=float)) for counts in pieces))
    grids = []
    for experiment, (series, counts) in enumerate(zip(record, pieces, strict=True)):
        grid = _one_experiment(model, series, counts, experiment)
        grids.append(padded(grid, -(-len(grid.y) // multiple) * multiple, grid.y.shape[1]))
    return joined(grids)


def check_points(total: float) -> None:
    if total > MOST_POINTS:
        raise InputError(
            f"The model's grid would have {total:.3g} points, and the limit is {MOST_POINTS:,}. "
            "Check the time column for a stray value, or split the record at its long gaps."
        )


def joined(grids: Sequence[TimeGrid]) -> TimeGrid:
    """The grids of a record's experiments, one after another."""
    if len(grids) == 1:
        return grids[0]
    replicates = max(grid.y.shape[1] for grid in grids)
    starts = np.cumsum([0, *(len(grid.y) for grid in grids)])
    arrays = [padded(grid, len(grid.y), replicates)[:3] for grid in grids]
    points, y, sd = jax.tree.map(lambda *parts: np.concatenate(parts), *arrays)
    return TimeGrid(points, y, sd, [g.rows[0] + s for g, s in zip(grids, starts, strict=False)])


def _one_experiment(model: Model, series: Series, counts: np.ndarray, experiment: int) -> TimeGrid:
    times = knots(model, series)
    counts = np.append(counts, 1).astype(int)
    starts = np.cumsum(counts) - counts
    h = np.repeat(np.append(times[1:] - times[:-1], 0.0) / counts, counts)
    index = np.arange(len(h))
    t = np.repeat(times, counts) + (index - np.repeat(starts, counts)) * h
    inputs = input_ends(model, series.data, np.append(t, t[-1])) if model.inputs else {}
    points = Points(t, h, (index == 0) * 1.0, np.full(len(t), float(experiment)), inputs)

    return with_measurements(points, series, starts[np.searchsorted(times, series.t)])


def with_measurements(points: Points, series: Series, rows: np.ndarray) -> TimeGrid:
    """`rows` has the point of each row of the data."""
    replicate = replicate_of(rows)
    y, sd = np.full((2, len(points.t), replicate.max() + 1, series.y.shape[1]), np.nan)
    y[rows, replicate], sd[rows, replicate] = series.y, series.sd
    return TimeGrid(points, y, sd, [rows])


def replicate_of(rows: np.ndarray) -> np.ndarray:
    """Which of the measurements at its point each row is."""
    return np.arange(len(rows)) - np.searchsorted(rows, rows)


def padded(grid: TimeGrid, length: int, replicates: int) -> TimeGrid:
    """With the last point repeated, and no further measurements."""
    if grid.y.shape[:2] == (length, replicates):
        return grid
    index = np.minimum(np.arange(length), len(grid.y) - 1)
    points = jax.tree.map(lambda column: column[index], grid.points)
    points.first[len(grid.y) :] = 0
    y, sd = np.full((2, length, replicates, grid.y.shape[2]), np.nan)
    present = np.s_[: len(grid.y), : grid.y.shape[1]]
    y[present], sd[present] = grid.y, grid.sd
    return TimeGrid(points, y, sd, grid.rows)


def rows_of(tree: Tree, start: int, count: int) -> Tree:
    """Some consecutive rows of each array in a pytree."""
    return jax.tree.map(lambda column: column[start : start + count], tree)
