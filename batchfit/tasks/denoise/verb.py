"""Recover a trajectory or a field from very noisy snapshots."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from batchfit.analysis.judging import points_per_time
from batchfit.analysis.verdict import verdict
from batchfit.data.data import Data
from batchfit.ensemble.runner import Listener
from batchfit.ensemble.splice import Splice
from batchfit.errors import InputError
from batchfit.hints import Json, Rows
from batchfit.linalg.backend import VECTOR_COPIES
from batchfit.linalg.memory import check_memory
from batchfit.linalg.normal import LARGEST_SMALL_BLOCK
from batchfit.linalg.threads import single_blas_thread
from batchfit.links.runge_kutta_grid import OFFSET
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.objectives.consistency import RKConsistency
from batchfit.problem.layout import Origin
from batchfit.problem.measurements import as_data, as_experiments
from batchfit.results.denoise import Denoised, DenoisedBatch, WeightTrial
from batchfit.search.splicing import splice
from batchfit.search.starts import Effort
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Solver
from batchfit.solvers.status import CONVERGED, NAMES
from batchfit.tasks.denoise import segments as segmenting
from batchfit.tasks.denoise.bias import offsets_help, shows_bias
from batchfit.tasks.denoise.errors import ErrorBars
from batchfit.tasks.denoise.rounds import Rounds
from batchfit.tasks.denoise.tuning import Tuner
from batchfit.tasks.denoise.verdict import bad_points_of, doubts
from batchfit.tasks.options import checked
from batchfit.tasks.running import open_runner

STARTS_WHEN_HIDDEN = 16


class Answer(NamedTuple):
    bars: ErrorBars  # with the rounds that found it
    record: int  # its place in those
    best: Rows  # a row for each segment

    @property
    def tuner(self) -> Tuner:
        return self.bars.rounds.tuners[self.record]


def denoise(
    model: Model,
    data: Data | Sequence[Data],
    *,
    objective: RKConsistency | None = None,
    solver: Solver | None = None,
    segments: int = 1,
    starts: int | None = None,
    search: Splice | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 60.0,
    progress: Listener | None = None,
) -> Any:
    """Estimate the states behind noisy measurements, and any unknown parameters.

    The model's weight, the noise's level, correlation and offset, and the number of integration
    steps are chosen from the data, unless `objective` sets them. A list of data gives a sequence of
    results, each with its own noise, weight and parameters.

    segments: cut each record into this many overlapping windows, and join their estimates.
    starts: initial guesses. By default 1, or 16 for a small model with hidden states.
    search: `Splice()` joins their good stretches first, and the denoising begins at its answer.
    """
    counts = {"segments": segments, "starts": 1 if starts is None else starts}
    model, solver = checked(model, solver, search, seed, **counts)
    objective = RKConsistency() if objective is None else objective
    if not isinstance(objective, RKConsistency):
        raise InputError(
            f"denoise needs an objective such as bf.RKConsistency(), not {objective!r}. "
            "The other objectives go to fit."
        )
    if isinstance(solver, GaussNewton):  # float32 cannot hold the heavier weights
        solver = replace(solver, precision="double")
    data = as_data(model, data)
    records = _records(model, data, segments)
    places = [segmenting.windows(record, segments) for record in records]
    pieces = [
        [segmenting.cut(r, rows)] for r, own in zip(records, places, strict=True) for rows in own
    ]
    problem = objective.discretise(model, pieces, tuning=True)
    small = len(model.states) <= LARGEST_SMALL_BLOCK
    starts = starts or (STARTS_WHEN_HIDDEN if problem.layout.hidden and small else 1)
    settings: Json = {"objective": objective, "solver": solver, "segments": segments}
    settings |= {"starts": starts, "search": search, "seed": seed}
    saving = checkpoint, checkpoint_every, progress
    with open_runner("denoise", model, records, settings, *saving) as runner, single_blas_thread():
        effort = Effort(solver, starts, seed, runner)
        found = splice(problem, model, search, effort) if search else []
        effort = effort._replace(starts=1) if search else effort
        rounds = Rounds(problem, objective, effort, segments, found)
        answers = _with_offsets(model, _answers(rounds), effort, found)
        results = [_result(*each) for each in zip(answers, records, places, strict=True)]
        return runner.finish(results[0] if isinstance(data, Data) else DenoisedBatch(results))


def _records(model: Model, data: Data | Sequence[Data], segments: int) -> list[Data]:
    if segments > 1 and (model.initial or model.t0 is not None):
        raise InputError(
            "With segments, the model must have neither initial nor t0, which would apply to every "
            "segment. Give the first state as Data(..., initial=...) instead."
        )
    given: list = list(data) if isinstance(data, list | tuple) else [data]
    if given and all(isinstance(one, Data) for one in given):
        times = max(len(one.t) for one in given) * min(1, (1 + 2 * segmenting.OVERLAP) / segments)
        what = f"Denoising {times:,.0f} times of {len(model.states):,} states at once"
        check_memory(VECTOR_COPIES * 8 * times * len(model.states), what)
    return as_experiments(model, data)


def _answers(rounds: Rounds) -> list[Answer]:
    rounds.tune()
    bars = ErrorBars(rounds)
    return [Answer(bars, record, best) for record, best in enumerate(rounds.answers())]


def _with_offsets(
    model: Model, answers: list[Answer], effort: Effort, found: list[tuple[Origin, int]]
) -> list[Answer]:
    """Records that show a bias are solved again, with their offsets among the parameters."""
    if not (biased := [answer.record for answer in answers if shows_bias(*answer)]):
        return answers
    first, objective = answers[0].bars.rounds, replace(answers[0].tuner.objective, offset=True)
    layout, segments = first.problem.layout, first.segments
    pieces = [record * segments + k for record in biased for k in range(segments)]
    problem = objective.discretise(model, [layout.data(k) for k in pieces], tuning=True)
    origins = [
        (Origin(paths, problem.layout.space.taken_from(layout.space, theta)), count)
        for (paths, theta), count in (found[k] for k in pieces if found)
    ]
    again = _answers(Rounds(problem, objective, effort, segments, origins, "offsets, "))
    answers = list(answers)
    for record, answer in zip(biased, again, strict=True):
        if offsets_help(answers[record].tuner, answer.tuner):
            answer.bars.rounds.iterations[answer.record] += first.iterations[record]
            answers[record] = answer
    return answers


def _result(answer: Answer, data: Data, places: list[slice]) -> Denoised:
    (bars, record, best), rounds = answer, answer.bars.rounds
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
    leaders, sizes = np.unique(groups, return_index=True, return_counts=True)[1:]
    names = [
        watched[k] if n == 1 else watched[k].removeprefix("Re ").split("[")[0]
        for k, n in zip(leaders, sizes, strict=True)
    ]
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
        status=NAMES[max(best["status"], default=CONVERGED)],
        iterations=int(rounds.iterations[record]),
        scheme=links.scheme.name,
        substeps=links.scheme.substeps,
        backend=rounds.pool.backend.name,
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
        notes=data.notes,
        coordinates=data.coordinates,
    )
