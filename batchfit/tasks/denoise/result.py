"""A record's answer at its chosen weight, as the user gets it."""

import numpy as np

from batchfit.analysis.judging import points_per_time
from batchfit.analysis.verdict import verdict
from batchfit.data.data import Data
from batchfit.links.runge_kutta_grid import OFFSET, group_names
from batchfit.links.waves.steps import WaveSteps
from batchfit.models.pde import PDE
from batchfit.problem.check import checked_status
from batchfit.results.denoise import Denoised, WeightTrial
from batchfit.search.denoise import segments as segmenting
from batchfit.search.denoise.verdict import bad_points_of, doubts
from batchfit.search.denoise.weighted import Weighed
from batchfit.solvers.status import NAMES


def denoised(answer: Weighed, data: Data, places: list[slice]) -> Denoised:
    (bars, record, best, check), rounds = answer, answer.bars.rounds
    layout, links, tuner = rounds.problem.layout, rounds.links, rounds.tuners[record]
    model, first = layout.model, record * len(places)
    rows = [grid.rows[0] for grid in layout.grids[first : first + len(places)]]

    def joined(pieces: np.ndarray) -> np.ndarray:
        return segmenting.join([piece[at] for piece, at in zip(pieces, rows, strict=True)], places)

    measured = np.zeros((len(data.t), len(layout.channels)))
    for (series,), place in zip(layout.series[first:], places, strict=False):
        measured[place] = series.y
    log = layout.log
    fitted, states = joined(best["fitted"]), joined(best["states"])
    measured, fitted = (np.where(log, np.exp(np.where(log, y, 0)), y) for y in (measured, fitted))

    # A field has one noise level and one offset, and any other channel has its own.
    watched, groups = list(layout.channels), tuner.groups
    names, leaders = group_names(layout), np.unique(groups, return_index=True)[1]
    parameters = layout.space.named(layout.space.to_natural(best["theta"][0]))
    offsets = tuner.noise.shift[leaders] + parameters.pop(OFFSET, 0.0)
    spread = bars.of(record, best, places)
    errors, state_errors = layout.space.named(spread.parameters), joined(spread.states)
    errors.pop(OFFSET, None)
    trial = tuner.trials[tuner.best]
    typical = trial.residuals.weight.mean(axis=(0, 1)) * tuner.noise.gain
    variances = trial.residuals.by_group(trial.residuals.whitened(tuner.noise), groups)
    noise = np.sqrt(variances / trial.remaining) / typical
    if isinstance(model, PDE):
        states, state_errors = model.unflatten(states), model.unflatten(state_errors)
        if links.direct:
            measured, fitted = model.unflatten(measured), model.unflatten(fitted)
            watched = list(model.fields)
    count, variance = trial.residuals.count, tuner.variance or 1.0
    trials = []
    for _, tried in sorted(tuner.trials.items()):
        tracking, error = tried.tracking / count / variance, tuner.error(tried) / variance
        trials.append(WeightTrial(tried.weight, tracking, float(tried.sensitivity / count), error))
    bad = bad_points_of(tuner, best["model_cost"].ravel(), points_per_time(layout, first))
    bad = None if bad is None else joined(1.0 * bad.reshape(len(places), -1, 1))[:, 0] > 0
    status = max(best["status"])
    return Denoised(
        t=data.t,
        states=states,
        parameters=parameters,
        errors=errors,
        state_errors=state_errors,
        noise=dict(zip(names, noise[leaders].tolist(), strict=True)),
        correlation=float(tuner.noise.correlation),
        offsets=dict(zip(names, offsets.tolist(), strict=True)) if offsets.any() else {},
        weight=trial.weight,
        trials=trials,
        status=NAMES[int(checked_status(status, check))],
        check=check,
        iterations=int(rounds.iterations[record]),
        scheme=links.scheme.name,
        substeps=links.scheme.substeps,
        backend=rounds.pool.placed.backend.name,
        doubts=doubts(tuner, names, leaders),
        verdict=verdict(bad, data.t, np.zeros(len(data.t), int)),
        hidden=layout.hidden,
        splice_rounds=max(rounds.splice_rounds[first:][: len(places)], default=None),
        name=data.name,
        state_names=model.fields if isinstance(model, PDE) else model.states,
        channels=tuple(watched),
        measured=measured,
        fitted=fitted,
        lengths=model.grid.length if isinstance(model, PDE) else (),
        waves=links.block if isinstance(links, WaveSteps) else None,
        points=links.points,
        notes=data.notes,
        coordinates=data.coordinates,
    )
