"""Solve records that need a choice which no descent can make: a delay, alpha or a splice."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from batchfit.analysis.judging import bad_nodes
from batchfit.data.data import Data
from batchfit.ensemble.splice import Splice
from batchfit.likelihoods.gaussian import Gaussian
from batchfit.links.shooting_grid import is_ode
from batchfit.models.model import Model
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.course.timeline import features
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Answer, Objective, Problem
from batchfit.problem.records import refuse
from batchfit.results.findings import Findings
from batchfit.search.alpha import search_alpha
from batchfit.search.delays import solve_with_scan
from batchfit.search.fields.answer import checked_steps, exact_answer, read_field, suits_waves
from batchfit.search.fields.exact import Wishes
from batchfit.search.rounds import solve_records
from batchfit.search.simulating import simulates, solve_simulating
from batchfit.search.splicing import splice
from batchfit.search.starts import Effort, read_start

SMALL_FIT = 500  # unknown states, up to which starts are cheap and the verdict is blunt
SMALL_FIELD = 4096  # pixels at all times, up to which shooting from each is worth a try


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
    if search is not None:
        experiments = [data for record in records for data in record]
        refuse("search=Splice()", features(model, model.observe, experiments))
    if search is None and _fits_first_waves(model, objective, effort) and _plain(model, records):
        fields = (_solve_field(model, list(one), objective, effort, start) for one in records)
        return [(checked_steps(answer), Findings()) for answer in fields]
    if search is None and is_ode(model) and simulates(objective, effort):
        exact = solve_simulating(model, records, cast(Strong4DVar, objective), effort, start)
        return [(checked_steps(answer), Findings()) for answer in exact]
    automatic = getattr(objective, "automatic", False)
    scanned = any(name in model.unknowns for name in model.delays)
    if not automatic and not scanned and start is None and search is None:
        problem = objective.discretise(model, records)
        return [(checked_steps(answer), Findings()) for answer in solve_records(problem, effort)]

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
    return [(checked_steps(answer), findings) for answer, findings in answers]


def _plain(model: Model, records: Sequence[Sequence[Data]]) -> bool:
    """Whether it is least squares, with nothing but the equation."""
    experiments = [data for record in records for data in record]
    likely = any(seen.beyond_least_squares for seen in model.observe.values())
    likely |= any(data.censored for data in experiments)
    return not likely and not features(model, model.observe, experiments)


def _fits_first_waves(model: Model, objective: Objective, effort: Effort) -> bool:
    """A study that was begun on the pixels ends there."""
    if not (isinstance(objective, Strong4DVar) and suits_waves(model)):
        return False
    options = (
        objective.stiff or None,
        objective.substeps,
        objective.background,
        objective.covariances,
    )
    return all(option is None for option in options) and not effort.runner.began_with("fitting")


def _solve_field(
    model: Model, record: list[Data], objective: Objective, effort: Effort, start: object
) -> Answer:
    """As one solution from a few first waves, or failing that, by shooting from every pixel."""
    records = read_field(model, record)
    origin = None if start is None else read_start(records, start)
    likelihood = Gaussian(cast(Strong4DVar, objective).loss)
    wishes = Wishes(
        objective, likelihood, 0.0, False, by_field=False, insistent=True, origin=origin
    )
    found = exact_answer(records, wishes, effort)
    if found and not (found.row["bad"].any() and found.row["states"].size <= SMALL_FIELD):
        return found
    (shot,) = solve_records(objective.discretise(model, [record]), effort, origin)
    # Each pixel that is free lowers the cost by about one variance, and is charged two.
    charge = (
        1 + 2 * len(record) * len(model.states) / np.isfinite(shot.problem.layout.grids[0].y).sum()
    )
    return shot if found is None or charge * shot.row["cost"] < found.row["cost"] else found
