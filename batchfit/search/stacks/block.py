"""The search of one block of a stack: its starts in rounds, until they agree at the noise level.

A record whose first few starts end at one cost needs no more, if its fit is at the noise level.
"""

from functools import partial
from typing import cast

import jax
import numpy as np

from batchfit.analysis.batched import AT_NOISE_LEVEL, OBJECTS, rows_per_point
from batchfit.compiling import evaluate
from batchfit.ensemble.pool import Job, Pool
from batchfit.ensemble.route import Run
from batchfit.hints import Rows
from batchfit.linalg.term import Point
from batchfit.objectives.descending import FINAL, NOISE, SCALES, SEARCH, Descending, Orders
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.parameters import seed_key
from batchfit.problem.problem import SAME_COST, Problem
from batchfit.search import runs
from batchfit.search.doubts import POOR, VERY_POOR
from batchfit.search.members import AGREEING, NO_MISFIT, SAME_LIKELIHOOD, overwrite
from batchfit.search.single.multistart import FINER, is_pulled, settings_for
from batchfit.search.single.stiffness import Schemes
from batchfit.search.stacks.scoring import score
from batchfit.search.starts import SolveOptions, given_point
from batchfit.solvers.member import Start
from batchfit.solvers.status import CONVERGED

AGREED = 3  # starts, which must also be half of those tried. Each round doubles their number.
TRUSTED = 1e-4  # the damping up to which one small step ends a stage


