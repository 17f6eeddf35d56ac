"""Solve records that need a choice which no descent can make: a delay, alpha or a splice."""

from collections.abc import Sequence

from batchfit.analysis.judging import bad_nodes
from batchfit.data.data import Data
from batchfit.ensemble.splice import Splice
from batchfit.models.model import Model
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Answer, Objective, Problem
from batchfit.results.findings import Findings
from batchfit.search.alpha import search_alpha
from batchfit.search.delays import solve_with_scan
from batchfit.search.rounds import solve_records
from batchfit.search.splicing import splice
from batchfit.search.starts import Effort, read_start

SMALL_FIT = 500  # unknown states, up to which starts are cheap and the verdict is blunt


def solve_choosing(
    model: Model,
    records: Sequence[Sequence[Data]],
    objective: Objective,
    effort: Effort,
    start: object = None,
    search: Splice | None = None,
) -> list[tuple[Answer, Findings]]:
    """Like `solve_records`. Start 0 begins at the result `start`, and a `search` adds one more.

    The search has tried the guesses already, so a large fit repeats them only if the search's
    answer does not bring it to the noise level.
    """
    automatic = getattr(objective, "automatic", False)
    scanned = any(name in model.unknowns for name in model.delays)
    if not automatic and not scanned and start is None and search is None:
        problem = objective.discretise(model, records)
        return [(answer, Findings()) for answer in solve_records(problem, effort)]

    def solve(problem: Problem, origin: Origin | None) -> tuple[Answer, Findings]:
        if search is None:
            return solve_records(problem, effort, origin)[0], Findings()
        ((spliced, rounds),) = splice(problem, model, search, effort, origin)
        if problem.layout.nodes * len(model.states) > SMALL_FIT:
            (answer,) = solve_records(problem, effort._replace(starts=1), last=spliced)
            if not bad_nodes(answer.problem, 0, answer.row).any():
                return answer, Findings(rounds)
        (answer,) = solve_records(problem, effort._replace(starts=effort.starts + 1), last=spliced)
        return answer, Findings(rounds)

    answers = []
    for record in records:
        problem = objective.discretise(model, [record])
        if scanned and start is None:
            found = solve_with_scan(problem, effort, solve)
        else:
            found = solve(problem, None if start is None else read_start(problem.layout, start))
        answers.append(search_alpha(*found, effort) if automatic else found)
    return answers
