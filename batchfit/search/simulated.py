"""The members of single shooting, through their runs: the search, revivals, and the polish.

A start from wide bounds mostly ends with some rates on a plateau, where they no longer matter. So
while few starts agree, the others are *revived*: along the directions that the data leave open they
are drawn anew, and a member keeps the result only if it is lower. Those near the best are then
polished with fine steps, and the best is checked. All runs share one program.
"""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from batchfit.compiling import meanwhile
from batchfit.ensemble.pool import Pool
from batchfit.hints import Json, Rows
from batchfit.linalg.term import Point
from batchfit.objectives.descending import FINAL, NOISE, SCALES, SEARCH, Descending, Orders
from batchfit.problem.case import Case
from batchfit.problem.layout import Origin
from batchfit.problem.problem import SAME_COST, Answer, Problem, row_of
from batchfit.search.leads import MOST_LEADS, alike
from batchfit.search.rounds import POOR, judged, poor_fits
from batchfit.search.starts import Effort, best_members, starts_job, unfinished_table
from batchfit.search.working import as_least_squares, ranked
from batchfit.solvers.member import Start
from batchfit.solvers.status import CONVERGED, ITERATION_LIMIT

REVIVALS, ENOUGH = 3, 1 / 3  # rounds; and the share of agreeing starts that needs none
OPEN = 1 / 9  # of an unknown's range: the standard error from which the data leave it open
UNBOUNDED_RANGE = 10.0
SEARCH_SHARE = 0.2  # of max_iterations
AGREEING, NEAR = 1e-3, 1e-2  # of the best cost. For a likelihood, they are 0.1 and 1 of its log.
MOST_POLISHES, POLISH_ITERATIONS = 6, 20  # rounds; and for all but the best member
FINER = 1e-4  # times the tolerance, for an answer that its check contradicts
FEW_STARTS = 8  # below which a best start may well be alone
MIDDLING = 0.5  # the most of the variance that a fit may leave, if many starts agree on it
OUTSIDE = 1e-6  # of a state's size, beyond its bounds


