"""The grid of a delay equation: equal steps, with nodes for the history before each experiment.

Equal steps put the delayed state at the same place in every window. Measurements need not lie on
the nodes. If any do not, each node is followed by `stride - 1` points that hold the measurements
read from it and the next three.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import evaluate
from batchfit.errors import InputError
from batchfit.hints import Number, Rows, Values
from batchfit.models.dde import DDE
from batchfit.models.model import Model, Range
from batchfit.models.parameter import as_value
from batchfit.problem.case import Case
from batchfit.problem.grid import Points, TimeGrid, check_points, joined, knots, with_measurements
from batchfit.problem.layout import Finish, Layout, lay
from batchfit.problem.measurements import Series, input_ends
from batchfit.problem.noise import from_differences
from batchfit.problem.records import Records
from batchfit.problem.scales import STEPS_PER_CORRELATION_TIME, Scales
from batchfit.problem.switches import trial_values

WIDEST_BAND = 1500  # unknowns in a window
HISTORY_SPREAD = 3.0  # in units of the data's
ON_NODE = 1e-6  # of a step
LEAST_STEPS = 3  # a cubic needs four nodes


def cubic_weights(s: Array) -> list:
    """Of the nodes at 0, 1, 2 and 3, for the value at `s`."""
    a, b, c = s - 1, s - 2, s - 3
    return [a * b * c / -6, s * b * c / 2, s * a * c / -2, s * a * b / 6]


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


def _lay_out(model: Model, record: Sequence[Series], h: float, lead: int, stride: int) -> TimeGrid:
    """With `lead` nodes of history before each experiment."""
    check_points(stride * sum(lead + _places(model, series, h)[1] for series in record))
    return joined([_one_experiment(model, s, h, lead, stride, k) for k, s in enumerate(record)])


def _one_experiment(
    model: Model, series: Series, h: float, lead: int, stride: int, experiment: int
) -> TimeGrid:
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

    points = Points(t, lengths, first, np.full(len(t), float(experiment)), inputs)
    return with_measurements(points, series, point[row_of])


def delay_labels(model: Model) -> list[str]:
    return [f"delay {k}" if callable(own) else own for k, own in enumerate(model.delays)]


def lags_along(records: Records, record: int, t: Values, states: Values, natural: Values) -> Rows:
    """The longest that each varying delay is at these times and states, under these parameters."""
    model, space = records.model, records.space
    functions, found = model.further_functions(), []
    values = [model.values(space.named(own)) for own in natural]
    for data in records.data(record):
        now = {name: u[:, 0] for name, u in input_ends(model, data, np.append(t, t[-1])).items()}
        given = {name: as_value(value) for name, value in data.constants.items()}
        found += [(own | given, now) for own in values]

    def lags(t: Array, x: Array, p: dict, now: dict) -> dict:
        return {name: jnp.reshape(g(t, x, p | now), ()) for name, g in functions.items()}

    every = jax.vmap(jax.vmap(lags, (0, 0, None, 0)), (None, None, 0, 0))
    each = evaluate(every, t, states, *jax.tree.map(lambda *rows: np.array(rows, float), *found))
    return {name: np.fmax.reduce(own, axis=None, initial=0) for name, own in each.items()}


def _varying_range(records: Records, name: str) -> Range:
    """As far as trial parameters and states take it. An answer that reaches further widens it."""
    longest = duration = 0.0
    for k, (record, scales) in enumerate(zip(records.series, records.scales, strict=True)):
        t = np.unique(np.concatenate([knots(records.model, series) for series in record]))
        shares = np.random.default_rng(0).integers(3, size=(3 * len(t), len(scales.low))) / 2
        states = scales.low + shares * (scales.high - scales.low)
        lags = lags_along(records, k, np.repeat(t, 3), states, trial_values(records))
        longest, duration = max(longest, float(lags[name])), max(duration, np.ptp(t))
    return 0.0, min(float(longest), duration)


def whole_range(records: Records, name: str) -> Range:
    """Of a delay, over all experiments."""
    if name not in records.model.delays:
        return _varying_range(records, name)
    model, ends = records.model, list[float]()
    for number, record in enumerate(records.series):
        records.space.constants(records.data(number))
        ranges = [
            DDE.delay_range(name, series.data.constants.get(name, model.parameters[name]))
            for series in record
        ]
        longest = max(high for _, high in ranges)
        duration = max(np.ptp(knots(model, series)) for series in record)
        if longest >= duration:
            what = "upper bound of the delay" if name in model.unknowns else "delay"
            raise InputError(
                f"The {what} {name} is {longest:g}, but {record[0].data.label} lasts only "
                f"{duration:g}, so the data never meet their own past. Shorten the delay, "
                "and check that it is in the data's unit of time."
            )
        ends += np.ravel(ranges).tolist()
    return min(ends), max(ends)


@dataclass(frozen=True)
class Spacing:
    """How to choose the step, which is a whole fraction or multiple of the data's."""

    step: float | None = None
    substeps: int | None = None
    fineness: int = 1  # the default step is divided by it
    # The grid coarsens to keep a delay within so many steps, down to so many in a correlation time.
    comfortable_lead: int = 96
    fewest_steps: int = STEPS_PER_CORRELATION_TIME

    def of(self, model: Model, scales: Scales, longest: float) -> float:
        if self.step or self.substeps:
            return self.step or scales.spacing / (self.substeps or 1)
        finest = min(scales.spacing, scales.time / STEPS_PER_CORRELATION_TIME)
        finest /= 2 if getattr(model, "jumps", 0) else 1  # its kinks blur the slopes by the delay
        wanted = np.clip(longest / self.comfortable_lead, finest, scales.time / self.fewest_steps)
        ratio = wanted / scales.spacing * (1 + 1e-9)
        if ratio < 1:
            return scales.spacing / np.round(1 / ratio) / self.fineness
        return scales.spacing * (1 if model.inputs else np.floor(ratio)) / self.fineness


