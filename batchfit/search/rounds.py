"""Multiple shooting in rounds, until each record's best member passes an independent check.

The objectives that allow model error take the first round alone, as their links ask for no other.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from batchfit.analysis.jacobians import prepare_uncertainty
from batchfit.compiling import meanwhile
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.route import Run
from batchfit.hints import Rows
from batchfit.links.multiple_shooting.refinement import BIAS
from batchfit.objectives.closing import Closing
from batchfit.problem.check import Check
from batchfit.problem.layout import Origin
from batchfit.problem.parts import Refinement
from batchfit.problem.problem import Answer, Problem, row_of
from batchfit.search import legacy, runs
from batchfit.search.doubts import unexplained, with_check
from batchfit.search.members import NEAR, Members
from batchfit.search.representatives import Representatives, distinct_optima, follower
from batchfit.search.starts import SolveOptions, starts_job, unfinished_table
from batchfit.search.working import as_least_squares, checks_of
from batchfit.solvers.status import CONVERGED, NON_FINITE

# If no more than this share of the starts agree, the time of a switch may lie in the wrong one of
# its valleys between samples, as that of a short pulse does.
DIVIDED = 0.5


class Round(NamedTuple):
    problem: Problem
    numbers: np.ndarray  # of its records, among all
    run: Run
    resumed: Mapping[int, Origin] = {}
    representatives: Representatives | None = None  # the members that are run, if not all
    hopeful: bool = False  # its grid is likely to be fine enough already


class FollowUp(NamedTuple):
    """A further round that some records need."""

    run: Run
    refinement: Refinement
    urgent: bool = False  # it goes before the rounds that are waiting
    repairs: bool = False  # it answers the check


def solve_records(
    problem: Problem,
    options: SolveOptions,
    origin: Origin | None = None,
    last: Origin | None = None,
    once: bool = False,
    run: Run = runs.FITTING,
) -> list[Answer]:
    """Each record's answer. `origin` and `last` are for a single record: see `starts_job`.

    With `once`, there is one round and no check, which gives starts and not answers.
    """
    first = Round(problem, np.arange(len(problem.layout.series)), run)
    return list(solve_rounds(first, options, origin, last, once).values())


def solve_rounds(
    first: Round,
    options: SolveOptions,
    origin: Origin | None = None,
    last: Origin | None = None,
    once: bool = False,
) -> dict[int, Answer]:
    """The answers, by number, of a first round and those that follow from it."""
    switched, rounds, answers = first.problem.links.switched, [first], dict[int, Answer]()
    while rounds:
        own = rounds.pop(0)
        problem, numbers, run = own.problem, own.numbers, own.run.across_switches(switched)
        members, were_run = _run(own._replace(run=run), options, origin, last, once)
        best = best_with_shares(members, were_run)
        unchecked = once or options.runner.late
        checks, further = (
            ({}, []) if unchecked else follow_ups(problem, best, options.seed, own.hopeful)
        )
        found = [
            Answer(problem, record, row_of(members.rows, record), int(members.best[record]))
            for record in range(len(numbers))
        ]
        if unchecked and not once:  # open gaps must not flatter the best so far
            cut = [one for one in found if np.isfinite(one.row["cost"])]
            checks = {one.record: own for one, own in zip(cut, checks_of(cut), strict=True)}
        for one, number in zip(found, numbers.tolist(), strict=True):
            answers[number] = with_check(one, checks.get(one.record, {}))
        for run, step, urgent, _ in further:
            changed, chosen = replace(problem, links=step.links), numbers[step.records]
            following = Round(changed, chosen, run, resumed_members(step, members))
            all_began_again = legacy.goes_on_with(options.runner, run.across_switches(switched))
            if is_slight(problem, best, step) and not all_began_again:
                some = Members(row_of(members.rows, step.records))
                representatives = distinct_optima(some, were_run[step.records])
                origins = representatives.origins(problem, members.rows, step.records)
                following = Round(changed, chosen, runs.REFINING_OPTIMA, origins, representatives)
            rounds.insert(0 if urgent else len(rounds), following)
    return answers


def _run(
    own: Round, options: SolveOptions, origin: Origin | None, last: Origin | None, once: bool
) -> tuple[Members, np.ndarray]:
    """The members after a round, and whether each was run or stood for."""
    (problem, numbers, run, resumed, representatives, hopeful), (solver, starts, seed, runner) = (
        own,
        options,
    )
    solver = solver if representatives is None else follower(problem, solver)
    job = starts_job(problem, solver, starts, seed, [origin] * len(numbers), last, resumed)
    pool, ids = Pool(job, key=problem.key.and_also("starts")), np.arange(len(numbers) * starts)
    table = partial(unfinished_table, problem.layout, numbers, starts)
    later: list = [] if once else [problem.links.prepare_check]
    if hopeful and len(numbers) == 1:  # it is long, and most often the last
        estimates = isinstance(problem.schedule, Closing) and problem.schedule.estimates_noise
        later.append(partial(prepare_uncertainty, problem, estimates))
    with meanwhile(*later):
        rows = runner.run(
            pool, ids if representatives is None else representatives.ids, run, table=table
        )
    rows = Members.of(
        rows if representatives is None else representatives.spread(rows),
        starts,
        problem.layout.has_likelihood,
    ).rows
    were_run = (
        np.ones(rows["cost"].shape, bool)
        if representatives is None
        else representatives.followed >= 0
    )
    return Members(rows, np.where(were_run, 0, np.nan)), were_run


def best_with_shares(members: Members, were_run: np.ndarray) -> Rows:
    """Each record's best row, with the shares of its starts that `refine` and `follow_ups` read."""
    status = members.rows["status"]
    return members.best_rows | {
        "unsettled": np.mean(status != CONVERGED, axis=1, where=were_run),
        "overflowed": np.mean(status == NON_FINITE, axis=1, where=were_run),
        "agreeing": np.mean(members.within(NEAR), axis=1),
    }