class Simulated:
    """Member `id` is start `id % starts` of record `id // starts`."""

    def __init__(self, problem: Problem, effort: Effort, origin: Origin | None) -> None:
        self.problem, self.effort, self.count = problem, effort, len(problem.layout.series)
        self.job = starts_job(problem, effort.solver, effort.starts, effort.seed)
        self.checks: dict[int, Json] = {}
        ids, space = np.arange(self.count * effort.starts), problem.layout.space
        theta = np.full((len(ids), len(space.guess)), np.nan)
        theta[0] = theta[0] if origin is None else origin.theta
        trusted = (ids % effort.starts == 0) & (origin is not None or space.guessed.all())
        last = FINAL if effort.starts == 1 else SEARCH
        self.polished, self.crawling = np.full(len(ids), last == FINAL), np.zeros(len(ids), bool)
        with meanwhile(problem.links.prepare_check):
            orders = Orders(np.where(trusted, NOISE, SCALES), last)
            self.flat = self._run("simulating", ids, theta, orders)
        self._rank()
        for number in range(1, 1 + REVIVALS * (last == SEARCH)):
            self._revive(number)
        self._finish(np.arange(self.count))

    def _run(
        self,
        label: str,
        ids: np.ndarray,
        theta: np.ndarray,
        orders: Orders,
        turn: int = 0,
        most: float = np.inf,
    ) -> Rows:
        """What is NaN in `theta` is drawn, anew for each `turn`. `most` limits the iterations."""
        layout, starts = self.problem.layout, self.effort.starts
        pulled = (ids % starts // 2 + turn) % 2 == 0
        each = np.broadcast_arrays(*orders._replace(pulled=pulled))

        def tickets(wanted: np.ndarray) -> Case:
            rows = np.minimum(np.searchsorted(ids, wanted), len(ids) - 1)
            start = Start(Point(np.zeros((len(rows), 1, 1)), theta[rows]), 0 * rows)
            own: Case = {**self.job.tickets(wanted), "start": start}
            own["schedule"] = Orders(*(column[rows] for column in each))
            own["number"] = own["number"] + turn * starts
            return own

        pool = Pool(replace(self.job, tickets=tickets), key=self.problem.key.and_also("simulation"))
        settings = self.effort.solver.settings()
        allowed = settings["max_iterations"] * (SEARCH_SHARE if orders.last < FINAL else 1)
        settings["max_iterations"] = np.int64(np.ceil(min(allowed, most)))
        unfinished = partial(unfinished_table, layout, np.arange(self.count), starts)
        return self.effort.runner.run(pool, ids, label, {"solver": settings}, unfinished)

    def _take(self, rows: Rows, wanted: np.ndarray | None = None) -> np.ndarray:
        """By default those that are lower. Returns their ids."""
        ids, own = rows["id"], self.flat
        if wanted is None:
            wanted = rows["cost"] < np.nan_to_num(own["cost"][ids], nan=np.inf)
        own["iterations"][ids] += rows["iterations"]
        for name in rows.keys() - {"iterations"}:
            own[name][ids[wanted]] = rows[name][wanted]
        self._rank()
        return ids[wanted]

    def _rank(self) -> None:
        shape = self.count, self.effort.starts
        rows = {name: a.reshape(*shape, *a.shape[1:]) for name, a in self.flat.items()}
        self.rows = ranked(rows) if self.problem.layout.likely else rows
        self.inside = self._within_bounds()
        cost = np.where(self.inside, self.rows["cost"], 1e200 + self.rows["cost"])
        self.best = best_members(cost, self.rows["status"])
        self.row = row_of(self.rows, (np.arange(self.count), self.best))

    def _within_bounds(self) -> np.ndarray:
        model, states = self.problem.layout.model, self.rows["states"]
        if not model.bounds:
            return np.ones(states.shape[:2], bool)
        lower, upper = np.array([model.bounds.get(s, (-np.inf, np.inf)) for s in model.states]).T
        least, most = states.min(axis=2), states.max(axis=2)
        slack = OUTSIDE * np.maximum(most, -least)
        return ~((least + slack < lower) | (most - slack > upper)).any(axis=2)

    def _near(self, share: float, floor: float = 1e-7) -> np.ndarray:
        """By record and start. `floor` is the cost that is as good as none, for data of size 1."""
        layout = self.problem.layout
        none = 0.0 if layout.likely else floor * layout.cases["noise"].unit ** 2
        return self.rows["cost"] <= ((1 + share) * self.row["cost"] + none)[:, None]

    def _revive(self, number: int) -> None:
        agreeing = self._near(AGREEING)
        counts = agreeing.sum(axis=1, keepdims=True)
        wanted = (counts < max(ENOUGH * self.effort.starts, 2)) & ~(agreeing & (counts > 1))
        if len(ids := np.flatnonzero(wanted)):
            theta = self._redrawn(ids, np.random.default_rng([self.effort.seed, number]))
            self._take(self._run("reviving", ids, theta, Orders(last=SEARCH), number))

    @np.errstate(all="ignore")  # a failed member holds infinities
    def _redrawn(self, ids: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """NaN for a member that failed, or of which the data leave nothing open."""
        layout, (starts, rows) = self.problem.layout, (self.effort.starts, row_of(self.flat, ids))
        (lower, upper), guess = layout.shared["bounds"], layout.shared["theta"].guess
        bounded = np.isfinite(upper - lower)
        width, low = np.where(bounded, upper - lower, UNBOUNDED_RANGE), guess - UNBOUNDED_RANGE / 2
        drawn = np.where(bounded, lower, low) + width * random.random((starts, len(guess)))
        information, weight = rows["information"], (OPEN * width) ** -2
        if not layout.likely and not any(layout.has_sd):
            counts = np.isfinite(layout.cases["y"]).sum(axis=(1, 2, 3))
            information = information * (counts[ids // starts] / rows["cost"])[:, None, None]
        usable = np.isfinite(information.sum(axis=(1, 2)) + rows["cost"])
        information = np.where(usable[:, None, None], information, 0)
        ridge = weight + 1e-13 * np.diagonal(information, axis1=1, axis2=2)
        share = np.linalg.inv(information + ridge[:, None] * np.eye(len(guess))) * weight
        change = np.einsum("mij,mj->mi", share, drawn[ids % starts] - rows["theta"])
        usable &= np.abs(change / width).max(axis=1) > OPEN / 4
        return np.where(usable[:, None], np.clip(rows["theta"] + change, lower, upper), np.nan)

    def _onward(self, label: str, ids: np.ndarray, most: float = np.inf, **orders: Any) -> Rows:
        return self._run(label, ids, self.flat["theta"][ids], Orders(FINAL, **orders), most=most)

    def _polish(self, ids: np.ndarray, most: float) -> Rows:
        """A row for each id. Members that found one optimum share the row of their best."""
        if self.effort.runner.goes_on_with("polishing"):
            return self._onward("polishing", ids, most=most)
        wanted = np.isin(self.rows["id"], ids)
        followed = alike(self.rows, wanted, SAME_COST, MOST_LEADS).ravel()[ids]
        leaders = np.where(followed < 0, ids, ids - ids % self.effort.starts + followed)
        distinct, places = np.unique(leaders, return_inverse=True)
        rows = self._onward("polishing the optima", distinct, most=most)
        return row_of(rows, places) | {"id": ids}

    def _finish(self, records: np.ndarray) -> None:
        """A member that a short polish does not end is in a flat valley. Only the best goes on.

        Where the noise's size is still to settle, a cost from half way would not compare.
        """
        most = np.inf if cast(Descending, self.problem.schedule).estimates else POLISH_ITERATIONS
        for _ in range(MOST_POLISHES):
            if not len(ids := np.flatnonzero(self._near(NEAR).ravel() & ~self.polished)):
                break
            rows = self._polish(ids, most)
            cut = rows["status"] == ITERATION_LIMIT
            self.crawling[ids] = cut
            rows["status"] = np.where(cut, self.flat["status"][ids], rows["status"])
            self.polished[self._take(rows, np.ones(len(ids), bool))] = True
        for _ in range(MOST_POLISHES):
            best = records * self.effort.starts + self.best[records]
            if not len(ids := best[self.crawling[best]]):
                break
            self.crawling[ids] = False
            rows = self._onward("polishing the best", ids, crawling=True)
            self._take(rows, np.isfinite(rows["cost"]))
        if len(wrong := self._check(records)):
            ids = wrong * self.effort.starts + self.best[wrong]
            rows = self._onward("refining", ids, finer=FINER)
            self._take(rows, np.isfinite(rows["cost"]))
            self._check(wrong)

    def _check(self, records: np.ndarray) -> np.ndarray:
        """Returns those that it contradicts."""
        problem, best = self.problem, self.row
        if not len(records := records[np.isfinite(best["cost"][records])]):
            return records
        if problem.layout.likely:
            problem, best = as_least_squares(problem, best)
        found = problem.links.checked(problem.likelihood, best, records)[0]
        self.checks |= zip(records.tolist(), found, strict=True)
        return records[[not own["agrees"] for own in found]]

    def challenge(self, shots: dict[int, Answer]) -> None:
        """With the members of multiple shooting, by record."""
        given = {
            record * self.effort.starts + k: theta
            for record, shot in sorted(shots.items())
            for k, theta in enumerate(shot.rows["theta"])
            if np.isfinite(shot.rows["cost"][k])
        }
        if given:
            ids, theta = np.array([*given]), np.array([*given.values()])
            taken = self._take(self._run("simulating again", ids, theta, Orders(NOISE, SEARCH)))
            self.polished[taken] = False
            self._finish(np.unique(taken // self.effort.starts))

    def failed(self) -> np.ndarray:
        """By record: no member is finite and within the states' bounds."""
        return ~np.isfinite(self.row["cost"]) | ~self.inside[np.arange(self.count), self.best]

    def sound(self) -> np.ndarray:
        agrees = [self.checks.get(k, {}).get("agrees", False) for k in range(self.count)]
        return np.array(agrees) & ~self.failed()

    @np.errstate(all="ignore")  # a failed member holds infinities
    def doubts(self) -> tuple[np.ndarray, np.ndarray]:
        """By record. Grave: it fits poorly, or a state's bounds would move it. Slight: no other
        start vouches for it, or many do although its fit is middling.

        Rates from wide bounds overwhelm a shared grid, so there a poor fit is only a slight doubt.
        """
        agreeing, several = self._near(AGREEING).sum(axis=1), self.effort.starts >= FEW_STARTS
        slight = (agreeing < 2) & (several | (self.row["status"] != CONVERGED))
        lowest = np.fmin.reduce(np.where(self.inside, np.inf, self.rows["cost"]), axis=1)
        grave = (lowest < (1 - SAME_COST) * self.row["cost"]) | ~self.sound()
        poor = poor_fits(self.problem, self.row, np.flatnonzero(~grave))
        common = several & (agreeing[poor] >= ENOUGH * self.effort.starts)
        if not self.problem.layout.space.wide.any():
            grave[poor_fits(self.problem, self.row, poor, np.where(common, MIDDLING, POOR))] = True
        slight[poor] = True
        return grave, slight & ~grave

    def answer(self, record: int) -> Answer:
        found = Answer(self.problem, record, row_of(self.rows, record), int(self.best[record]))
        return judged(found, self.checks.get(record, {}))
