"""Recover a trajectory or a field from very noisy snapshots."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from batchfit.analysis.verdict import verdict
from batchfit.data.data import Data
from batchfit.ensemble.pool import Rows
from batchfit.ensemble.runner import Listener
from batchfit.ensemble.splice import Splice
from batchfit.errors import InputError, check_count
from batchfit.linalg.backend import VECTOR_COPIES
from batchfit.linalg.memory import check_memory
from batchfit.linalg.normal import LARGEST_SMALL_BLOCK
from batchfit.linalg.threads import single_blas_thread
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.objectives.consistency import RKConsistency
from batchfit.objectives.consistency_problem import OFFSET, ConsistencyProblem
from batchfit.objectives.measurements import as_experiments
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Solver
from batchfit.solvers.status import CONVERGED, NAMES
from batchfit.tasks import denoise_segments as segmenting
from batchfit.tasks.denoise_job import Rounds
from batchfit.tasks.denoise_result import Denoised, DenoisedBatch, WeightTrial
from batchfit.tasks.denoise_verdict import bad_points_of, doubts
from batchfit.tasks.judging import points_per_time
from batchfit.tasks.options import check_search, check_seed, checked_model, checked_solver
from batchfit.tasks.running import open_runner
from batchfit.tasks.searching import splice, weak_problem
from batchfit.tasks.starts import read_start

STARTS_WHEN_HIDDEN = 16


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
    check_count("segments", segments)
    check_count("starts", 1 if starts is None else starts)
    check_search(search)
    check_seed(seed)
    objective = RKConsistency() if objective is None else objective
    if not isinstance(objective, RKConsistency):
        raise InputError(
            f"denoise needs an objective such as bf.RKConsistency(), not {objective!r}. "
            "The other objectives go to fit."
        )
    model, solver = checked_model(model), checked_solver(solver)
    if isinstance(solver, GaussNewton):  # float32 cannot hold the heavier weights
        solver = replace(solver, precision="double")
    records = _records(model, data, segments)
    places = [segmenting.windows(record, segments) for record in records]
    pieces = [
        [segmenting.cut(r, rows)] for r, own in zip(records, places, strict=True) for rows in own
    ]
    problem = ConsistencyProblem(objective, model, pieces, tuning=True)
    small = len(model.states) <= LARGEST_SMALL_BLOCK
    starts = starts or (STARTS_WHEN_HIDDEN if problem.hidden and small else 1)
    settings = {
        "objective": objective,
        "solver": solver,
        "segments": segments,
        "starts": starts,
        "search": search,
        "seed": seed,
    }
    with (
        open_runner(
            "denoise", model, records, settings, checkpoint, checkpoint_every, progress
        ) as runner,
        single_blas_thread(),
    ):
        if search is not None:
            found = splice(weak_problem(objective, model, pieces), search, starts, seed, runner)
            problem.begin_each_at([read_start(problem, one) for one in found])
            problem.findings = {"splice_rounds": np.array([one.rounds for one in found])}
        rounds = Rounds(problem, solver, segments, 1 if search else starts, seed)
        rounds.tune(runner)
        answers = zip(rounds.answers(runner), records, places, strict=True)
        results = [_result(rounds, k, *answer) for k, answer in enumerate(answers)]
        return runner.finish(results[0] if isinstance(data, Data) else DenoisedBatch(results))


def _records(model: Model, data: Any, segments: int) -> list[Data]:
    if segments > 1 and (model.initial or model.t0 is not None):
        raise InputError(
            "With segments, the model must have neither initial nor t0, which would apply to every "
            "segment. Give the first state as Data(..., initial=...) instead."
        )
    given = list(data) if isinstance(data, list | tuple) else [data]
    if given and all(isinstance(one, Data) for one in given):
        times = max(len(one.t) for one in given) * min(1, (1 + 2 * segmenting.OVERLAP) / segments)
        what = f"Denoising {times:,.0f} times of {len(model.states):,} states at once"
        check_memory(VECTOR_COPIES * 8 * times * len(model.states), what)
    return as_experiments(model, data)


def _result(rounds: Rounds, record: int, best: Rows, data: Data, places: list[slice]) -> Denoised:
    problem, tuner = rounds.problem, rounds.tuners[record]
    model, first = problem.model, record * len(places)
    rows = [grid.rows[0] for grid in problem.grids[first : first + len(places)]]

    def joined(pieces: Any) -> np.ndarray:
        return segmenting.join([piece[at] for piece, at in zip(pieces, rows, strict=True)], places)

    measured = np.zeros((len(data.t), len(problem.channels)))
    for (series,), place in zip(problem.series[first:], places, strict=False):
        measured[place] = series.y
    log = np.array([seen.scale == "log" for seen in problem.channels.values()])
    fitted, states = joined(best["fitted"]), joined(best["states"])
    measured, fitted = (np.where(log, np.exp(np.where(log, y, 0)), y) for y in (measured, fitted))

    # A field has one noise level and one offset, and any other channel has its own.
    watched, groups = list(problem.channels), problem.groups
    leaders, sizes = np.unique(groups, return_index=True, return_counts=True)[1:]
    names = [
        watched[k] if n == 1 else watched[k].removeprefix("Re ").split("[")[0]
        for k, n in zip(leaders, sizes, strict=True)
    ]
    parameters = problem.space.named(problem.space.to_natural(best["theta"][0]))
    offsets = tuner.noise.shift[leaders] + parameters.pop(OFFSET, 0.0)
    trial = tuner.trials[tuner.best]
    typical = trial.residuals.weight.mean(axis=(0, 1)) * tuner.noise.gain
    noise = (
        np.sqrt(
            trial.residuals.by_group(trial.residuals.whitened(tuner.noise), groups)
            / trial.remaining
        )
        / typical
    )
    if isinstance(model, PDE):
        states = model.unflatten(states)
        if problem.direct:
            measured, fitted, watched = (
                model.unflatten(measured),
                model.unflatten(fitted),
                list(model.fields),
            )
    count, variance = trial.residuals.count, tuner.variance or 1.0
    bad = bad_points_of(tuner, best["model_cost"].ravel(), points_per_time(problem, first))
    bad = None if bad is None else joined(1.0 * bad.reshape(len(places), -1, 1))[:, 0] > 0
    searched = problem.findings.get("splice_rounds")
    return Denoised(
        t=data.t,
        states=states,
        parameters=parameters,
        noise=dict(zip(names, noise[leaders].tolist(), strict=True)),
        correlation=float(tuner.noise.correlation),
        offsets=dict(zip(names, offsets.tolist(), strict=True)) if offsets.any() else {},
        weight=trial.weight,
        trials=[
            WeightTrial(
                t.weight,
                t.tracking / count / variance,
                float(t.sensitivity / count),
                tuner.error(t) / variance,
            )
            for _, t in sorted(tuner.trials.items())
        ],
        status=NAMES[max(best["status"], default=CONVERGED)],
        iterations=int(rounds.iterations[record]),
        scheme=problem.scheme.name,
        substeps=problem.scheme.substeps,
        backend=rounds.pool.backend.name,
        doubts=doubts(tuner, names, leaders),
        verdict=verdict(bad, data.t, np.zeros(len(data.t), int)),
        hidden=problem.hidden,
        splice_rounds=None if searched is None else int(searched[first:][: len(places)].max()),
        name=data.name,
        state_names=model.fields if isinstance(model, PDE) else model.states,
        channels=tuple(watched),
        measured=measured,
        fitted=fitted,
        lengths=model.grid.length if isinstance(model, PDE) else (),
    )
