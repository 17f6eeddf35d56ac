"""Whether a record's best fit can be believed."""

from dataclasses import replace

import numpy as np

from batchfit.analysis.judging import judge
from batchfit.hints import Rows
from batchfit.problem.check import Check, checked_status, contradicts
from batchfit.problem.problem import Answer, Problem, row_of
from batchfit.search.members import NEAR
from batchfit.solvers.status import CONVERGED, ITERATION_LIMIT

# Shares of the data's variance that a fit leaves. From the first on it may be a false minimum, as
# of an oscillator at the wrong frequency. The second is for what noise alone may explain: in a
# record too short for a verdict, or where many starts agree.
POOR, VERY_POOR = 0.05, 0.5


@np.errstate(all="ignore")  # a failed member holds infinities
def unexplained(problem: Problem, best: Rows, which: np.ndarray) -> np.ndarray:
    """For each of these records, the share of the variance that a poor fit leaves, or else zero.

    A fit that is known to be at the noise level is not poor.
    """
    if not problem.schedule.exact or problem.likelihood.robust:
        return np.zeros(len(which))
    y, weight = problem.layout.cases["y"][which], problem.layout.cases["noise"].weight[which]
    mean = np.nansum(y, axis=(1, 2), keepdims=True) / np.sum(y == y, axis=(1, 2), keepdims=True)
    side = problem.layout.cases["noise"].side
    apart = best["fitted"][which][:, :, None] - y
    apart = apart if side is None else np.where(side[which] * apart > 0, 0, apart)
    left, whole = (np.nansum((weight * own) ** 2, axis=(1, 2, 3)) for own in (apart, mean - y))
    shares = np.where(left > POOR * whole, left / whole, 0)
    for k in np.flatnonzero(shares):
        bad = judge(problem, int(which[k]), row_of(best, which[k]))
        if not (shares[k] > VERY_POOR if bad is None else bad.any()):
            shares[k] = 0
    return shares


def with_check(answer: Answer, check: Check) -> Answer:
    """The answer with its check. Members as good as a contradicted best share its fault."""
    if not contradicts(check):
        return replace(answer, check=check)
    status, cost = answer.rows["status"], answer.rows["cost"]
    blamed = (status == CONVERGED) & (cost <= (1 + NEAR) * cost[answer.best])
    # If no start got as far as a claim, the limit is the thing to report.
    blamed[answer.best] = status[answer.best] != ITERATION_LIMIT or np.any(status == CONVERGED)
    rows = answer.rows | {"status": checked_status(status, check, blamed)}
    if "sse" in check:  # open gaps would flatter the fit's own
        rows["sse"] = np.where(np.arange(len(cost)) == answer.best, check["sse"], rows["sse"])
    return replace(answer, rows=rows, check=check)
