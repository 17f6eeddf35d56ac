"""Solve records in rounds, until each one's best member stands up to an independent simulation."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from batchfit.analysis.judging import judge
from batchfit.analysis.uncertainty import prepare_uncertainty
from batchfit.compiling import meanwhile
from batchfit.ensemble.pool import Pool
from batchfit.hints import Json, Number, Rows
from batchfit.links.refinement import BIAS
from batchfit.links.shooting import Shooting
from batchfit.links.shooting_grid import is_ode
from batchfit.objectives.closing import Closing
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.layout import Origin
from batchfit.problem.parts import Refinement
from batchfit.problem.problem import Answer, Problem, row_of
from batchfit.search.leads import MOST_LEADS, Leads, distinct_optima, follower, is_large, scout
from batchfit.search.starts import Effort, best_members, starts_job, unfinished_table
from batchfit.search.working import as_least_squares, ranked
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.status import CONVERGED, ITERATION_LIMIT, NON_FINITE, UNCONFIRMED

CLOSING = "closing the gaps"
COMMON = 0.25  # of the starts
# Samples per correlation time. Beyond it, a scout's node at every sample costs more than it saves.
DENSEST_SCOUTED = 120
POOR = 0.05  # a fit that leaves this share of the data's variance may be a false minimum


class _Round(NamedTuple):
    problem: Problem
    numbers: np.ndarray  # of its records, among all
    resumed: dict[int, Origin]
    label: str
    leads: Leads | None = None


def solve_records(
    problem: Problem,
    effort: Effort,
    origin: Origin | None = None,
    last: Origin | None = None,
    once: bool = False,
) -> list[Answer]:
    """`origin` and `last` are for a single record: see `starts_job`.

    With `once`, there is one round and no check, which gives starts and not answers.
    """
    everything = np.arange(len(problem.layout.series))
    plain = _Round(problem, everything, {}, "fitting")
    if once or origin or last or not _scouts(problem, effort):
        return list(_solve(plain, effort, origin, last, once).values())
    leads, origins = scout(problem, effort)
    if not (leads.followed >= 0).any(axis=1).all():
        return list(_solve(plain, effort).values())
    finer = replace(problem, links=cast(Shooting, problem.links).doubled())
    answers = _solve(_Round(finer, everything, origins, CLOSING, leads), effort)
    if doubtful := [k for k, own in answers.items() if not _is_convincing(own)]:
        again = problem.objective.discretise(
            problem.layout.given, [problem.layout.data(k) for k in doubtful]
        )
        for k, own in _solve(_Round(again, np.array(doubtful), {}, "fitting"), effort).items():
            answers[k] = min(own, answers[k], key=_standing)
    return list(answers.values())


def _scouts(problem: Problem, effort: Effort) -> bool:
    """Where weak 4D-Var, on an even grid, sees what the exact fit does."""
    links, layout = problem.links, problem.layout
    if not isinstance(links, Shooting) or type(problem.objective) is not Strong4DVar:
        return False
    smooth = is_ode(layout.model) and not (links.stiff or links.switched or layout.course)
    plain = smooth and not (layout.likely or problem.likelihood.robust)
    many = type(effort.solver) is GaussNewton and effort.starts >= MOST_LEADS
    pays = is_large(problem) and links.plan.lag <= DENSEST_SCOUTED
    begun = effort.runner.goes_on_with
    return plain and many and (pays or begun("scouting")) and not begun("fitting")


def _is_convincing(answer: Answer) -> bool:
    """It is confirmed; and at the noise level, or a good fit that many starts found."""
    if answer.row["status"] != CONVERGED:
        return False
    bad = judge(answer.problem, answer.record, answer.row)
    if bad is not None and not bad.any():
        return True
    count = len(answer.problem.layout.series)
    best = {name: np.broadcast_to(a, (count, *a.shape)) for name, a in answer.row.items()}
    common = np.mean(answer.rows["cost"] <= 1.01 * answer.row["cost"]) >= COMMON
    return bool(common) and not len(poor_fits(answer.problem, best, np.array([answer.record])))


def _standing(answer: Answer) -> tuple[bool, float]:
    cost = np.nan_to_num(answer.row["cost"], nan=np.inf)
    return not answer.check.get("agrees", True), float(cost)


def _solve(
    first: _Round,
    effort: Effort,
    origin: Origin | None = None,
    last: Origin | None = None,
    once: bool = False,
) -> dict[int, Answer]:
    solver, starts, seed, runner = effort
    # A checkpoint knows a run by its place and label, and may hold one that ignored the switches.
    kind = " across switches" * first.problem.links.switched
    rounds, answers = [first], dict[int, Answer]()
    while rounds:
        problem, numbers, resumed, label, leads = rounds.pop(0)
        own = solver if leads is None else follower(problem, solver)
        job = starts_job(problem, own, starts, seed, [origin] * len(numbers), last, resumed)
        pool, ids = Pool(job, key=problem.key.and_also("starts")), np.arange(len(numbers) * starts)
        table = partial(unfinished_table, problem.layout, numbers, starts)
        later: list = [] if once else [problem.links.prepare_check]
        if label == CLOSING and len(numbers) == 1:  # it is long, and most often the last
            estimates = isinstance(problem.schedule, Closing) and problem.schedule.estimates_noise
            later.append(partial(prepare_uncertainty, problem, estimates))
        with meanwhile(*later):
            rows = runner.run(pool, ids if leads is None else leads.ids, label + kind, table=table)
        rows = rows if leads is None else leads.spread(rows)
        rows = {name: a.reshape(len(numbers), starts, *a.shape[1:]) for name, a in rows.items()}
        rows = ranked(rows) if problem.layout.likely else rows
        run = np.ones(rows["cost"].shape, bool) if leads is None else leads.followed >= 0
        best = best_members(np.where(run, rows["cost"], np.nan), rows["status"])
        best_rows = row_of(rows, (np.arange(len(best)), best))
        best_rows["unsettled"] = np.mean(rows["status"] != CONVERGED, axis=1, where=run)
        best_rows["overflowed"] = np.mean(rows["status"] == NON_FINITE, axis=1, where=run)
        best_rows["agreeing"] = np.mean(rows["cost"] <= 1.01 * best_rows["cost"][:, None], axis=1)
        hopeful = label == CLOSING
        checks, steps = ({}, {}) if once else improvements(problem, best_rows, seed, hopeful)
        for record, number in enumerate(numbers.tolist()):
            found = Answer(problem, record, row_of(rows, record), int(best[record]))
            answers[number] = judged(found, checks.get(record, {}))
        for label, step in steps.items():
            changed, ended = replace(problem, links=step.links), _resumed(step, best, starts)
            following = _Round(changed, numbers[step.records], ended, label)
            if _is_slight(problem, best_rows, step) and not runner.goes_on_with(label + kind):
                leads = distinct_optima(row_of(rows, step.records), run[step.records])
                ended = leads.origins(problem, rows, step.records)
                following = _Round(changed, following.numbers, ended, "refining the optima", leads)
            rounds.insert(0 if label == "refining" else len(rounds), following)
    return answers


def _is_slight(problem: Problem, best: Rows, step: Refinement) -> bool:
    """Whether the fits are good, and only need finer steps. Otherwise all starts begin again."""
    finer = step.slight is not None and bool(step.slight.all()) and not problem.links.timed
    return finer and not len(poor_fits(problem, best, step.records))


def _resumed(step: Refinement, best: np.ndarray, starts: int) -> dict[int, Origin]:
    """Each best start goes on in its own place, so that it counts once. A rival takes the next."""
    return {
        k * starts + (best[step.records[k]] + later) % starts: origin
        for later, origins in enumerate([step.origins, step.rivals])
        for k, origin in enumerate(origins)
        if origin
    }


def improvements(
    problem: Problem, best: Rows, seed: int | None = None, hopeful: bool = False
) -> tuple[dict[int, Json], dict[str, Refinement]]:
    """By its label, each round that some records need; and what the check finds for the others.

    With a `seed`, a poor fit may start anew. If the grid is `hopeful`, the check comes first, as it
    measures the bias that refinement can only bound.
    """
    left = np.flatnonzero(np.isfinite(best["cost"]))
    poor = left[:0] if seed is None else poor_fits(problem, best, left)
    if problem.layout.likely:
        problem, best = as_least_squares(problem, best)
    links = problem.links
    checks, steps = dict[int, Json](), dict[str, Refinement]()

    def take(label: str, step: Refinement | None) -> np.ndarray:
        if step is not None:
            steps[label] = step
        return left if step is None else np.setdiff1d(left, step.records)

    # Refining a false minimum would only fit the scales to it, so this comes first.
    if seed is not None and len(poor):
        left = take("starting anew", links.rescued(best, poor, seed))
    if hopeful and len(left):
        pairs = zip(left.tolist(), links.checked(problem.likelihood, best, left)[0], strict=True)
        checks = {k: own for k, own in pairs if own["agrees"] and own["distance"] <= BIAS}
        left = np.setdiff1d(left, [*checks]).astype(int)
    taken = np.isfinite(best["cost"]) & ~np.isin(np.arange(len(best["cost"])), left)
    left = take("refining", links.refined(best | {"taken": taken}))
    if seed is not None and links.timed and not problem.likelihood.robust:
        split = left[best["agreeing"][left] <= 0.5]
        left = take("moving a switch", links.rescued(best, split, seed) if len(split) else None)
    if len(left):
        found, repaired = links.checked(problem.likelihood, best, left)
        checks |= zip(left.tolist(), found, strict=True)
        take("repairing", repaired)
    return checks, steps


@np.errstate(all="ignore")  # a failed member holds infinities
def poor_fits(problem: Problem, best: Rows, which: np.ndarray, least: Number = POOR) -> np.ndarray:
    """Those of the records whose fit explains little, and is not known to be at the noise level.

    `least` is the share of the variance that such a fit leaves.
    """
    if not problem.schedule.exact or problem.likelihood.robust:
        return which[:0]
    y, weight = problem.layout.cases["y"][which], problem.layout.cases["noise"].weight[which]
    mean = np.nansum(y, axis=(1, 2), keepdims=True) / np.sum(y == y, axis=(1, 2), keepdims=True)
    side = problem.layout.cases["noise"].side
    apart = best["fitted"][which][:, :, None] - y
    apart = apart if side is None else np.where(side[which] * apart > 0, 0, apart)
    left, whole = (np.nansum((weight * own) ** 2, axis=(1, 2, 3)) for own in (apart, mean - y))

    def doubtful(record: int, share: float) -> bool:
        bad = judge(problem, record, row_of(best, record))
        return share > 10 * POOR if bad is None else bool(bad.any())

    large = left > least * whole
    pairs = zip(which[large].tolist(), (left / whole)[large], strict=True)
    return np.array([k for k, share in pairs if doubtful(k, share)], int)


def judged(answer: Answer, check: Json) -> Answer:
    """Any member that looks as good as a contradicted one owes that to the same fault."""
    status, cost = answer.rows["status"], answer.rows["cost"]
    if not check.get("agrees", True):
        alike = (status == CONVERGED) & (cost <= 1.01 * cost[answer.best])
        # If no start got as far as a claim, the limit is the thing to report.
        alike[answer.best] = status[answer.best] != ITERATION_LIMIT or np.any(status == CONVERGED)
        status = np.where(alike, UNCONFIRMED, status)
    return replace(answer, rows=answer.rows | {"status": status}, check=check)
