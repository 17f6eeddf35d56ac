"""Nudging: run the model forwards while pulling it towards the data.

    dx/dt = f(t, x, p) + gain * C' (y(t) - C x)

C reads the measured states; for a measurement function it is the gradient, scaled so that each
misfit relaxes at the rate `gain`. y(t) joins the samples by straight lines. Over a sampling
interval of z / gain, a fitted value therefore takes up the share 1 - (1 - exp(-z)) / z of its own
measurement. That is the sensitivity, and for small z it is the z / 2 of Bröcker and Szendro,
"Sensitivity and out-of-sample error in continuous time data assimilation", section 4.
"""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from batchfit.compiling import evaluate
from batchfit.data.data import Data
from batchfit.device import takes_device
from batchfit.errors import BatchfitWarning, InputError
from batchfit.hints import Number
from batchfit.integrate.events import Stepper
from batchfit.integrate.integrators import RK4, explicit_step
from batchfit.models.checks import checked_model
from batchfit.models.model import Model, Parameters
from batchfit.models.ode import ODE
from batchfit.objectives.weak import Weak4DVar
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.problem import Problem
from batchfit.problem.records import refuse_without_states
from batchfit.problem.switches import timing
from batchfit.results.error_curve import Scorer
from batchfit.results.nudge import Nudged
from batchfit.tasks.options import experiments_of, refuse_all_but_least_squares
from batchfit.tasks.running import stamped

GAINS = 24  # by default, from 0.1 over the correlation time to 8 over the sampling interval
LONGEST_BRIDGE = 4.5  # sampling intervals. In a longer gap the model runs free.
MOST_SUBSTEPS = 1000


@takes_device(whole=True)
def nudge(
    model: Model,
    data: Data | Sequence[Data],
    *,
    gains: ArrayLike | None = None,
    parameters: Mapping[str, object] | None = None,
    device: str = "auto",
) -> Nudged:
    """Synchronise an ODE with the data, at the gain that has the least out-of-sample error.

    gains: the rates to try, in one batch, per unit of time.
    parameters: values by name. An unknown that is not given takes its guess.
    device: "cpu" or "gpu". "auto" is the CPU.
    """
    if not isinstance(model := checked_model(model), ODE):
        raise InputError(
            f"nudge needs an ODE, but the model is a {type(model).__name__}. Use fit with "
            'Weak4DVar(alpha="auto").'
        )
    values = model.values(parameters)
    known = model.with_parameters(values)
    experiments, listing = experiments_of(model, data)
    refuse_all_but_least_squares("nudge", model, experiments)
    refuse_without_states(model, "nudge")
    problem = Weak4DVar().discretise(known, [experiments])
    layout = problem.layout
    gains, (targets, intervals) = _checked_gains(gains, layout), _targets(layout)
    case = layout.case(0) | {"links": targets}
    substeps = np.int64(np.ceil(gains[-1] * case["grid"].points.h.max() / 1.5) + 1)

    def tracking(case: Case, substeps: Array, gain: Array) -> Array:
        return _run(problem, case, substeps, gain)[1].sum()

    misfits = evaluate(jax.vmap(tracking, in_axes=(None, None, 0)), case, substeps, gains)
    if not np.isfinite(misfits).any():
        raise InputError(
            "The nudged model diverged, or gave NaN, at every gain. Check the parameters, and the "
            "model's guess for the hidden states. A stiff model needs fit."
        )
    z = np.outer(gains, intervals)
    trace = np.sum(1 + np.expm1(-z) / np.where(z > 0, z, 1), axis=1, where=z > 0)
    misfits = np.where(np.isfinite(misfits), misfits, np.nan)
    curve = Scorer(layout).curve("gain", gains, misfits, trace)
    if len(gains) > 1 and curve.chosen in (gains[0], gains[-1]):
        warnings.warn(
            f"The best gain, {curve.chosen:.4g}, is at the edge of those tried, {gains[0]:.4g} to "
            f"{gains[-1]:.4g}. Give a wider range as gains=.",
            BatchfitWarning,
            stacklevel=3,
        )

    path = evaluate(lambda *a: _run(problem, *a)[0], case, substeps, np.float64(curve.chosen))
    t: object = [one.t for one in experiments]
    states: object = [path[rows] for rows in layout.grids[0].rows]
    if not listing:
        t, states = experiments[0].t, path[layout.grids[0].rows[0]]
    unknowns = {name: values[name] for name in model.unknowns}
    settings = {"gains": gains, "parameters": unknowns}
    result = Nudged(curve.chosen, unknowns, t, states, curve, model.states)
    return stamped(result, "nudge", model, experiments, settings)


