"""Recover a trajectory or a field from very noisy snapshots."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from batchfit.data.data import Data
from batchfit.device import takes_device
from batchfit.ensemble.runner import Listener, Runner
from batchfit.errors import InputError
from batchfit.formats.read import from_frames
from batchfit.hints import Json
from batchfit.linalg.backend import VECTOR_COPIES
from batchfit.linalg.memory import check_memory
from batchfit.linalg.normal import LARGEST_SMALL_BLOCK
from batchfit.linalg.threads import single_blas_thread
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.objectives.consistency import RKConsistency
from batchfit.problem.fields.record import read_field_record
from batchfit.problem.measurements import as_data, as_experiments, as_list, find_channels, to_series
from batchfit.problem.records import refuse, refuse_without_states
from batchfit.results.denoise import Denoised, DenoisedBatch
from batchfit.search.denoise import segments as segmenting
from batchfit.search.denoise.weighted import Weighing
from batchfit.search.field_4dvar.search import Terms
from batchfit.search.field_4dvar.solve import Task, solve_fields
from batchfit.search.request import Request
from batchfit.search.route import FIELD, SPECTRAL, choose_route, fallback, nodes_hold_waves
from batchfit.search.splice.search import Splice
from batchfit.search.splice.weak import splice
from batchfit.search.starts import SolveOptions
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Solver
from batchfit.tasks.denoise.field import exactly
from batchfit.tasks.denoise.result import from_weights
from batchfit.tasks.fields.denoised import as_denoised
from batchfit.tasks.options import checked, refuse_all_but_least_squares
from batchfit.tasks.running import deadline_of, open_runner

STARTS_WHEN_HIDDEN, FIELD_STARTS = 16, 32


@takes_device()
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
    device: str = "auto",
    time_limit: float | None = None,
) -> Any:
    """Estimate the states behind noisy measurements, and any unknown parameters.

    The model's weight, the noise's level, correlation and offset, and the number of integration
    steps are chosen from the data, unless `objective` sets them. A list of data gives a sequence of
    results, each with its own noise, weight and parameters. A field is fitted as one exact solution
    where that describes the data, and its grid and waves are chosen too.

    segments: cut each record into this many overlapping windows, and join their estimates. A
        chaotic field is cut unasked, unless it is small enough for a direct solve.
    starts: initial guesses. By default 1, or 16 for a small model with hidden states. A field's
        exact fit draws eight times as many parameters, 256 by default, if its guess fails.
    search: `Splice()` joins their good stretches first, and the denoising begins at its answer.
    device: "cpu", "gpu", or "auto", which takes a GPU for a job that is large enough.
    time_limit: seconds, after which it returns the best so far, with the status "time limit".
    """
    deadline = deadline_of(time_limit)
    counts = {"segments": segments, "starts": 1 if starts is None else starts}
    model, solver = checked(model, solver, search, seed, **counts)
    objective = RKConsistency() if objective is None else objective
    if not isinstance(objective, RKConsistency):
        raise InputError(
            f"denoise needs an objective such as bf.RKConsistency(), not {objective!r}. "
            "The other objectives go to fit."
        )
    given = solver
    if isinstance(solver, GaussNewton):  # float32 cannot hold the heavier weights
        solver = replace(solver, precision="double")
    data = as_data(model, from_frames(data))
    records = _records(model, data, segments)
    refuse_all_but_least_squares("denoise", model, records)
    refuse_without_states(model, "denoise")
    refuse("denoise", ['scale="log10"'] * any(s.base != 1 for s in model.observe.values()))
    options = SolveOptions(solver, 1, seed, Runner())
    if model.spatial:  # which refuses what it cannot be used with
        choose_route(
            Request(model, [[r] for r in records], objective, options, None, search, segments)
        )
    places = [segmenting.windows(len(record.t), segments, record.label) for record in records]
    pieces = [
        [[segmenting.cut(r, rows)] for rows in own] for r, own in zip(records, places, strict=True)
    ]
    every = [piece for own in pieces for piece in own]
    draws = starts or FIELD_STARTS
    asked = Request(model, every, objective, options, None, search, segments)
    weighing = None if nodes_hold_waves(asked) else Weighing(model, every, objective, False)
    small = len(model.states) <= LARGEST_SMALL_BLOCK and not model.spatial
    starts = starts or (STARTS_WHEN_HIDDEN if small and _hides_states(model, every) else 1)
    settings: Json = {"objective": objective, "solver": solver, "segments": segments}
    settings |= {"starts": starts, "search": search, "seed": seed}
    saving = checkpoint, checkpoint_every, progress
    opened = open_runner("denoise", model, records, settings, *saving, deadline=deadline)
    with opened as runner, single_blas_thread():
        options = SolveOptions(solver, starts, seed, runner)
        request = replace(asked, options=options)
        route, in_waves = choose_route(request), nodes_hold_waves(request)
        results: list[Denoised | None] = [None] * len(records)
        whole, drawing = route.method in (FIELD, SPECTRAL), options._replace(starts=draws)

        @functools.cache
        def weighing_of(*numbers: int) -> Weighing:
            chosen = [piece for k in numbers for piece in pieces[k]]
            return weighing or Weighing(model, chosen, objective, in_waves)

        if route.method == FIELD:
            tasks = [
                _task(model, record, objective, segments, lambda k=k: weighing_of(k).is_direct)
                for k, record in enumerate(records)
            ]
            fields = solve_fields(tasks, drawing._replace(solver=given))
            results = [None if one is None else as_denoised(one) for one in fields]
        elif route.method == SPECTRAL:
            results = [exactly(model, record, objective, drawing) for record in records]
        if left := [k for k, result in enumerate(results) if result is None]:
            weighing = weighing_of(*left)
            found = splice(weighing.problem, model, search, options) if search else []
            answers = weighing.answers(
                options._replace(starts=1) if search else options, segments, found
            )
            for k, answer in zip(left, answers, strict=True):
                results[k] = from_weights(answer, records[k], places[k])
        finished = cast(list[Denoised], results)
        for k, result in enumerate(finished):
            own = fallback(route, True, segments) if k in left and whole else route
            result.route = own._replace(runs=tuple(runner.runs))
            result.model = model.with_parameters(records[k].constants).snapshot()
        answered = finished[0] if isinstance(data, Data) else DenoisedBatch(finished)
        return runner.finish(answered, keep=not runner.late)


def _task(
    model: Model,
    data: Data,
    objective: RKConsistency,
    segments: int,
    is_direct: Callable[..., bool],
) -> Task:
    """It insists on one solution where weights could not take its place."""
    insistent = bool(model.spatial) or len(np.unique(data.t)) < 3
    comparison = objective.loss, objective.correlation, bool(objective.offset)
    terms = Terms(*comparison, imperfect=True, insistent=insistent, whole=insistent)
    record = read_field_record(cast(PDE, model), [data])
    return Task(record, terms, lambda: not insistent and is_direct(), segments)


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
    return as_list(model, data) if model.spatial else as_experiments(model, data)


def _hides_states(model: Model, pieces: list[list[Data]]) -> bool:
    channels = find_channels(model, [data for (data,) in pieces])

    def seen(data: Data) -> set:
        measured = np.isfinite(to_series(model, channels, data).y).any(axis=0)
        return {one.what for one, some in zip(channels.values(), measured, strict=True) if some}

    return any(not seen(data) >= set(model.states) for (data,) in pieces)
