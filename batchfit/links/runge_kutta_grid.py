"""The grid of `RKConsistency`, a first description of its noise, and the trial of its scheme."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.errors import InputError
from batchfit.linalg.memory import check_memory
from batchfit.links import fields
from batchfit.links.steps import NUDGE, Scheme, fitted_scheme
from batchfit.models.parameter import Parameter
from batchfit.models.pde import PDE
from batchfit.problem.case import Case
from batchfit.problem.grid import Points, TimeGrid, knots, lay_out
from batchfit.problem.layout import Layout, inverse_sd, lay
from batchfit.problem.noise import from_differences
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.records import Records

OFFSET = "sensor_offset"  # the parameter that offset=True adds
MOST_PIECES = 1000  # of a gap in the record
STEP_ERROR = 0.02  # that is tolerated, as a fraction of the noise averaged over all samples
TRIAL_STEPS = 24


def channel_groups(records: Records) -> np.ndarray:
    """A label for each channel. Those of one field have one noise level."""
    labels: dict = dict(zip(records.model.states, fields.state_groups(records.model), strict=True))
    groups = [labels.get(seen.what, -1 - k) for k, seen in enumerate(records.channels.values())]
    return np.unique(groups, return_inverse=True)[1]


def group_names(records: Records) -> list[str]:
    """For each label, its field's name or its channel's."""
    channels = list(records.channels)
    leaders, sizes = np.unique(channel_groups(records), return_index=True, return_counts=True)[1:]
    return [
        channels[k] if n == 1 else channels[k].removeprefix("Re ").split("[")[0]
        for k, n in zip(leaders, sizes, strict=True)
    ]


def with_offsets(records: Records) -> Records:
    if OFFSET in records.model.parameters:
        raise InputError(f"offset=True adds the parameter {OFFSET}. Rename the model's own.")
    model, groups = copy.copy(records.model), channel_groups(records)
    model.parameters = model.parameters | {OFFSET: Parameter(np.zeros(groups.max() + 1))}
    space = ParameterSpace(model, records.space.experiments)
    spread = np.bincount(groups, records.scales[0].channel_spread) / np.bincount(groups)
    space.scale[space.slices[OFFSET]], space.size[space.slices[OFFSET]] = spread, 0.1 * spread
    return replace(records, model=model, space=space)


def sampling_grid(records: Records, record: int, least: int = 3) -> TimeGrid:
    """The data's times, with a gap cut into steps of about the sampling interval."""
    experiments, spacing = records.series[record], records.scales[record].spacing
    intervals = [np.diff(knots(records.model, series)) / spacing for series in experiments]
    if (times := max(map(len, intervals)) + 1) < least:
        what = "RKConsistency" if least > 2 else "A field"
        raise InputError(f"{what} needs at least {least} times, but the data has {times}.")
    if (longest := max(lengths.max(initial=0) for lengths in intervals)) > MOST_PIECES:
        raise InputError(
            f"The data has a gap of {longest:.3g} sampling intervals, and the limit is "
            f"{MOST_PIECES}. Check the times for a stray value, or split the record there."
        )
    return lay_out(records.model, experiments, [np.maximum(np.round(n), 1) for n in intervals])


def consistency_layout(records: Records, correlation: float) -> Layout:
    """In a case, `gain` makes the weighted data's spread 1, `sd` is a first guess, and the links'
    entry is each channel's spread."""
    model, groups = records.model, channel_groups(records)

    def by_median(squares: np.ndarray) -> float:
        return (1.48 * np.median(np.sqrt(squares))) ** 2

    def finish(records: Records, record: int, grid: TimeGrid, _: TimeGrid, case: Case) -> Case:
        scales, means = records.scales[record], np.ma.masked_invalid(grid.y).mean(axis=(0, 1))
        spread = fields.pooled_spread(scales.channel_spread, means.filled(0), groups)
        gain = np.full(
            len(spread), np.mean((inverse_sd(records, grid.y, grid.sd) * spread) ** 2) ** -0.5
        )
        sd = 0.1
        for order in (1, 4):  # a high difference hides a smooth signal best, if the gaps allow it
            variance, count = from_differences([grid.y / spread], order, by_median)
            sd = np.sqrt(variance) if count > 3 else sd
        sd = max(sd if np.isnan(grid.sd).all() else gain[0], 1e-6)
        noise = case["noise"]._replace(sd=sd, gain=gain, shift=0 * gain, correlation=correlation)
        middle, measured = (scales.low + scales.high) / 2, np.asarray(case["grid"].measured)
        gappy = np.isnan(grid.y[:, 0]).mean() > 0.5
        on_grid = case["grid"]._replace(
            scale=fields.pooled_spread(scales.spread, middle, fields.state_groups(model)),
            measured=fields.filtered(model, measured, gappy)
            if isinstance(model, PDE)
            else measured,
        )
        return case | {"grid": on_grid, "noise": noise, "links": spread}

    grids = [sampling_grid(records, record) for record in range(len(records.series))]
    return lay(records, grids, 1, 0, finish)


def checked_scheme(layout: Layout, scheme: Scheme, free_substeps: bool, free: bool) -> Scheme:
    """See `fitted_scheme`."""
    tolerance = STEP_ERROR * np.min(layout.cases["noise"].sd) / np.sqrt(layout.nodes)
    scheme = fitted_scheme(scheme, partial(_trial, layout), tolerance, free_substeps, free)
    if isinstance(model := layout.model, PDE):  # reverse mode keeps every substep's stages
        what = f"A field of {layout.nodes:,} times, in {scheme.substeps} substep(s) each,"
        check_memory(8.0 * fields.TAPE_COPIES * scheme.substeps * layout.nodes * model.size, what)
    return scheme


def _trial(layout: Layout, scheme: Scheme) -> Callable[[int], np.ndarray]:
    case, random = layout.case(0), np.random.default_rng(0)
    grid, steps = case["grid"], np.flatnonzero(case["grid"].points.h > 0)
    chosen = steps[np.linspace(0, len(steps) - 1, min(len(steps), TRIAL_STEPS)).astype(int)]
    x, (low, high) = grid.measured[chosen], grid.range
    x = np.where(np.isnan(x), random.uniform(low, high, x.shape), x)
    for state, bounds in layout.model.bounds.items():
        column = x[:, layout.model.states.index(state)]
        column[:] = np.clip(column, *bounds)
    starts = np.stack([x, x + NUDGE * grid.scale * random.choice([-1, 1], x.shape)])
    points = jax.tree.map(lambda column: column[chosen], grid.points)

    def ends(count: Array, starts: Array) -> Array:
        def end(x: Array, at: Points) -> Array:
            forcing = layout.parameters_at(case, jnp.asarray(case["theta"].guess), at)[1]
            return scheme.flow(at.t, x, at.h, forcing, count) / grid.scale

        return jax.vmap(jax.vmap(end), (0, None))(starts, points)

    compiled = compile_function(ends, np.int64(1), starts)
    return lambda count: np.asarray(compiled(np.int64(count), starts))
