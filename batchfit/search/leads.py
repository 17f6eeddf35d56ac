"""Rounds in which a few members stand for all: one for each distinct optimum.

Closing the gaps of a long record takes hundreds of dear iterations, most of all at a false minimum.
Weak 4D-Var sorts the same starts into their basins in a few dozen cheap ones. So a large fit
*scouts* with it, and only its best optima go on. A finer grid, too, needs each optimum but once.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batchfit.ensemble.pool import Pool
from batchfit.hints import Rows
from batchfit.objectives.weak import weak_version
from batchfit.problem.layout import Origin
from batchfit.problem.problem import SAME_COST, Problem, row_of
from batchfit.search.starts import Effort, starts_job
from batchfit.solvers.correcting import Correcting
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Solver
from batchfit.solvers.status import ABANDONED, CONVERGED, NON_FINITE

LARGE = 2000  # states at all samples, from which a fit scouts
MOST_LEADS = 8  # of a record: they fill the kernel's lanes once
SAME_SCOUTED, PROMISING = 2e-3, 1.25  # of the cost: what a loose search leaves open; over the best
SETTLED = 1e-3  # of the noise's variance: a fall of a large fit's cost that ends a stage
FIGURES = "cost", "sse", "status", "iterations", "theta"


class Leads(NamedTuple):
    """By record and start."""

    followed: np.ndarray  # the start that stands for it, or -1 if it is left as it is
    earlier: Rows  # the `FIGURES` so far

    @property
    def ids(self) -> np.ndarray:
        return np.flatnonzero(self.followed == np.arange(self.followed.shape[1]))

    def spread(self, rows: Rows) -> Rows:
        """From a row for each of `ids` to one for each member, flat."""
        starts, left = self.followed.shape[1], self.followed.ravel() < 0
        leaders = self.followed + starts * np.arange(len(self.followed))[:, None]
        found = row_of(rows, np.searchsorted(self.ids, np.where(left, 0, leaders.ravel())))
        found["iterations"] = found["iterations"] * ~left + self.earlier["iterations"].ravel()
        for name, column in found.items():
            if name in self.earlier.keys() - {"iterations"}:
                column[left] = self.earlier[name].reshape(column.shape)[left]
            elif column.dtype.kind == "f":
                column[left] = np.nan
        return found | {"id": np.arange(len(left))}

    def origins(self, problem: Problem, rows: Rows, records: np.ndarray) -> dict[int, Origin]:
        """By id. `rows` are those of `problem`, in which the records had these places."""
        space, found = problem.layout.space, {}
        for member in self.ids.tolist():
            record, start = divmod(member, self.followed.shape[1])
            row = row_of(rows, (records[record], start))
            theta = space.to_theta(space.to_natural(row["theta"]))
            found[member] = Origin(problem.links.paths(row, records[record]), theta)
        return found


def alike(rows: Rows, wanted: np.ndarray, same: float, most: int) -> np.ndarray:
    """By record and start, the best start of the same optimum, for the `most` lowest; else -1.

    Mirror solutions have one cost, so members are alike only if their parameters are too.
    """
    cost, theta, followed = rows["cost"], rows["theta"], np.full(wanted.shape, -1)
    for _ in range(most):
        if not (left := wanted & (followed < 0)).any():
            break
        leader = np.argmin(np.where(left, cost, np.inf), axis=1)
        at = np.arange(len(leader)), leader
        same_fit = left & (cost <= (1 + same) * cost[at][:, None])
        same_fit &= np.isclose(theta, theta[at][:, None], same**0.5, same).all(axis=2)
        followed = np.where(same_fit, leader[:, None], followed)
    return followed


def distinct_optima(rows: Rows, run: np.ndarray) -> Leads:
    """Among the members that have `run`, and converged."""
    followed = alike(rows, run & (rows["status"] == CONVERGED), SAME_COST, run.shape[1])
    earlier = {name: rows[name] for name in FIGURES}
    return Leads(followed, earlier | {"cost": rows.get("deviance", rows["cost"])})


def is_large(problem: Problem) -> bool:
    layout = problem.layout
    samples = max(sum(len(one.y) for one in record) for record in layout.series)
    return samples * len(layout.model.states) >= LARGE


def scout(problem: Problem, effort: Effort) -> tuple[Leads, dict[int, Origin]]:
    """A start that is not followed is abandoned, and has no cost."""
    layout, starts = problem.layout, effort.starts
    records = np.arange(len(layout.series))
    options = weak_version(problem.objective)
    weak = options.discretise(layout.given, [*map(layout.data, records.tolist())], precise=False)
    job = starts_job(weak, replace(effort.solver, tolerance=1e-3), starts, effort.seed)  # type: ignore[type-var]
    pool = Pool(job, key=weak.key.and_also("starts"))
    rows = effort.runner.run(pool, np.arange(len(records) * starts), "scouting")
    rows = {name: a.reshape(len(records), starts, *a.shape[1:]) for name, a in rows.items()}
    cost = np.where(np.isfinite(rows["cost"]), rows["cost"], np.inf)
    promising = np.isfinite(cost) & (cost <= PROMISING * cost.min(axis=1, keepdims=True))
    followed = alike(rows, promising, SAME_SCOUTED, MOST_LEADS)
    earlier = {name: rows[name] for name in FIGURES} | {"cost": np.full(cost.shape, np.nan)}
    earlier["status"] = np.where(np.isfinite(cost), ABANDONED, NON_FINITE)
    leads = Leads(followed, earlier)
    return leads, leads.origins(weak, rows, records)


def follower(problem: Problem, solver: Solver) -> Solver:
    """For members that begin near their optima."""
    if type(solver) is not GaussNewton or not is_large(problem):
        return solver
    count = np.sum(~np.isnan(problem.layout.cases["y"]), axis=(1, 2, 3)).max()
    return Correcting(replace(solver, tolerance=solver.tolerance or SETTLED / count))
