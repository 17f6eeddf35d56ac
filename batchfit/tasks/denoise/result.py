"""A record's answer, by weights or as one exact solution, as the user gets it."""

import contextvars
from typing import NamedTuple

import numpy as np

from batchfit.analysis.anchors import root_of
from batchfit.analysis.judging import points_per_time, verdict_on
from batchfit.analysis.uncertainty import estimate_uncertainty
from batchfit.analysis.verdict import verdict
from batchfit.data.data import Data
from batchfit.hints import Json
from batchfit.links.runge_kutta_grid import OFFSET, channel_groups, group_names
from batchfit.links.waves.steps import WaveSteps
from batchfit.models.model import Parameters
from batchfit.models.pde import PDE
from batchfit.problem.check import checked_status
from batchfit.problem.layout import Layout
from batchfit.problem.problem import Answer, row_of
from batchfit.results.denoise import Denoised, WeightTrial
from batchfit.results.onward.deviations import Deviation
from batchfit.search.denoise import segments as segmenting
from batchfit.search.denoise.errors import Errors
from batchfit.search.denoise.verdict import bad_points_of, doubts
from batchfit.search.denoise.weighted import Weighed
from batchfit.solvers.status import NAMES, TIME_LIMIT


class Estimated(NamedTuple):
    """Flat arrays, as the links have them. Those by group have an entry for each channel."""

    states: np.ndarray
    state_errors: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray
    theta: np.ndarray  # on its natural scale
    errors: Parameters
    noise: np.ndarray  # by group
    shift: np.ndarray  # by group, the offset that theta does not hold


def _in_users_terms(layout: Layout, data: Data, found: Estimated) -> Json:
    """The fields of a `Denoised` that do not depend on how it was found."""
    model, log = layout.model, layout.log
    # A field has one noise level and one offset, and any other channel has its own.
    names, leaders = group_names(layout), np.unique(channel_groups(layout), return_index=True)[1]
    parameters = layout.space.named(found.theta)
    offsets = found.shift[leaders] + parameters.pop(OFFSET, 0.0)
    states, errors, watched = found.states, found.state_errors, tuple(layout.channels)
    measured, fitted = (
        np.where(log, np.exp(np.where(log, y, 0)), y) for y in (found.measured, found.fitted)
    )
    if isinstance(model, PDE):
        states, errors = model.unflatten(states), model.unflatten(errors)
        if tuple(seen.what for seen in layout.channels.values()) == model.states:
            measured, fitted, watched = *map(model.unflatten, (measured, fitted)), model.fields
    return {
        "t": data.t,
        "states": states,
        "state_errors": errors,
        "parameters": parameters,
        "errors": {name: found.errors[name] for name in parameters},
        "noise": dict(zip(names, found.noise[leaders].tolist(), strict=True)),
        "offsets": dict(zip(names, offsets.tolist(), strict=True)) if offsets.any() else {},
        "name": data.name,
        "state_names": model.fields if isinstance(model, PDE) else model.states,
        "channels": watched,
        "measured": measured,
        "fitted": fitted,
        "lengths": model.grid.length if isinstance(model, PDE) else (),
        "coordinates": data.coordinates,
    }


def from_one_solution(answer: Answer, data: Data) -> Denoised:
    layout, row, errors = answer.problem.layout, answer.row, estimate_uncertainty(answer, False)
    grid, band = layout.grids[0], errors.bands[0]
    noise = row["noise"] / np.mean(layout.cases["noise"].weight[0], axis=(0, 1))
    arrays = band.states, band.state_errors, layout.series[0][0].y, row["fitted"][grid.rows[0]]
    found = Estimated(*arrays, errors.values, errors.errors, noise, 0 * noise)
    spent = float(row["freedom"] / np.isfinite(grid.y).sum())
    return Denoised(
        **_in_users_terms(layout, data, found),
        correlation=float(row["correlation"]),
        weight=np.inf,
        trials=[WeightTrial(np.inf, 1 - spent, spent, 1 + spent)],
        status=NAMES[row["status"]],
        iterations=int(row["iterations"]),
        scheme="etdrk4",
        substeps=int(row["substeps"]),
        backend="matrix-free" if row["wide"] else "blocked",
        doubts=("its best solution leaves a misfit that is no noise",) * bool(np.any(answer.bad)),
        verdict=verdict_on(answer),
        check=answer.check,
        hidden=False,
        splice_rounds=None,
        waves=int(row["waves"]),
        points=tuple(row["points"].tolist()),
        notes=(*data.notes, *answer.problem.links.notes(0, row)[1:]),
    )


