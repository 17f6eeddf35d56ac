"""The grid of multiple shooting, and the scales of its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from batchfit.data.data import Data
from batchfit.models.model import Model
from batchfit.models.ode import ODE
from batchfit.problem.case import Case, OnGrid
from batchfit.problem.events.tables import with_tables
from batchfit.problem.grid import Points, TimeGrid, knots, lay_out
from batchfit.problem.layout import Layout, Origin, Paths, at_places, lay, node_places
from batchfit.problem.measurements import Series, input_ends
from batchfit.problem.records import Records
from batchfit.problem.switches import Stepping

DENSE = 400  # points in a record, from which a window spans several
LONGEST_STRIDE = 16  # points in one window, for a densely sampled record such as a pendulum's
MOST_SUBSTEPS, STIFF_SUBSTEPS = 8, 2  # between sparse samples, before any refinement
# The pieces of a stiff model's first interval grow as this power, to follow its fast transient.
GRADING, GRADED_PIECES = 4, 8
UNEVEN = 300  # long intervals over short ones, from which the samples span many time scales
MANY_DECADES = 300  # a state's size over its least, from which each node has its own scale
UNSEEN = 30  # and from which the data may say nothing of it
Fineness = list[np.ndarray] | None  # by experiment, the factor on the pieces of each interval


@dataclass(frozen=True)
class Plan:
    """How finely to shoot. Each `round` of refinement makes another."""

    stiff: bool
    may_stiffen: bool
    uneven: bool
    given_substeps: int | None
    lag: float  # samples per correlation time
    weighted: bool  # some of the data have an sd
    fineness: Sequence[Fineness] = field(repr=False)  # by record
    # By record, once a simulation has contradicted it: each node's scale, with its state's sign.
    envelopes: Sequence[Paths | None] = field(repr=False)
    stepping: Stepping = field(default_factory=Stepping)
    notes: Sequence[str] = ()  # for the result
    round: int = 0
    repairs: int = 0  # of those rounds
    rescues: int = 0
    longest: int = LONGEST_STRIDE  # of a window, in points

    def only(self, records: Sequence[int]) -> "Plan":
        fineness, envelopes = ([own[k] for k in records] for own in (self.fineness, self.envelopes))
        return replace(self, fineness=fineness, envelopes=envelopes)  # type: ignore[arg-type]

    @property
    def density(self) -> int:
        """The steps from one sample to the next, before any refinement."""
        explicit = int(np.clip(2 ** np.ceil(np.log2(16 / self.lag)), 1, MOST_SUBSTEPS))
        return self.given_substeps or (STIFF_SUBSTEPS if self.stiff else explicit)

    @property
    def substeps(self) -> int:
        """The search for a threshold of the state is a long formula, so a window has only one."""
        switching = self.stepping.switching
        return 1 if switching and switching.in_state and not self.given_substeps else self.density


def is_ode(model: Model) -> bool:
    return type(model).step is ODE.step


def is_checked(model: Model) -> bool:
    """Whether an independent simulation means what the fit does: a subclass's own step may not."""
    return is_ode(model) or model.discrete


def first_plan(records: Records, stiff: bool | None, substeps: int | None) -> Plan:
    series, ode = records.series[0][0], is_ode(records.model)
    intervals = np.diff(knots(records.model, series))[within_knots(records.model, series)]
    third = len(intervals) // 3
    uneven = third > 1 and np.median(intervals[-third:]) > UNEVEN * np.median(intervals[:third])
    lag = float(np.median([scales.time / scales.spacing for scales in records.scales]))
    implicit = bool(ode and (uneven if stiff is None else stiff))
    implicit |= bool(records.events and records.events.settles)
    fineness = [None] * len(records.series)
    may_stiffen, weighted = ode and stiff is None, any(records.has_sd)
    return Plan(implicit, may_stiffen, bool(uneven), substeps, lag, weighted, fineness, fineness)


