"""Solve records that need a choice which no descent can make: a delay, alpha or a splice."""

from collections.abc import Sequence
from typing import Any

from batchfit.data.data import Data
from batchfit.ensemble.runner import Runner
from batchfit.ensemble.splice import Splice
from batchfit.models.model import Model
from batchfit.objectives.delays import DelayProblem
from batchfit.objectives.problem import Objective, Prepared, Problem
from batchfit.objectives.weak import WeakProblem
from batchfit.solvers.member import Solver
from batchfit.tasks.alpha_search import search_alpha
from batchfit.tasks.delay_scan import solve_with_scan
from batchfit.tasks.judging import bad_nodes
from batchfit.tasks.searching import splice, weak_problem
from batchfit.tasks.starts import Solved, read_start, solve_records

SMALL_FIT = 500  # unknown states, up to which starts are cheap and the verdict is blunt


def solve_choosing(
    model: Model,
    records: Sequence[Sequence[Data]],
    objective: Objective,
    solver: Solver,
    starts: int,
    seed: int,
    runner: Runner,
    start: Any = None,
    search: Splice | None = None,
) -> list[Solved]:
    """Like `solve_records`. Start 0 begins at the result `start`, and a `search` adds one more.

    The search has tried `starts` guesses already, so a large fit repeats them only if the search's
    answer does not bring it to the noise level.
    """
    automatic = getattr(objective, "automatic", False)
    scanned = any(name in model.unknowns for name in model.delays)
    if not automatic and not scanned and start is None and search is None:
        return solve_records(model, records, objective, solver, starts, seed, runner)

    def solve(problem: Problem) -> Solved:
        record = [series.data for series in problem.series[0]]

        def run(count: int) -> Solved:
            return solve_records(model, [record], Prepared(problem), solver, count, seed, runner)[0]

        if search is None:
            return run(starts)
        weak = weak_problem(objective, model, [record])
        _append_spliced(problem, weak, search, starts, seed, runner)
        if problem.nodes * len(model.states) > SMALL_FIT:
            solved = run(1)
            row = {name: column[0] for name, column in solved.rows.items()}
            if not bad_nodes(solved.problem, 0, row).any():
                return solved
        return run(starts + 1)

    answers = []
    for record in records:
        problem = objective.discretise(model, [record])
        if start is not None:
            problem.begin_at(*read_start(problem, start))
        if isinstance(problem, DelayProblem) and scanned and start is None:
            solved = solve_with_scan(problem, objective, solver, starts, seed, runner, solve)
        else:
            solved = solve(problem)
        answers.append(search_alpha(solved, solver, runner) if automatic else solved)
    return answers


def _append_spliced(
    problem: Problem, weak: WeakProblem, search: Splice, starts: int, seed: int, runner: Runner
) -> None:
    """The search takes over the problem's own start, if it has one."""
    if isinstance(problem, DelayProblem):
        weak = weak.within(problem.reach)  # type: ignore[attr-defined]
    if problem.start is not None:
        paths, theta = problem.start
        weak.begin_at(paths, weak.space.to_theta(problem.space.to_natural(theta)))
    (found,) = splice(weak, search, starts, seed, runner)
    problem.begin_at(*read_start(problem, found))
    problem.appended = True
    problem.findings = problem.findings | {"splice_rounds": found.rounds}