def from_weights(answer: Weighed, data: Data, places: list[slice]) -> Denoised:
    (bars, record, best, check), rounds = answer, answer.bars.rounds
    layout, links, tuner = rounds.problem.layout, rounds.links, rounds.tuners[record]
    first = record * len(places)
    rows = [grid.rows[0] for grid in layout.grids[first : first + len(places)]]

    def joined(pieces: np.ndarray) -> np.ndarray:
        return segmenting.join([piece[at] for piece, at in zip(pieces, rows, strict=True)], places)

    measured = np.zeros((len(data.t), len(layout.channels)))
    for (series,), place in zip(layout.series[first:], places, strict=False):
        measured[place] = series.y
    groups, late = tuner.groups, rounds.runner.late
    spread = (
        Errors(np.nan * best["theta"][0], np.nan * best["states"])
        if late
        else bars.of(record, best, places)
    )
    names, leaders = group_names(layout), np.unique(groups, return_index=True)[1]
    trial = tuner.trials[tuner.best]
    typical = trial.residuals.weight.mean(axis=(0, 1)) * tuner.noise.gain
    variances = trial.residuals.by_group(trial.residuals.whitened(tuner.noise), groups)
    noise = np.sqrt(variances / trial.remaining) / typical
    arrays = joined(best["states"]), joined(spread.states), measured, joined(best["fitted"])
    theta, errors = layout.space.to_natural(best["theta"][0]), layout.space.named(spread.parameters)
    found = Estimated(*arrays, theta, errors, noise, tuner.noise.shift)
    count, variance = trial.residuals.count, tuner.variance or 1.0
    trials = []
    for _, tried in sorted(tuner.trials.items()):
        tracking, error = tried.tracking / count / variance, tuner.error(tried) / variance
        trials.append(WeightTrial(tried.weight, tracking, float(tried.sensitivity / count), error))
    bad = bad_points_of(tuner, best["model_cost"].ravel(), points_per_time(layout, first))
    bad = None if bad is None else joined(1.0 * bad.reshape(len(places), -1, 1))[:, 0] > 0
    status, context = max(best["status"]), contextvars.copy_context()

    def deviations(row: int) -> list[Deviation]:
        k = max(k for k, place in enumerate(places) if place.start <= row)
        node, space, model = rows[k][row - places[k].start], layout.space, layout.model
        matrix = None if late else context.copy().run(bars.joint, record, k, row_of(best, k), node)
        if matrix is None or not np.isfinite(matrix).all():
            return []
        states, moves = np.hsplit(root_of(matrix).T, [len(model.states)])
        states = model.unflatten(states) if isinstance(model, PDE) else states
        changes = map(space.named, moves * np.where(space.log, theta, space.scale))
        return [*map(Deviation, states, changes)]

    return Denoised(
        **_in_users_terms(layout, data, found),
        correlation=float(tuner.noise.correlation),
        weight=trial.weight,
        trials=trials,
        status=TIME_LIMIT if late else NAMES[int(checked_status(status, check))],
        check=check,
        iterations=int(rounds.iterations[record]),
        scheme=links.scheme.name,
        substeps=links.scheme.substeps,
        backend=rounds.pool.placed.backend.name,
        doubts=doubts(tuner, names, leaders),
        verdict=verdict(bad, data.t, np.zeros(len(data.t), int)),
        hidden=layout.hidden,
        splice_rounds=max(rounds.splice_rounds[first:][: len(places)], default=None),
        waves=links.block if isinstance(links, WaveSteps) else None,
        points=links.points,
        notes=data.notes,
    )._knowing(deviations)
