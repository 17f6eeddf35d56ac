"""The grid of a delay equation: equal steps, with nodes for the history before each experiment.

Equal steps put the delayed state at the same place in every window. Measurements need not lie on
the nodes. If any do not, each node is followed by `stride - 1` points that hold the measurements
read from it and the next three.
"""

from collections.abc import Sequence

import jax
import numpy as np

from batchfit.errors import InputError
from batchfit.models.model import Model
from batchfit.objectives.grid import MOST_POINTS, Grid, Points, knots, padded
from batchfit.objectives.measurements import Series, input_ends

ON_NODE = 1e-6  # of a step
LEAST_STEPS = 3  # a cubic needs four nodes


def _places(model: Model, series: Series, h: float) -> tuple[np.ndarray, int]:
    """Each of the data's distinct times in steps from the start, and the number of steps."""
    places = (np.unique(series.data.t) - knots(model, series)[0]) / h
    return places, max(LEAST_STEPS, int(np.ceil(places[-1] - ON_NODE)))


def _readers(places: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The first of the four nodes that each place is read from, and the place's rank there."""
    node = np.clip(np.floor(places) - 1, 0, steps - 3).astype(int)
    return node, np.arange(len(node)) - np.searchsorted(node, node)


def needed_stride(model: Model, record: Sequence[Series], h: float) -> tuple[bool, int]:
    """Whether any measurement lies between nodes, and the stride that holds them if so."""
    layouts = [_places(model, series, h) for series in record]
    between = any(np.abs(places - np.round(places)).max() > ON_NODE for places, _ in layouts)
    return between, 2 + max(int(_readers(*layout)[1].max()) for layout in layouts)


def lay_out_delayed(
    model: Model, record: Sequence[Series], h: float, lead: int, stride: int
) -> Grid:
    """With `lead` nodes of history before each experiment."""
    total = stride * sum(lead + _places(model, series, h)[1] for series in record)
    if total > MOST_POINTS:
        raise InputError(
            f"The model's grid would have {total:.3g} points, and the limit is {MOST_POINTS:,}. "
            "Check the time column for a stray value, or split the record at its long gaps."
        )
    grids = [_one_experiment(model, s, h, lead, stride, k) for k, s in enumerate(record)]
    replicates = max(grid.y.shape[1] for grid in grids)
    starts = np.cumsum([0, *(len(grid.y) for grid in grids)])
    arrays = [padded(grid, len(grid.y), replicates)[:3] for grid in grids]
    points, y, sd = jax.tree.map(lambda *parts: np.concatenate(parts), *arrays)
    return Grid(points, y, sd, [g.rows[0] + s for g, s in zip(grids, starts, strict=False)])


def _one_experiment(
    model: Model, series: Series, h: float, lead: int, stride: int, experiment: int
) -> Grid:
    places, steps = _places(model, series, h)
    index = np.arange(-lead, steps + 1)
    times = knots(model, series)[0] + h * index
    distinct, row_of = np.unique(series.data.t, return_inverse=True)
    t = np.repeat(times, stride)
    if stride == 1:
        point = lead + np.round(places).astype(int)
    else:
        node, rank = _readers(places, steps)
        point = (lead + node) * stride + 1 + rank
        t[point] = distinct
    lengths, first = np.zeros((2, len(t)))
    lengths[::stride], first[::stride] = h * ((index >= 0) & (index < steps)), index == 0

    inputs = input_ends(model, series.data, np.append(times, times[-1]) + ON_NODE * h / 1e3)
    inputs = {name: np.repeat(ends, stride, axis=0) for name, ends in inputs.items()}
    if stride > 1:
        for name, ends in input_ends(model, series.data, np.append(distinct, t[-1])).items():
            inputs[name][point] = ends[:, :1]

    rows = point[row_of]
    replicate = np.arange(len(rows)) - np.searchsorted(rows, rows)
    y, sd = np.full((2, len(t), replicate.max() + 1, series.y.shape[1]), np.nan)
    y[rows, replicate], sd[rows, replicate] = series.y, series.sd
    return Grid(
        Points(t, lengths, first, np.full(len(t), float(experiment)), inputs), y, sd, [rows]
    )
