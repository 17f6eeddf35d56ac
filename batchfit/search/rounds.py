"""Solve records in rounds, until each one's best member stands up to an independent simulation."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from batchfit.analysis.judging import judge
from batchfit.compiling import meanwhile
from batchfit.ensemble.pool import Pool
from batchfit.hints import Json, Number, Rows
from batchfit.problem.layout import Origin
from batchfit.problem.parts import Refinement
from batchfit.problem.problem import Answer, Problem, row_of
from batchfit.search.starts import Effort, best_members, starts_job, unfinished_table
from batchfit.search.working import as_least_squares, ranked
from batchfit.solvers.status import CONVERGED, ITERATION_LIMIT, NON_FINITE, UNCONFIRMED

POOR = 0.05  # a fit that leaves this share of the data's variance may be a false minimum


class _Round(NamedTuple):
    problem: Problem
    numbers: np.ndarray  # of its records, among all
    resumed: dict[int, Origin]
    label: str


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
    solver, starts, seed, runner = effort
    # A checkpoint knows a run by its place and label, and may hold one that ignored the switches.
    kind = " across switches" * problem.links.switched
    rounds = [_Round(problem, np.arange(len(problem.layout.series)), {}, "fitting")]
    answers: dict[int, Answer] = {}
    while rounds:
        problem, numbers, resumed, label = rounds.pop(0)
        job = starts_job(problem, solver, starts, seed, [origin] * len(numbers), last, resumed)
        pool, ids = Pool(job, key=problem.key.and_also("starts")), np.arange(len(numbers) * starts)
        table = partial(unfinished_table, problem.layout, numbers, starts)
        with nullcontext() if once else meanwhile(problem.links.prepare_check):
            rows = runner.run(pool, ids, label + kind, table=table)
        rows = {name: a.reshape(len(numbers), starts, *a.shape[1:]) for name, a in rows.items()}
        rows = ranked(rows) if problem.layout.likely else rows
        best = best_members(rows["cost"], rows["status"])
        best_rows = row_of(rows, (np.arange(len(best)), best))
        best_rows["unsettled"] = np.mean(rows["status"] != CONVERGED, axis=1)
        best_rows["overflowed"] = np.mean(rows["status"] == NON_FINITE, axis=1)
        best_rows["agreeing"] = np.mean(rows["cost"] <= 1.01 * best_rows["cost"][:, None], axis=1)
        checks, steps = ({}, {}) if once else improvements(problem, best_rows, seed)
        for record, number in enumerate(numbers.tolist()):
            found = Answer(problem, record, row_of(rows, record), int(best[record]))
            answers[number] = judged(found, checks.get(record, {}))
        for label, step in steps.items():
            changed, ended = replace(problem, links=step.links), _resumed(step, best, starts)
            following = _Round(changed, numbers[step.records], ended, label)
            rounds.insert(0 if label == "refining" else len(rounds), following)
    return list(answers.values())


def _resumed(step: Refinement, best: np.ndarray, starts: int) -> dict[int, Origin]:
    """Each best start goes on in its own place, so that it counts once. A rival takes the next."""
    return {
        k * starts + (best[step.records[k]] + later) % starts: origin
        for later, origins in enumerate([step.origins, step.rivals])
        for k, origin in enumerate(origins)
        if origin
    }


def improvements(
    problem: Problem, best: Rows, seed: int | None = None
) -> tuple[dict[int, Json], dict[str, Refinement]]:
    """By its label, each round that some records need; and what the check finds for the others.

    With a `seed`, a poor fit may start anew.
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
    taken = np.isfinite(best["cost"]) & ~np.isin(np.arange(len(best["cost"])), left)
    left = take("refining", links.refined(best | {"taken": taken}))
    if seed is not None and links.timed and not problem.likelihood.robust:
        split = left[best["agreeing"][left] <= 0.5]
        left = take("moving a switch", links.rescued(best, split, seed) if len(split) else None)
    if len(left):
        found, repaired = links.checked(problem.likelihood, best, left)
        checks = dict(zip(left.tolist(), found, strict=True))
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