def _checked_gains(gains: ArrayLike | None, layout: Layout) -> np.ndarray:
    scales = layout.scales[0]
    if gains is None:
        return np.geomspace(0.1 / scales.time, 8 / scales.spacing, GAINS)
    most = MOST_SUBSTEPS / layout.grids[0].points.h.max()
    try:
        checked = np.unique(np.asarray(gains, float))
    except (TypeError, ValueError):
        checked = np.zeros(0)
    if not len(checked) or not np.all((checked >= 0) & (checked <= most)):
        raise InputError(
            f"gains must be one or more rates from 0 to {most:.3g}, at which the model already "
            f"copies the data, but is {gains!r}."
        )
    return checked


def _targets(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The data at both ends of each step, or NaN; and how long each sample has been pulling.

    Replicates pull together, as their mean.
    """
    grid = layout.grids[0]
    t, experiment = grid.points.t, grid.points.experiment
    targets = np.full((len(t), 2, grid.y.shape[2]), np.nan)
    intervals = [np.zeros(0)]
    for channel, observation in enumerate(layout.channels.values()):
        y = grid.y[:, :, channel]
        for number in range(len(grid.rows)):
            seen = np.flatnonzero((experiment == number) & ~np.isnan(y).all(axis=1))
            if len(seen) < 2:
                continue
            means, gaps = np.nanmean(y[seen], axis=1), np.diff(t[seen])
            means = np.exp(means) if observation.logged else means
            bridged = gaps <= LONGEST_BRIDGE * np.median(gaps)
            steps = np.arange(seen[0], seen[-1])[np.repeat(bridged, np.diff(seen))]
            targets[steps, :, channel] = np.interp(t[steps[:, None] + [0, 1]], t[seen], means)
            intervals.append(gaps[bridged])
    return targets, np.concatenate(intervals)


def _run(problem: Problem, case: Case, substeps: Array, gain: Array) -> tuple[Array, Array]:
    """The state and the weighted squared misfit at each point."""
    layout, grid = problem.layout, case["grid"]
    model, observations = layout.model, list(layout.channels.values())
    switching = timing(layout).between_stops
    direct = all(isinstance(observation.what, str) for observation in observations)

    step: Stepper = partial(explicit_step, RK4)
    step = step if switching is None else switching.around(step)

    def pull(t: Number, x: Array, p: Parameters, target: Array) -> Array:
        def read(x: Array) -> Array:
            return model.measure(observations, t, x, p)

        seen, transpose = jax.vjp(read, x)
        misfit = jnp.where(jnp.isnan(target), 0, target - seen)
        if not direct:
            squares = jnp.sum(jax.jacfwd(read)(x) ** 2, axis=1)
            misfit = misfit / jnp.where(squares > 0, squares, 1)
        return transpose(misfit)[0]

    def advance(x: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
        at, y, weight, measured, (before, after) = row
        p, forcing = layout.parameters_at(case, jnp.zeros(0), at)
        guess = jnp.where(jnp.isnan(measured), grid.range.mean(axis=0), measured)
        x = jnp.where(at.first > 0, layout.state(case, guess / grid.scale, p, at), x)

        def slope(t: Number, x: Array) -> Array:
            target = before + (after - before) * (t - at.t) / at.h
            return model.field(t, x, forcing(t)) + gain * pull(t, x, forcing(t), target)

        h = at.h / substeps
        end = jax.lax.fori_loop(0, substeps, lambda k, x: step(slope, at.t + k * h, x, h), x)
        misfit = problem.links.misfit(problem.likelihood, at.t, x, p, y, weight)
        return end, (x, jnp.sum(misfit**2))

    weight = jnp.broadcast_to(case["noise"].weight, case["y"].shape)
    rows = case["grid"].points, case["y"], weight, grid.measured, case["links"]
    return jax.lax.scan(advance, jnp.zeros(len(model.states)), rows)[1]