class History(NamedTuple):
    """The links' entry of a case."""

    step: Number
    offset: Values  # of each node, in steps from its experiment's start
    rows: Values  # the stencils of the history's prior
    weight: Values  # and its weight, by state
    starts: Values  # the first time of each experiment, as a column


def delayed_layout(
    records: Records, reach: Mapping[str, Range], spacing: Spacing, weigh: Finish | None
) -> tuple[Layout, int, list[float]]:
    """The layout, the nodes of history before each experiment, and each record's step."""
    model, longest = records.model, max(high for _, high in reach.values())
    steps = [spacing.of(model, scales, longest) for scales in records.scales]
    lead = int(np.ceil(longest / min(steps) - 1e-9)) + 2
    if lead * len(model.states) > WIDEST_BAND:
        raise InputError(
            f"A delay of {longest:g} spans {lead} steps of {min(steps):.3g}, and with "
            f"{len(model.states)} states the limit is {WIDEST_BAND // len(model.states)}. "
            "Lower the delay's upper bound, or give a longer step, as in Weak4DVar(step=...)."
        )
    pairs = list(zip(records.series, steps, strict=True))
    between, strides = zip(*(needed_stride(model, *pair) for pair in pairs), strict=True)
    stride = max(strides) if any(between) else 1
    spare = 0 if stride == 1 else 3  # nodes that let the last points have a whole window

    def finish(records: Records, record: int, own: TimeGrid, grid: TimeGrid, case: Case) -> Case:
        case = weigh(records, record, own, grid, case) if weigh else case
        experiment = np.pad(grid.points.experiment[::stride].astype(int), (0, spare), "edge")
        index = np.arange(len(experiment)) - np.flatnonzero(grid.points.first)[experiment] // stride
        if records.declared:
            known = ~np.isnan(case["grid"].initial) | always_declared(model)
            case["grid"] = case["grid"]._replace(replaced=(index <= 0)[:, None] * known[experiment])
        scales = records.scales[record]
        h, time = grid.points.h.max(), scales.time / 2
        slope, bend = np.array([-1, 0, 1]) * time / h, np.array([1, -2, 1]) * (time / h) ** 2
        rows = np.outer(index < 0, np.sqrt(h / time) / 2 * (bend - slope))
        rows[index == 0] = np.array([-1, 1, 0]) * time / h
        rows[index == -lead] = 0
        weight = _noise(grid, grid.y * case["noise"].weight) / (HISTORY_SPREAD * scales.spread)
        starts = grid.points.t[grid.points.first > 0, None]
        return case | {"links": History(steps[record], index, rows[1:-1], weight, starts)}

    grids = [_lay_out(model, record, h, lead, stride) for record, h in pairs]
    layout = lay(records, grids, stride, spare, finish)
    unknown = {name: ends for name, ends in reach.items() if name in model.unknowns}
    layout.shared["bounds"] = records.space.bounds(unknown)
    return layout, lead, steps


def always_declared(model: Model) -> np.ndarray:
    given = getattr(model, "history", None) is not None
    return np.array([given or state in model.initial for state in model.states])


def _noise(grid: TimeGrid, weighted: Values) -> float:
    """A rough sd of a weighted measurement."""
    columns = (y[~np.isnan(y)] for rows in grid.rows for y in weighted[rows, 0].T)
    variance, count = from_differences(columns, 4, lambda squares: np.median(squares) / 0.455)
    size = np.nanmax(np.abs(weighted))
    return max(np.sqrt(variance) if count else 0.1 * size, 1e-6 * size)
