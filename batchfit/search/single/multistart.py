"""The members of single shooting, through their runs: the search, revivals, and the polish.

A start from wide bounds mostly ends with some rates on a plateau, where they no longer matter. So
while few starts agree, the others are *revived*: along the directions that the data leave open they
are drawn anew, and a member keeps the result only if it is lower. Those near the best are then
polished with fine steps, and the best is checked. All runs share one program.
"""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import cast

import numpy as np

from batchfit.analysis.jacobians import prepare_uncertainty
from batchfit.compiling import meanwhile
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.route import Run
from batchfit.hints import Number, Rows
from batchfit.linalg.term import Point
from batchfit.objectives.descending import FINAL, NOISE, SCALES, SEARCH, Descending, Orders
from batchfit.problem.case import Case
from batchfit.problem.check import Check
from batchfit.problem.first_bounds import bounded_formulas
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Answer, Problem, row_of
from batchfit.search import legacy, runs
from batchfit.search.doubts import unexplained, with_check
from batchfit.search.members import NEAR, NO_MISFIT, Members, overwrite
from batchfit.search.single import decisions
from batchfit.search.single.stiffness import Schemes
from batchfit.search.starts import SolveOptions, starts_job, unfinished_table
from batchfit.search.working import as_least_squares
from batchfit.solvers.member import Entries, Solver, Start
from batchfit.solvers.status import ITERATION_LIMIT

# These four serve reaction networks whose rates are unknown over many decades.
REVIVALS = 3  # rounds, at most
OPEN = 1 / 9  # of an unknown's range: the standard error from which the data leave it open
UNBOUNDED_RANGE = 10.0  # taken for an entry of theta that has no bounds
SEARCH_SHARE = 0.2  # of max_iterations, after which a start on a plateau is better drawn anew
# A polish may change which members are near the best, and so takes several rounds. In the flat
# valley of a sloppy model, only the best gets more iterations than these.
MOST_POLISHES, POLISH_ITERATIONS = 6, 20
FINER = 1e-4  # times the tolerance, for growth over many decades under noise of one size
BRIEF = 4096  # points of all the members, up to which a search by explicit steps is brief
OUT_OF_BOUNDS = 1e200  # the handicap of a member whose states leave their bounds


