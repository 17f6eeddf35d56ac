"""The members of some records, as a search compares them, and every tolerance of that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batchfit.hints import Number, Rows
from batchfit.problem.problem import SAME_COST, Answer, row_of
from batchfit.solvers.status import CONVERGED

# These are shares of the best cost, like SAME_COST. Under a likelihood the costs are shifted, so
# that SAME_COST stands for this difference of the log-likelihood, and the others in proportion.
SAME_LIKELIHOOD = 0.01
AGREEING = 1e-3  # the loose integration of a search leaves stiff kinetics so far apart
SAME_SCREENED = 2e-3  # and the loose tolerance of screening, those of a chaotic record
NEAR = 1e-2  # within it, finer steps or closed gaps may still change which member is best
PROMISING = 0.25  # the same after screening, whose cost is not that of the exact fit
NO_MISFIT = 1e-7  # a cost that is as good as none, for noiseless data of size 1
MOST_OPTIMA = 8  # of a record, that are followed: they fill the kernel's lanes once


@dataclass(frozen=True, eq=False)
class Members:
    """The pool's rows by record and start. Member `id` is start `id % starts` of its record.

    Under a likelihood, "deviance" holds the pool's cost, and "cost" is shifted so that members
    compare by ratios, as sums of squares do. `handicap` is added to the costs in choosing the best.
    """

    rows: Rows
    handicap: Number = 0.0

    @classmethod
    def of(cls, flat: Rows, starts: int, has_likelihood: bool = False) -> "Members":
        """The members that have these rows, one for each id."""
        count = len(flat["cost"]) // starts
        rows = {name: a.reshape(count, starts, *a.shape[1:]) for name, a in flat.items()}
        if "sse" in rows and not (finite := np.isfinite(rows["cost"])).all():
            rows["sse"] = np.where(finite, rows["sse"], np.nan)  # it is that of the nodes alone
        if has_likelihood:
            cost = rows["cost"]
            least = np.min(cost, axis=1, where=np.isfinite(cost), initial=1e300, keepdims=True)
            rows |= {"deviance": cost, "cost": cost - least + 2 * SAME_LIKELIHOOD / SAME_COST}
        return cls(rows)

    @property
    def starts(self) -> int:
        return self.rows["cost"].shape[1]

    @cached_property
    def best(self) -> np.ndarray:
        """The best start of each record."""
        return best_members(self.rows["cost"] + self.handicap, self.rows["status"])

    @property
    def best_ids(self) -> np.ndarray:
        return self.starts * np.arange(len(self.best)) + self.best

    @cached_property
    def best_rows(self) -> Rows:
        return row_of(self.rows, (np.arange(len(self.best)), self.best))

    def within(self, share: float, floor: Number = 0.0) -> np.ndarray:
        """Whether each member's cost is within a share of its record's best, plus a floor."""
        return self.rows["cost"] <= ((1 + share) * self.best_rows["cost"] + floor)[:, None]

    def optima(self, wanted: np.ndarray, same: float, most: int = MOST_OPTIMA) -> np.ndarray:
        """For each `wanted` member of the `most` lowest optima, the best start there; else -1.

        Mirror solutions have one cost, so members are alike only if their parameters are too.
        """
        cost, theta, followed = self.rows["cost"], self.rows["theta"], np.full(wanted.shape, -1)
        for _ in range(most):
            if not (left := wanted & (followed < 0)).any():
                break
            leader = np.argmin(np.where(left, cost, np.inf), axis=1)
            at = np.arange(len(leader)), leader
            alike = left & (cost <= (1 + same) * cost[at][:, None])
            alike &= np.isclose(theta, theta[at][:, None], same**0.5, same).all(axis=2)
            followed = np.where(alike, leader[:, None], followed)
        return followed


def best_members(cost: np.ndarray, status: np.ndarray) -> np.ndarray:
    """The place of the lowest cost along the last axis; among near ties, of one that converged."""
    cost = np.where(np.isnan(cost), np.inf, cost)
    return np.argmin(cost * np.where(status == CONVERGED, 1, 1 + SAME_COST), axis=-1)


def is_lower(new: Answer, old: Answer) -> bool:
    """Whether a new answer of a record is another fit than the old, and a better one."""
    if "deviance" in old.rows:
        return bool(new.row["deviance"] < old.row["deviance"] - 2 * SAME_LIKELIHOOD)
    return bool(new.row["cost"] < (1 - SAME_COST) * old.row["cost"])


def overwrite(rows: Rows, places: np.ndarray, new: Rows, taken: np.ndarray) -> np.ndarray:
    """Write the `taken` of the new rows over their places in `rows`, and return those places."""
    for name in rows.keys() & new.keys():
        rows[name][places[taken]] = new[name][taken]
    return places[taken]