def is_slight(problem: Problem, best: Rows, step: Refinement) -> bool:
    """Whether the fits are good, and only need finer steps. Otherwise all starts begin again."""
    finer = step.slight is not None and bool(step.slight.all()) and not problem.links.timed
    return finer and not unexplained(problem, best, step.records).any()


def resumed_members(step: Refinement, members: Members) -> dict[int, Origin]:
    """By id, the starts that go on. Each best keeps its place, and a rival takes the next."""
    return {
        k * members.starts + (members.best[step.records[k]] + later) % members.starts: origin
        for later, origins in enumerate([step.origins, step.rivals])
        for k, origin in enumerate(origins)
        if origin
    }


def follow_ups(
    problem: Problem, best: Rows, seed: int | None = None, hopeful: bool = False
) -> tuple[dict[int, Check], list[FollowUp]]:
    """The checks of the records that need no other round first, and the rounds that some need.

    With a `seed`, a poor fit may start anew. If the grid is `hopeful`, the check comes first, as it
    measures the bias that refinement can only bound.
    """
    left = np.flatnonzero(np.isfinite(best["cost"]))
    poor = left[:0] if seed is None else left[unexplained(problem, best, left) > 0]
    if problem.layout.has_likelihood:
        problem, best = as_least_squares(problem, best)
    links = problem.links
    checks, further = dict[int, Check](), list[FollowUp]()

    def take(run: Run, step: Refinement | None, **kind: bool) -> np.ndarray:
        if step is None:
            return left
        further.append(FollowUp(run, step, **kind))
        return np.setdiff1d(left, step.records)

    # Refining a false minimum would only fit the scales to it, so this comes first.
    if seed is not None and len(poor):
        left = take(runs.STARTING_ANEW, links.rescued(best, poor, seed))
    if hopeful and len(left):
        pairs = zip(left.tolist(), links.checked(problem.likelihood, best, left)[0], strict=True)
        checks = {k: own for k, own in pairs if own["agrees"] and own["distance"] <= BIAS}
        left = np.setdiff1d(left, [*checks]).astype(int)
    taken = np.isfinite(best["cost"]) & ~np.isin(np.arange(len(best["cost"])), left)
    left = take(runs.REFINING, links.refined(best | {"taken": taken}), urgent=True)
    if seed is not None and links.timed and not problem.likelihood.robust:
        split = left[best["agreeing"][left] <= DIVIDED]
        left = take(runs.MOVING_A_SWITCH, links.rescued(best, split, seed) if len(split) else None)
    if len(left):
        found, repaired = links.checked(problem.likelihood, best, left)
        checks |= zip(left.tolist(), found, strict=True)
        take(runs.REPAIRING, repaired, repairs=True)
    return checks, further