class StackSearch:
    """For the problem of a stack's typical record."""

    def __init__(self, problem: Problem, options: SolveOptions) -> None:
        problem.layout.cases["links"] = None  # records differ in which samples they have
        self.schemes, self.options, self.space = Schemes(problem), options, problem.layout.space
        self.shared = problem.case(0) | {"rows_per_point": np.array(rows_per_point(problem.layout))}
        self.shared["assessing"] = np.array(True)
        self.starts = self.shared["theta"].guess[None]  # which all records share
        if options.starts > 1 or not self.space.guessed.all():

            def drawn(number: jax.Array) -> jax.Array:
                return problem.guess(self.shared, seed_key(options.seed, number), number).theta

            key = problem.key.and_also("draws", options.starts, options.seed, *self._limits())
            self.starts = key.recall(lambda: evaluate(jax.vmap(drawn), np.arange(options.starts)))

    def _limits(self) -> list[bytes]:
        return [own.tobytes() for own in jax.tree.leaves(self.space.entries())]

    def solve(self, cases: Case) -> Rows:
        """A row for each record, which says whether it is in "doubt"."""
        count, starts = len(cases["y"]), self.options.starts
        self.cases, records = cases, np.arange(count)
        if starts == 1:
            rows = self._from_starts(runs.SIMULATING, records, FINAL)
            return self._with_doubts(self._confirmed(records, rows), np.ones(count, bool))
        members = _Members(count, starts, self.schemes.implicit.layout)
        self._search(members, records, AGREED)
        rows = self._polished(members, records)
        if len(again := np.flatnonzero(self._above_noise(rows) & (members.tried < starts))):
            before = members.least[again]
            self._search(members, again, starts)
            if len(again := again[members.within(SAME_COST, members.least[again]) < before]):
                overwrite(rows, again, self._polished(members, again), np.ones(len(again), bool))
        return self._with_doubts(rows, members.agreeing(records) >= AGREED)

    def _above_noise(self, rows: Rows) -> np.ndarray:
        """Without an sd, a signal that the fit missed altogether may pass for noise."""
        layout, share = self.schemes.implicit.layout, rows["unexplained"]
        stated = any(layout.has_sd) and not layout.has_likelihood
        passed = rows["verdict"] == AT_NOISE_LEVEL
        most = np.where(passed, np.inf if stated else VERY_POOR, POOR)
        return share > np.where(rows["verdict"] == OBJECTS, 0, most)

    def _search(self, members: "_Members", records: np.ndarray, upto: int) -> None:
        starts = self.options.starts
        while len(records) and not self.options.runner.late:
            upto = min(upto, starts)
            which, number = np.nonzero(np.arange(upto) >= members.tried[records, None])
            run = runs.DISAGREEING if members.tried.any() else runs.SIMULATING
            rows = self._from_starts(run, records[which] * starts + number, SEARCH)
            members.add(records[which], number, rows, self.shared["theta"].guess)
            agreed = members.agreeing(records) >= max(AGREED, upto / 2)
            records, upto = records[~agreed & (upto < starts)], 2 * upto

    def _from_starts(self, run: Run, ids: np.ndarray, last: int) -> Rows:
        number = ids % self.options.starts
        first = np.where((number == 0) & self.space.guessed.all(), NOISE, SCALES)
        orders = Orders(first, last, is_pulled(number))
        theta, problem = self.starts[number], self.schemes.implicit
        channels, point = [*problem.layout.channels.values()], problem.layout.grids[0].rows[0][0]
        for entry, k in getattr(cast(Descending, problem.schedule).shooting, "automatic", ()):
            weight = self.cases["noise"].weight[ids // self.options.starts, point, 0, k]
            theta[:, entry] = -np.log(weight * channels[k].base)
        return self._run(run, ids, theta, orders, np.zeros(len(ids), bool))

    def _polished(self, members: "_Members", records: np.ndarray) -> Rows:
        ids, theta = records * self.options.starts, members.theta[records]
        rows = self._run(runs.POLISHING, ids, theta, Orders(FINAL), members.stiff[records])
        return self._confirmed(records, rows)

    def _confirmed(self, records: np.ndarray, rows: Rows) -> Rows:
        """Where the check disagrees, with finer steps."""
        wrong = np.flatnonzero(~rows["agrees"] & np.isfinite(rows["cost"]))
        if len(wrong) and not self.options.runner.late:
            ids, orders = records[wrong] * self.options.starts, Orders(FINAL, finer=FINER)
            given = rows["theta"][wrong], orders, rows["stiff"][wrong]
            finer = self._run(runs.INTEGRATING_FINER, ids, *given)
            overwrite(rows, wrong, finer, np.isfinite(finer["cost"]))
        return rows

    def _with_doubts(self, rows: Rows, agreed: np.ndarray) -> Rows:
        """As in `decisions.doubts`: those that are unsound, or fit poorly."""
        lenient = agreed | (rows["verdict"] != OBJECTS)
        poor = rows["unexplained"] > np.where(lenient, VERY_POOR, POOR)
        poor &= (rows["verdict"] != AT_NOISE_LEVEL) & ~self.space.wide.any()
        return rows | {"doubt": poor | ~rows["agrees"] | (rows["status"] != CONVERGED)}

    def _run(
        self, run: Run, ids: np.ndarray, theta: np.ndarray, orders: Orders, stiff: np.ndarray
    ) -> Rows:
        solver, starts, _, runner = self.options
        shared = {
            "solver": settings_for(solver, orders),
            "assessing": np.array(orders.last == FINAL),
        }
        each = np.broadcast_arrays(*orders._replace(trusted=TRUSTED), ids)[:-1]

        def solve(problem: Problem, run: Run, some: np.ndarray, theta: np.ndarray) -> Rows:
            places = np.searchsorted(ids, some)

            def tickets(wanted: np.ndarray) -> Case:
                rows = np.minimum(np.searchsorted(some, wanted), len(some) - 1)
                record, number = np.divmod(some[rows], starts)
                own: Case = jax.tree.map(lambda column: column[record], self.cases)
                own["start"] = Start(Point(np.zeros((len(rows), 1, 1)), theta[rows]), 0 * rows)
                own["schedule"] = Orders(*(column[places[rows]] for column in each))
                return own | {"number": number}

            parts = self.shared, tickets, given_point, partial(score, problem)
            pool = Pool(
                Job(problem, solver, *parts, light=True),
                key=problem.key.and_also("stack", problem.layout.has_sd[0]),
            )
            return runner.run(pool, some, run, shared)

        rows = self.schemes.run(solve, run, ids, theta, stiff)
        return {name: np.array(column) for name, column in rows.items()}


class _Members:
    """By record: the cost of each start so far, and the best one's theta."""

    def __init__(self, count: int, starts: int, layout: Layout) -> None:
        self.has_likelihood, unknowns = layout.has_likelihood, len(layout.space.guess)
        self.costs, self.tried = np.full((count, starts), np.inf, np.float32), np.zeros(count, int)
        self.least, self.distance = np.full((2, count), np.inf)
        self.theta, self.stiff = np.zeros((count, unknowns)), np.zeros(count, bool)

    def add(self, records: np.ndarray, numbers: np.ndarray, rows: Rows, guess: np.ndarray) -> None:
        """Of optima that fit equally well, the best is the one nearest the guess."""
        costs = np.nan_to_num(rows["cost"], nan=np.inf, posinf=np.inf)
        distances = np.sum((rows["theta"] - guess) ** 2, axis=1)
        for number in np.unique(numbers):
            own = np.flatnonzero(numbers == number)
            which, cost = records[own], costs[own]
            lower = (self.within(SAME_COST, cost) < self.least[which]) | (self.tried[which] == 0)
            tied = (cost <= self.within(SAME_COST, self.least[which])) & (cost < np.inf)
            taken = own[lower | (tied & (distances[own] < self.distance[which]))]
            self.theta[records[taken]] = rows["theta"][taken]
            self.stiff[records[taken]] = rows["stiff"][taken]
            self.distance[records[taken]] = distances[taken]
            self.costs[which, number], self.tried[which] = np.minimum(cost, 1e38), number + 1
            self.least[which] = np.minimum(self.least[which], cost)

    def within(self, share: float, cost: np.ndarray) -> np.ndarray:
        """The highest cost that is within a share of this one, as `Members` has it."""
        return cost + share * (2 * SAME_LIKELIHOOD / SAME_COST if self.has_likelihood else cost)

    def agreeing(self, records: np.ndarray) -> np.ndarray:
        """Sums of squares are in units of the data's size."""
        limit = np.minimum(self.within(AGREEING, self.least[records]) + NO_MISFIT, 1e37)
        return np.sum(self.costs[records, : self.tried.max()] <= limit[:, None], axis=1)
