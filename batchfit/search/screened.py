"""The screened route: weak 4D-Var on every start, and multiple shooting on its best optima.

Closing the gaps of a long record takes hundreds of dear iterations, most of all at a false minimum.
Weak 4D-Var sorts the same starts into their basins in a few dozen cheap ones.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from batchfit.analysis.judging import judge
from batchfit.ensemble.pool import Pool
from batchfit.links.multiple_shooting.links import MultipleShooting
from batchfit.objectives.weak import weak_version
from batchfit.problem.check import contradicts
from batchfit.problem.problem import Answer, Problem
from batchfit.search import runs
from batchfit.search.doubts import unexplained
from batchfit.search.members import NEAR, PROMISING, SAME_SCREENED, Members
from batchfit.search.representatives import FIGURES, Representatives
from batchfit.search.rounds import Round, solve_records, solve_rounds
from batchfit.search.starts import SolveOptions, starts_job
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.status import ABANDONED, CONVERGED, NON_FINITE

TOLERANCE = 1e-3  # of the screening, which suffices to tell the basins of a chaotic record apart
COMMON = 0.25  # of the starts: so many vouch for a good fit whose noise is not white


def solve_screened(problem: Problem, options: SolveOptions) -> list[Answer]:
    """Each record's answer. One that does not convince gets all its plain starts as well."""
    layout, everything = problem.layout, np.arange(len(problem.layout.series))
    objective = weak_version(problem.objective)
    weak = objective.discretise(
        layout.given, [*map(layout.data, everything.tolist())], precise=False
    )
    solver = replace(cast(GaussNewton, options.solver), tolerance=TOLERANCE)
    job = starts_job(weak, solver, options.starts, options.seed)
    pool, ids = (
        Pool(job, key=weak.key.and_also("starts")),
        np.arange(len(everything) * options.starts),
    )
    members = Members.of(options.runner.run(pool, ids, runs.SCREENING), options.starts)
    representatives = promising_optima(members)
    if not (representatives.followed >= 0).any(axis=1).all():
        return solve_records(problem, options, run=runs.CHALLENGING)
    finer = replace(problem, links=cast(MultipleShooting, problem.links).doubled())
    origins = representatives.origins(weak, members.rows, everything)
    answers = solve_rounds(
        Round(finer, everything, runs.CLOSING, origins, representatives, True), options
    )
    if doubtful := [k for k, own in answers.items() if not _is_convincing(own)]:
        again = problem.objective.discretise(layout.given, [*map(layout.data, doubtful)])
        plain = solve_records(again, options, run=runs.CHALLENGING)
        for k, own in zip(doubtful, plain, strict=True):
            answers[k] = min(own, answers[k], key=standing)
    return list(answers.values())


def promising_optima(members: Members) -> Representatives:
    """One member for each optimum near the best. The other starts are abandoned, with no cost."""
    rows = members.rows
    cost = np.where(finite := np.isfinite(rows["cost"]), rows["cost"], np.inf)
    promising = finite & (cost <= (1 + PROMISING) * cost.min(axis=1, keepdims=True))
    earlier = {name: rows[name] for name in FIGURES} | {"cost": np.full(cost.shape, np.nan)}
    earlier["status"] = np.where(finite, ABANDONED, NON_FINITE)
    return Representatives(members.optima(promising, SAME_SCREENED), earlier)


def _is_convincing(answer: Answer) -> bool:
    """Whether it is confirmed; and at the noise level, or a good fit that many starts found."""
    if answer.row["status"] != CONVERGED:
        return False
    bad = judge(answer.problem, answer.record, answer.row)
    if bad is not None and not bad.any():
        return True
    count = len(answer.problem.layout.series)
    best = {name: np.broadcast_to(a, (count, *a.shape)) for name, a in answer.row.items()}
    common = np.mean(answer.rows["cost"] <= (1 + NEAR) * answer.row["cost"]) >= COMMON
    return bool(common) and not unexplained(answer.problem, best, np.array([answer.record])).any()


def standing(answer: Answer) -> tuple[bool, float]:
    """The key by which answers rank: any that is not contradicted first, and then by cost."""
    return contradicts(answer.check), float(np.nan_to_num(answer.row["cost"], nan=np.inf))
