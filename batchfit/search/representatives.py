"""Runs in which one member stands for all that found the same optimum."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batchfit.hints import Rows
from batchfit.problem.layout import Origin
from batchfit.problem.problem import SAME_COST, Problem, row_of
from batchfit.search.members import Members
from batchfit.search.route import LARGE
from batchfit.solvers.correcting import Correcting
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Solver
from batchfit.solvers.status import CONVERGED

# A fall of the cost that ends a stage, in variances of the noise. A relative tolerance would hold a
# long chaotic record for hundreds of iterations.
SETTLED = 1e-3
FIGURES = "cost", "sse", "status", "iterations", "theta"


class Representatives(NamedTuple):
    """The members that stand for others, by record and start."""

    followed: np.ndarray  # the start that stands for it, or -1 if it is left as it is
    earlier: Rows  # the `FIGURES` so far

    @property
    def ids(self) -> np.ndarray:
        return np.flatnonzero(self.followed == np.arange(self.followed.shape[1]))

    def spread(self, rows: Rows) -> Rows:
        """A row for each member, given one for each of `ids`."""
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
        """The start of each of `ids`, from the `rows` of the `records` of an earlier `problem`."""
        space, found = problem.layout.space, {}
        for member in self.ids.tolist():
            record, start = divmod(member, self.followed.shape[1])
            row = row_of(rows, (records[record], start))
            theta = space.to_theta(space.to_natural(row["theta"]))
            found[member] = Origin(problem.links.paths(row, records[record]), theta)
        return found


def distinct_optima(members: Members, run: np.ndarray) -> Representatives:
    """One member for each optimum, among those that have `run` and converged."""
    rows = members.rows
    followed = members.optima(run & (rows["status"] == CONVERGED), SAME_COST, members.starts)
    earlier = {name: rows[name] for name in FIGURES}
    return Representatives(followed, earlier | {"cost": rows.get("deviance", rows["cost"])})


def follower(problem: Problem, solver: Solver) -> Solver:
    """The solver for members that begin near their optima."""
    if type(solver) is not GaussNewton or problem.layout.size < LARGE:
        return solver
    count = np.sum(~np.isnan(problem.layout.cases["y"]), axis=(1, 2, 3)).max()
    return Correcting(replace(solver, tolerance=solver.tolerance or SETTLED / count))