def shooting_layout(
    records: Records, plan: Plan, earlier: Sequence[Origin | None] = ()
) -> tuple[Layout, int]:
    """The layout, and the steps from each point. After the first round, `earlier` has each record's
    answer so far, and the links' entry makes up for shorter windows."""
    substeps = plan.substeps
    dense = max(sum(len(series.y) for series in record) for record in records.series) > DENSE
    stride = int(np.clip(plan.lag // 4, 1, plan.longest)) if dense and not plan.stiff else 1
    stride = stride if substeps == plan.density and not records.events else 1
    if records.model.discrete:
        substeps = stride = 1
    scales: list[np.ndarray] = []

    def finish(records: Records, record: int, _: TimeGrid, grid: TimeGrid, case: Case) -> Case:
        at, firmness = node_places(len(grid.y) // stride + 1, stride, grid), np.ones(len(grid.y))
        if (fineness := plan.fineness[record]) is not None:
            intervals = intervals_of(records, record, grid.points)
            for factors, (own, interval) in zip(fineness, intervals, strict=True):
                firmness[own] = np.sqrt(factors[interval])
        scale = size = records.scales[record].size
        if (envelope := plan.envelopes[record]) is not None:
            scale, case["grid"] = _enveloped(envelope, case["grid"], at, size)
        elif (records.log.any() or plan.weighted) and records.background is None:
            scale = _node_scales(records, record, case, at, earlier)
        scales.append(np.broadcast_to(scale, (len(at), len(size))) if scale.ndim > 1 else scale)
        return case | {"links": firmness[::stride] if plan.round else None}

    grids = [_grid(records, plan, record, stride) for record in range(len(records.series))]
    if records.events:
        grids = with_tables(records.model, records.events, records.series, grids)
    layout = lay(records, grids, stride, 1, finish)
    scale = np.stack(np.broadcast_arrays(*scales))
    layout.cases["grid"] = layout.cases["grid"]._replace(scale=scale)
    return layout, substeps


def intervals_of(
    records: Records, record: int, points: Points
) -> list[tuple[np.ndarray, np.ndarray]]:
    """By experiment: the points that take a step, and the interval between knots of each."""
    found = []
    for number, series in enumerate(records.series[record]):
        own = np.flatnonzero((points.experiment == number) & (points.h > 0))
        ends = knots(records.model, series)[1:-1]
        found.append((own, np.searchsorted(ends, points.t[own], side="right")))
    return found


def paths_of(layout: Layout, record: int, values: np.ndarray, stride: int = 1) -> Paths:
    """From values at every `stride`-th point. Of those that pad an experiment, none counts."""
    points = layout.grids[record].points
    at = node_places(len(values), stride, layout.grids[record])
    own = np.append(True, np.diff(points.t[at]) != 0) | (points.first[at] > 0)
    parts = (own & (points.experiment[at] == k) for k in range(layout.space.experiments))
    return [(points.t[at][part], values[part]) for part in parts]


def within_knots(model: Model, series: Series) -> np.ndarray:
    """Which intervals between its knots lie within the experiment, and do not only settle."""
    t, line = knots(model, series)[:-1], series.timeline
    return np.ones(len(t), bool) if line is None else (t >= line.start) & (t < line.last)


def _grid(records: Records, plan: Plan, record: int, stride: int) -> TimeGrid:
    model, experiments, pieces, opening = records.model, records.series[record], [], []
    for number, series in enumerate(experiments):
        intervals, more = np.diff(knots(model, series)), plan.density // plan.substeps
        within = within_knots(model, series)
        intervals = np.where(within, intervals, 0)
        lengths = more * intervals / records.scales[record].spacing
        counts = np.clip(np.round(lengths), 1, more * (2 if plan.uneven else 16))
        counts = np.maximum(counts, plan.stepping.pieces(intervals, plan.substeps))
        opening.append(np.flatnonzero(within)[:1] if plan.stiff else np.zeros(0, int))
        counts[opening[-1]] = np.maximum(counts[opening[-1]], GRADED_PIECES)
        fineness = plan.fineness[record]
        pieces.append(counts * fineness[number] if fineness else counts)
    grid = lay_out(model, experiments, pieces, stride)
    firsts = np.flatnonzero(grid.points.first).tolist()
    for first, series, own, graded in zip(firsts, experiments, pieces, opening, strict=True):
        for k in graded.tolist():
            _grade(model, grid.points, first + int(own[:k].sum()), int(own[k]), series.data)
    return grid


def _grade(model: Model, points: Points, first: int, count: int, data: Data) -> None:
    here, (start, end) = slice(first, first + count), points.t[[first, first + count]]
    elapsed = (end - start) * np.linspace(0, 1, count + 1) ** GRADING
    points.t[here], points.h[here] = start + elapsed[:-1], np.diff(elapsed)
    for name, ends in input_ends(model, data, np.append(points.t[here], end)).items():
        points.inputs[name][here] = ends


def _enveloped(
    envelope: Paths, grid: OnGrid, at: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, OnGrid]:
    """The nodes' scales. Where a state is too small for the data to show, starts begin at those."""
    scale = np.exp(at_places([(t, np.log(np.abs(x))) for t, x in envelope], grid.points, at))
    signed = np.where(at_places(envelope, grid.points, at) < 0, -scale, scale)
    unseen = (scale * UNSEEN < size) & ~(np.abs(grid.measured / signed - 1) < 0.9)
    return scale, grid._replace(measured=np.where(unseen, signed, grid.measured))


def _node_scales(
    records: Records, record: int, case: Case, at: np.ndarray, earlier: Sequence[Origin | None]
) -> np.ndarray:
    """Relative measurements see a state that has shrunk by decades, so its gaps must too."""
    points, y, log, size = case["grid"].points, case["y"], records.log, records.scales[record].size
    resolved = np.where(log, np.exp(np.where(log, y, 0)), case["noise"].unit / case["noise"].weight)
    resolved = np.fmin.reduce(np.where(np.isnan(y), np.nan, resolved), axis=1)
    if not earlier and not np.any(resolved * MANY_DECADES < size.max()):
        return size
    origin = earlier[record] if earlier else None
    path = None if origin is None else at_places(origin.paths, points, at)
    direct = {o.what: k for k, o in enumerate(records.channels.values())}
    scale = np.tile(size, (len(at), 1))
    for index, state in enumerate(records.model.states):
        if state not in direct:
            if path is not None and np.all(path[:, index] >= 0):
                near = np.pad(path[:, index], 1, "edge")  # the largest nearby: it may start from 0
                near = np.maximum(near[1:-1], np.minimum(near[:-2], near[2:]))
                scale[:, index] = np.where(near > 1e-14 * size[index], near, size[index])
            continue
        for number in np.unique(points.experiment):
            known = (points.experiment == number) & ~np.isnan(resolved[:, direct[state]])
            mine = points.experiment[at] == number
            if known.any():
                logs = np.log(resolved[known, direct[state]])
                scale[mine, index] = np.exp(np.interp(points.t[at][mine], points.t[known], logs))
    varying = scale.min(axis=0) * MANY_DECADES < size
    return np.where(varying, np.minimum(scale, size), size) if varying.any() else size
