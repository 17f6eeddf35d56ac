"""Solve records whose fit involves a choice that no descent can make: a delay, or alpha."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from batchfit.data.data import Data
from batchfit.ensemble.runner import Runner
from batchfit.errors import InputError, listed
from batchfit.models.model import Model
from batchfit.models.parameter import as_value, flatten
from batchfit.objectives.delays import DelayProblem
from batchfit.objectives.problem import Objective, Prepared, Problem
from batchfit.solvers.member import Solver
from batchfit.tasks.alpha_search import search_alpha
from batchfit.tasks.delay_scan import solve_with_scan
from batchfit.tasks.starts import Solved, solve_records


def solve_choosing(
    model: Model,
    records: Sequence[Sequence[Data]],
    objective: Objective,
    solver: Solver,
    starts: int,
    seed: int,
    runner: Runner,
    start: Any = None,
    **options: Any,
) -> list[Solved]:
    """Like `solve_records`, which gets the `options`. Start 0 begins at the result `start`."""
    automatic = getattr(objective, "automatic", False)
    scanned = any(name in model.unknowns for name in model.delays)
    if not automatic and not scanned and start is None:
        return solve_records(model, records, objective, solver, starts, seed, runner, **options)

    def solve(problem: Problem, starts: int = starts) -> Solved:
        record = [series.data for series in problem.series[0]]
        prepared = Prepared(problem)
        return solve_records(model, [record], prepared, solver, starts, seed, runner, **options)[0]

    answers = []
    for record in records:
        problem = objective.discretise(model, [record])
        if start is not None:
            problem.begin_at(*_read_start(problem, start))
        if isinstance(problem, DelayProblem) and scanned and start is None:
            solved = solve_with_scan(problem, objective, solver, starts, seed, runner, solve)
        else:
            solved = solve(problem)
        answers.append(search_alpha(solved, solver, runner) if automatic else solved)
    return answers


def _read_start(problem: Problem, start: Any) -> tuple[list, np.ndarray]:
    if not all(hasattr(start, name) for name in ("t", "states", "parameters")):
        raise InputError(
            f"start must be the result of fit or nudge, but is {type(start).__name__}. "
            "To start a parameter at a value, give it as the Parameter's guess."
        )
    space, names = problem.space, problem.model.states
    listing = isinstance(start.t, list)
    paths = list(zip(start.t, start.states, strict=True)) if listing else [(start.t, start.states)]
    if len(paths) != space.experiments or any(np.shape(x)[1:] != (len(names),) for _, x in paths):
        raise InputError(
            f"start must have the states {listed(names)} in {space.experiments} experiment(s), but "
            f"has {np.shape(paths[0][1])[-1]} states in {len(paths)}. Use a result of this model."
        )
    natural = np.full(len(space.guess), np.nan)
    for name, where in space.slices.items():
        if name in start.parameters:
            value = start.parameters[name]
            parts = value if listing and isinstance(value, list) else [value]
            numbers = np.concatenate([flatten(as_value(part)) for part in parts])
            natural[where] = np.resize(numbers, where.stop - where.start)
    return paths, space.to_theta(natural)