def is_pulled(number: np.ndarray, turn: int = 0) -> np.ndarray:
    return (number // 2 + turn) % 2 == 0


def settings_for(solver: Solver, orders: Orders, most: float = np.inf) -> Entries:
    settings = solver.settings()
    allowed = settings["max_iterations"] * (SEARCH_SHARE if orders.last < FINAL else 1)
    return settings | {"max_iterations": np.int64(np.ceil(min(allowed, most)))}


class Multistart:
    """Single shooting from all starts of all records. Making one runs the search."""

    def __init__(self, problem: Problem, options: SolveOptions, origin: Origin | None) -> None:
        self.problem, self.options, self.count = problem, options, len(problem.layout.series)
        self.schemes = Schemes(problem, self.count * options.starts)
        self.checks: dict[int, Check] = {}
        ids, space = np.arange(self.count * options.starts), problem.layout.space
        theta = np.full((len(ids), len(space.guess)), np.nan)
        theta[0] = theta[0] if origin is None else origin.theta
        trusted = (ids % options.starts == 0) & (origin is not None or space.guessed.all())
        last = FINAL if options.starts == 1 else SEARCH
        self.polished, self.crawling = np.full(len(ids), last == FINAL), np.zeros(len(ids), bool)
        noisy = problem.layout.has_likelihood or cast(Descending, problem.schedule).estimates
        errors = partial(prepare_uncertainty, self.schemes.first, noisy)
        with meanwhile(
            problem.links.prepare_check, errors, partial(import_module, "scipy.special")
        ):
            orders = Orders(np.where(trusted, NOISE, SCALES), last)
            self.flat = self._run(runs.SIMULATING, ids, theta, orders)
        self._rank()
        for number in range(1, 1 + REVIVALS * (last == SEARCH)):
            self._revive(number)
        if not options.runner.late:
            self._finish(np.arange(self.count))

    def _run(
        self,
        run: Run,
        ids: np.ndarray,
        theta: np.ndarray,
        orders: Orders,
        turn: int = 0,
        most: float = np.inf,
        stiff: np.ndarray | None = None,
    ) -> Rows:
        """The rows of a run of `most` iterations. NaN in `theta` is drawn, anew for each `turn`."""
        (solver, starts, seed, runner), layout = self.options, self.problem.layout
        each = np.broadcast_arrays(*orders._replace(pulled=is_pulled(ids % starts, turn)))
        settings = settings_for(solver, orders, most)
        unfinished = partial(unfinished_table, layout, np.arange(self.count), starts)

        def solve(problem: Problem, run: Run, some: np.ndarray, theta: np.ndarray) -> Rows:
            job, places = starts_job(problem, solver, starts, seed), np.searchsorted(ids, some)

            def tickets(wanted: np.ndarray) -> Case:
                rows = np.minimum(np.searchsorted(some, wanted), len(some) - 1)
                start = Start(Point(np.zeros((len(rows), 1, 1)), theta[rows]), 0 * rows)
                own: Case = {**job.tickets(wanted), "start": start}
                own["schedule"] = Orders(*(column[places[rows]] for column in each))
                own["number"] = own["number"] + turn * starts
                return own

            brief = problem is not self.problem and self.count * starts * layout.nodes <= BRIEF
            pool = Pool(
                replace(job, tickets=tickets, brief=brief), key=problem.key.and_also("simulation")
            )
            return runner.run(pool, some, run, {"solver": settings}, unfinished)

        stiff = np.zeros(len(ids), bool) if stiff is None else stiff
        return self.schemes.run(solve, run, ids, theta, stiff)

    def _take(self, rows: Rows, wanted: np.ndarray | None = None) -> np.ndarray:
        """Keep some new rows, by default those that are lower, and return their ids."""
        ids, own = rows["id"], self.flat
        if wanted is None:
            wanted = rows["cost"] < np.nan_to_num(own["cost"][ids], nan=np.inf)
        own["iterations"][ids] += rows["iterations"]
        taken = overwrite(own, ids, rows | {"iterations": own["iterations"][ids]}, wanted)
        self._rank()
        return taken

    def _rank(self) -> None:
        model = self.problem.layout.model
        rows = Members.of(self.flat, self.options.starts, self.problem.layout.has_likelihood).rows
        self.inside = np.ones(rows["cost"].shape, bool)
        if model.bounds:
            ends = np.array([model.bounds.get(s, (-np.inf, np.inf)) for s in model.states])
            self.inside = decisions.within_bounds(rows["states"], *ends.T)
            if bounded_formulas(self.problem.layout):  # their penalty leaves a little slack
                first = self.problem.layout.cases["grid"].points.first[:, None, :, None] > 0
                excess = np.maximum(ends[:, 0] - rows["states"], rows["states"] - ends[:, 1])
                self.inside |= np.any(first & (excess > 0), axis=(2, 3))
        self.members = Members(rows, OUT_OF_BOUNDS * ~self.inside)

    @property
    def _floor(self) -> Number:
        """The cost that is as good as none, by record."""
        layout = self.problem.layout
        return 0.0 if layout.has_likelihood else NO_MISFIT * layout.cases["noise"].unit ** 2

    def _revive(self, number: int) -> None:
        ids = decisions.to_revive(self.members, self._floor)
        if len(ids) and not self.options.runner.late:
            theta = self._redrawn(ids, np.random.default_rng([self.options.seed, number]))
            self._take(self._run(runs.REVIVING, ids, theta, Orders(last=SEARCH), number))

    @np.errstate(all="ignore")  # a failed member holds infinities
    def _redrawn(self, ids: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """New starts: NaN for a member that failed, or of which the data leave nothing open."""
        layout, (starts, rows) = self.problem.layout, (self.options.starts, row_of(self.flat, ids))
        (lower, upper), guess = layout.shared["bounds"], layout.shared["theta"].guess
        bounded = np.isfinite(upper - lower)
        width, low = np.where(bounded, upper - lower, UNBOUNDED_RANGE), guess - UNBOUNDED_RANGE / 2
        drawn = np.where(bounded, lower, low) + width * random.random((starts, len(guess)))
        information, weight = rows["information"], (OPEN * width) ** -2
        if not layout.has_likelihood and not any(layout.has_sd):
            counts = np.isfinite(layout.cases["y"]).sum(axis=(1, 2, 3))
            information = information * (counts[ids // starts] / rows["cost"])[:, None, None]
        usable = np.isfinite(information.sum(axis=(1, 2)) + rows["cost"])
        information = np.where(usable[:, None, None], information, 0)
        ridge = weight + 1e-13 * np.diagonal(information, axis1=1, axis2=2)
        share = np.linalg.inv(information + ridge[:, None] * np.eye(len(guess))) * weight
        change = np.einsum("mij,mj->mi", share, drawn[ids % starts] - rows["theta"])
        usable &= np.abs(change / width).max(axis=1) > OPEN / 4
        return np.where(usable[:, None], np.clip(rows["theta"] + change, lower, upper), np.nan)

    def _onward(self, run: Run, ids: np.ndarray, orders: Orders, most: float = np.inf) -> Rows:
        return self._run(
            run, ids, self.flat["theta"][ids], orders, 0, most, self.flat["stiff"][ids]
        )

    def _polish(self, ids: np.ndarray, most: float) -> Rows:
        """A row for each id. Members that found one optimum share the row of their best."""
        if legacy.goes_on_with(self.options.runner, legacy.POLISHING_ALL):
            return self._onward(legacy.POLISHING_ALL, ids, Orders(FINAL), most)
        distinct, places = np.unique(decisions.polished_for(self.members, ids), return_inverse=True)
        rows = self._onward(runs.POLISHING, distinct, Orders(FINAL), most)
        return row_of(rows, places) | {"id": ids}

    def _finish(self, records: np.ndarray) -> None:
        """Polish the members near the best, and check the best of these records.

        One that a short polish does not end is in a flat valley, and goes on only if it is the
        best. Where the noise's size is still to settle, a cost from half way would not compare.
        """
        most = np.inf if cast(Descending, self.problem.schedule).estimates else POLISH_ITERATIONS
        for _ in range(MOST_POLISHES):
            near = self.members.within(NEAR, self._floor).ravel()
            if not len(ids := np.flatnonzero(near & ~self.polished)):
                break
            rows = self._polish(ids, most)
            cut = rows["status"] == ITERATION_LIMIT
            self.crawling[ids] = cut
            rows["status"] = np.where(cut, self.flat["status"][ids], rows["status"])
            self.polished[self._take(rows, np.ones(len(ids), bool))] = True
        for _ in range(MOST_POLISHES):
            best = self.members.best_ids[records]
            if not len(ids := best[self.crawling[best]]):
                break
            self.crawling[ids] = False
            rows = self._onward(runs.POLISHING_BEST, ids, Orders(FINAL, crawling=True))
            self._take(rows, np.isfinite(rows["cost"]))
        if len(wrong := self._check(records)):
            ids = self.members.best_ids[wrong]
            rows = self._onward(runs.INTEGRATING_FINER, ids, Orders(FINAL, finer=FINER))
            self._take(rows, np.isfinite(rows["cost"]))
            self._check(wrong)

    def _check(self, records: np.ndarray) -> np.ndarray:
        """Check these records, and return those that the check contradicts."""
        problem, best = self.problem, self.members.best_rows
        if not len(records := records[np.isfinite(best["cost"][records])]):
            return records
        if problem.layout.has_likelihood:
            problem, best = as_least_squares(problem, best)
        found = problem.links.checked(problem.likelihood, best, records)[0]
        self.checks |= zip(records.tolist(), found, strict=True)
        return records[[not own["agrees"] for own in found]]

    def challenge(self, shots: dict[int, Answer]) -> None:
        """Simulate from where the members of multiple shooting ended, and keep what is lower."""
        given = {
            record * self.options.starts + k: theta
            for record, shot in sorted(shots.items())
            for k, theta in enumerate(shot.rows["theta"])
            if np.isfinite(shot.rows["cost"][k])
        }
        if given:
            ids, theta = np.array([*given]), np.array([*given.values()])
            taken = self._take(self._run(runs.SIMULATING_AGAIN, ids, theta, Orders(NOISE, SEARCH)))
            self.polished[taken] = False
            self._finish(np.unique(taken // self.options.starts))

    def failed(self) -> np.ndarray:
        """Whether each record lacks a member that is finite and within the states' bounds."""
        inside = self.inside.ravel()[self.members.best_ids]
        return ~np.isfinite(self.members.best_rows["cost"]) | ~inside

    def sound(self) -> np.ndarray:
        """Whether each record has a best member that its check confirms."""
        agrees = [self.checks.get(k, {}).get("agrees", False) for k in range(self.count)]
        return np.array(agrees) & ~self.failed()

    @np.errstate(all="ignore")  # a failed member holds infinities
    def doubts(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each record is in grave doubt, and whether in slight doubt."""
        members, shares = self.members, np.zeros(self.count)
        unsound = decisions.is_pressed(members, self.inside) | ~self.sound()
        shares[~unsound] = unexplained(self.problem, members.best_rows, np.flatnonzero(~unsound))
        wide = bool(self.problem.layout.space.wide.any())
        return decisions.doubts(members, self._floor, unsound, shares, wide)

    def answer(self, record: int) -> Answer:
        rows, best = row_of(self.members.rows, record), int(self.members.best[record])
        problem = self.problem if rows["stiff"][best] else self.schemes.first
        return with_check(Answer(problem, record, rows, best), self.checks.get(record, {}))
