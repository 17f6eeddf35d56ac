"""The structure and the grid of records that are simulated from their parameters alone.

The grid has only the points that must be: samples, events and switches. Each experiment is
padded to the same number of them, and is one leg of the walk.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from batchfit.collector import no_collection
from batchfit.integrate.embedded.factors import Elimination, Whole, listed, sparing_order
from batchfit.linalg.program import jacobian_pattern
from batchfit.links.multiple_shooting.grid import within_knots
from batchfit.models.parameter import flatten, unflatten
from batchfit.problem.events.tables import with_tables
from batchfit.problem.grid import TimeGrid, knots, lay_out, replicate_of
from batchfit.problem.layout import Layout, lay
from batchfit.problem.measurements import Series
from batchfit.problem.records import Records
from batchfit.problem.serial import before, is_serial
from batchfit.problem.switches import Stepping, timing

SPARSE = 0.25  # the share of points x replicates x channels up to which measurements are listed
MOST_WHOLE = 64  # states, up to which a step's matrix is kept whole
MOST_LISTED, MOST_LEVELS = (
    12_000,
    100,
)  # in the factors of a larger one, or it takes too long to compile


class Structure(NamedTuple):
    elimination: Elimination | None  # none for explicit steps
    entries: int  # in the factors of a whole matrix


def structure_of(records: Records) -> Structure | None:
    """The sparsity of an implicit step of the ODE, or None if its function has no tape."""
    model, size = records.model, len(records.model.states)
    values = model.values() | dict.fromkeys(model.inputs, np.ones(()))

    def field(x: jax.Array, t: jax.Array, numbers: dict) -> jax.Array:
        return model.field(t, x, {name: unflatten(values[name], numbers[name]) for name in values})

    def find() -> Structure | None:
        numbers = {name: flatten(value) for name, value in values.items()}
        pattern = jacobian_pattern(field, np.zeros(size), np.float64(0), numbers)
        if size <= MOST_WHOLE:
            if pattern is None:
                return None
            order, entries = sparing_order(pattern)
            return Structure(Whole(order), entries)
        if pattern is None or timing(records).thresholds:  # sliding couples further states
            return Structure(None, 0)
        return Structure(listed(pattern, MOST_LISTED, MOST_LEVELS), 0)

    return records.functions.and_also("structure", size).recall(find)


def open_state(records: Records) -> str | None:
    """A state whose first value, in some experiment, is neither declared nor steady."""
    every, states = [one for record in records.series for one in record], records.model.states
    undeclared = [k for k, state in enumerate(states) if state not in records.model.initial]
    return next((states[k] for one in every for k in undeclared if is_open(records, one, k)), None)


def is_open(records: Records, series: Series, place: int) -> bool:
    state = records.model.states[place]
    declared = state in records.model.initial or state in series.data.initial
    return not declared and not (series.timeline and series.line.steady[place])


@no_collection()
def simulation_layout(records: Records, stepping: Stepping, alike: bool) -> Layout:
    """`alike`: no experiment has slots of its own."""
    model, switching = records.model, stepping.switching
    seeks = bool(switching and switching.pieces > 1 or records.events and records.events.triggers)

    uncut = not seeks and stepping.longest == np.inf

    def pieces(series: Series, record: int) -> np.ndarray:
        """A step has room for only a few switches, so it is no longer than those of shooting."""
        intervals = np.diff(knots(model, series))
        if uncut:
            return np.ones(len(intervals))
        intervals = np.where(within_knots(model, series), intervals, 0)
        counts = np.clip(
            np.round(intervals / records.scales[record].spacing), 1, 16 if seeks else 1
        )
        return np.maximum(counts, stepping.pieces(intervals, 1))

    def times(record: Sequence[Series]) -> tuple:
        return tuple((one.t.tobytes(), one.cuts.tobytes()) for one in record)

    # Records at the same times share their points.
    every, first = records.series, dict[tuple, int]()
    shares = uncut and not model.inputs
    like = [first.setdefault(times(own), k) if shares else k for k, own in enumerate(every)]
    counts = {k: [pieces(one, k) for one in every[k]] for k in dict.fromkeys(like)}
    length = 1 + int(max(own.sum() for record in counts.values() for own in record))
    laid = {k: lay_out(model, every[k], own, length) for k, own in counts.items()}
    places = {k: [(rows, replicate_of(rows)) for rows in grid.rows] for k, grid in laid.items()}
    grids = [_remeasured(laid[k], places[k], own) for k, own in zip(like, every, strict=True)]
    if records.events:
        grids = with_tables(model, records.events, records.series, grids)
    layout = lay(records, grids, 1, 0, None)
    if is_serial(records.channels):
        layout.cases["links"] = np.stack([*map(_listed_serially, layout.grids)])
    else:
        layout.cases["links"] = _listed(layout) if alike else None
    return layout


def _remeasured(grid: TimeGrid, places: list[tuple], record: Sequence[Series]) -> TimeGrid:
    y, sd = grid.y.copy(), grid.sd.copy()
    for place, series in zip(places, record, strict=True):
        y[place], sd[place] = series.y, series.sd
    return TimeGrid(grid.points, y, sd, grid.rows)


def _listed(layout: Layout) -> np.ndarray | None:
    """By record, the point, replicate and channel of each measurement; or None, if they are dense.

    Places without a measurement pad the list.
    """
    y, space = layout.cases["y"], layout.space
    missing = np.isnan(y).reshape(len(y), -1)
    most = missing.shape[1] - missing.sum(axis=1).min()
    apart = layout.correlation is None and all(space.copies(name) == 1 for name in space.slices)
    if most > SPARSE * missing.shape[1] or not apart:
        return None
    order = np.argsort(missing, axis=1, kind="stable")[:, :most]
    return np.stack(np.unravel_index(order, y.shape[1:]), axis=-1).astype(float)


def _listed_serially(grid: TimeGrid) -> np.ndarray:
    """Every place, and then the point, the replicate and the lag of the measurement before."""
    point, replicate, channel = np.indices(grid.y.shape).reshape(3, -1)
    previous, lag = (
        own[point, channel] for own in before(grid.points.t, grid.points.experiment, grid.y)
    )
    its = np.argmax(grid.y == grid.y, axis=1)[previous, channel]
    return np.column_stack([point, replicate, channel, previous, its, lag])
