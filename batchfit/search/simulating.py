"""Fit records whose first states are known: by single shooting, and where in doubt by multiple.

Multiple shooting only adds. Its members are simulated again from their parameters, and each takes
the place of its namesake if it then ends lower. Its own answer stands only where no simulation can
hold it, as in a chaotic record or against the bounds of a state.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from batchfit.compiling import meanwhile
from batchfit.data.data import Data
from batchfit.ensemble.pool import Pool
from batchfit.hints import Json, Rows
from batchfit.linalg.term import Point
from batchfit.models.model import Model
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.case import Case
from batchfit.problem.layout import Origin
from batchfit.problem.problem import SAME_COST, Answer, Objective, Problem, row_of
from batchfit.problem.records import Records
from batchfit.search.rounds import judged, poor_fits, solve_records
from batchfit.search.starts import Effort, best_members, read_start, starts_job, unfinished_table
from batchfit.search.working import SAME_LIKELIHOOD, as_least_squares, ranked
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import COLD, GIVEN, Start
from batchfit.solvers.status import CONVERGED

FINER = 1e-4  # times the tolerance, for an answer that its check contradicts
MOST_SHOTS = 128  # starts of multiple shooting, beside a simulation that stands
FEW_STARTS = 8  # below which a best start may well be alone
SHOT_STATES, SHOT_UNKNOWNS = 12, 64  # beyond them, implicit shooting leaves the tapes
OUTSIDE = 1e-6  # of a state's size, beyond its bounds


def simulates(objective: Objective, effort: Effort) -> bool:
    """Unless the user chose the steps or the solver, or a study was begun by multiple shooting."""
    if type(objective) is not Strong4DVar or type(effort.solver) is not GaussNewton:
        return False
    begun = any(map(effort.runner.began_with, ["fitting", "fitting across switches"]))
    return objective.substeps is None and objective.stiff is not False and not begun


def solve_simulating(
    model: Model,
    records: Sequence[Sequence[Data]],
    objective: Strong4DVar,
    effort: Effort,
    start: object = None,
) -> list[Answer]:
    """`start` is an earlier result, for a single record."""
    read = objective.read(model, records)
    problem = objective.by_simulation(read)

    def shoot(some: Records, starts: int) -> list[Answer]:
        shooting = objective.by_shooting(some)
        origin = None if start is None else read_start(shooting.layout, start)
        return solve_records(shooting, effort._replace(starts=starts), origin)

    if problem is None:
        return shoot(read, effort.starts)
    members = _Members(problem, effort, None if start is None else read_start(read, start))
    sound, doubtful = members.sound(), members.doubtful()
    doubtful = np.flatnonzero(~sound | doubtful) if _is_shot(read) else members.failed()
    if not len(doubtful):
        return members.answers()
    starts = min(effort.starts, MOST_SHOTS) if sound[doubtful].all() else effort.starts
    shots = dict(zip(doubtful.tolist(), shoot(read.only(doubtful.tolist()), starts), strict=True))
    members.challenge(shots)
    answers, sound = members.answers(), members.sound()
    for record, shot in shots.items():
        own = answers[record]
        if _is_sound(shot) and _is_lower(shot, own) if sound[record] else _is_better(shot, own):
            answers[record] = shot
    return answers


def _is_shot(read: Records) -> bool:
    """Whether multiple shooting is quick enough to be worth a try."""
    small = len(read.model.states) <= SHOT_STATES and len(read.space.guess) <= SHOT_UNKNOWNS
    return small or not (read.likely or read.course)


def _is_sound(answer: Answer) -> bool:
    return bool(answer.check.get("agrees") and np.isfinite(answer.row["cost"]))


def _is_lower(shot: Answer, own: Answer) -> bool:
    if "deviance" in own.rows:
        return bool(shot.row["deviance"] < own.row["deviance"] - 2 * SAME_LIKELIHOOD)
    return bool(shot.row["cost"] < (1 - SAME_COST) * own.row["cost"])


def _is_better(shot: Answer, own: Answer) -> bool:
    """Than a simulation that is not sound."""
    return bool(np.isfinite(shot.row["cost"]) or not np.isfinite(own.row["cost"]))


class _Members:
    """The simulated members of every record, and what the check says of each one's best."""

    def __init__(self, problem: Problem, effort: Effort, origin: Origin | None) -> None:
        self.problem, self.effort, self.count = problem, effort, len(problem.layout.series)
        self.job = starts_job(problem, effort.solver, effort.starts, effort.seed)
        self.checks: dict[int, Json] = {}
        ids = np.arange(self.count * effort.starts)
        given = {} if origin is None else {0: origin.theta}
        with meanwhile(problem.links.prepare_check):
            self.flat = self._run("simulating", ids, given)
        self._check(np.arange(self.count))

    def _run(
        self, label: str, ids: np.ndarray, given: dict[int, np.ndarray], factor: float = 1.0
    ) -> Rows:
        """Every run has the same shapes, and so the same program."""
        layout, starts, blank = self.problem.layout, self.effort.starts, self.problem.point(None)
        known = np.array([*sorted(given), np.iinfo(int).max])
        table = np.array([*(given[k] for k in sorted(given)), blank.theta])

        def tickets(ids: np.ndarray) -> Case:
            rows = np.searchsorted(known, ids)
            warm = known[rows] == ids
            point = Point(np.zeros((len(ids), 1, 1)), table[np.where(warm, rows, -1)])
            start = Start(point, np.where(warm, GIVEN, COLD))
            return {**self.job.tickets(ids), "start": start, "links": np.full(len(ids), factor)}

        pool = Pool(replace(self.job, tickets=tickets), key=self.problem.key.and_also("simulation"))
        unfinished = partial(unfinished_table, layout, np.arange(self.count), starts)
        return self.effort.runner.run(pool, ids, label, table=unfinished)

    def _rank(self) -> None:
        shape = self.count, self.effort.starts
        rows = {name: a.reshape(*shape, *a.shape[1:]) for name, a in self.flat.items()}
        self.rows = ranked(rows) if self.problem.layout.likely else rows
        cost = np.where(self._within_bounds(), self.rows["cost"], 1e200 + self.rows["cost"])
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

    def _check(self, which: np.ndarray, refines: bool = True) -> None:
        self._rank()
        problem, best = self.problem, self.row
        if not len(which := which[np.isfinite(best["cost"][which])]):
            return
        if problem.layout.likely:
            problem, best = as_least_squares(problem, best)
        found = problem.links.checked(problem.likelihood, best, which)[0]
        self.checks |= zip(which.tolist(), found, strict=True)
        wrong = which[[not own["agrees"] for own in found]]
        if refines and len(wrong):
            ids = wrong * self.effort.starts + self.best[wrong]
            given = dict(zip(ids.tolist(), best["theta"][wrong], strict=True))
            rows = self._run("simulating finely", ids, given, FINER)
            self._take(rows, np.isfinite(rows["cost"]))
            self._check(wrong, refines=False)

    def _take(self, rows: Rows, wanted: np.ndarray) -> None:
        for name, column in rows.items():
            self.flat[name][rows["id"][wanted]] = column[wanted]

    def challenge(self, shots: dict[int, Answer]) -> None:
        given = {
            record * self.effort.starts + k: theta
            for record, shot in shots.items()
            for k, theta in enumerate(shot.rows["theta"])
            if np.isfinite(shot.rows["cost"][k])
        }
        if given:
            rows = self._run("simulating again", np.array(sorted(given)), given)
            self._take(rows, rows["cost"] < np.nan_to_num(self.flat["cost"][rows["id"]], nan=1e300))
            self._check(np.array([*shots]))

    def failed(self) -> np.ndarray:
        return np.flatnonzero(~np.isfinite(self.row["cost"]) | ~self._best_within_bounds())

    def _best_within_bounds(self) -> np.ndarray:
        return self._within_bounds()[np.arange(self.count), self.best]

    def sound(self) -> np.ndarray:
        """By record: its best member is confirmed, and keeps to the bounds."""
        agrees = [self.checks.get(k, {}).get("agrees", False) for k in range(self.count)]
        return np.array(agrees) & self._best_within_bounds()

    @np.errstate(all="ignore")  # a failed member holds infinities
    def doubtful(self) -> np.ndarray:
        """By record: it may be a false minimum, or one that a state's bounds would move."""
        cost, status, layout = self.rows["cost"], self.row["status"], self.problem.layout
        floor = 0.0 if layout.likely else 1e-14 * layout.cases["noise"].unit ** 2
        level = ((1 + SAME_COST) * self.row["cost"] + floor)[:, None]
        alone = (np.sum(cost <= level, axis=1) < 2) & (self.effort.starts >= FEW_STARTS)
        barred = np.nanmin(cost, axis=1, initial=np.inf) < (1 - SAME_COST) * self.row["cost"]
        found = alone | barred | (status != CONVERGED)
        left = np.flatnonzero(~found & np.isfinite(self.row["cost"]))
        found[poor_fits(self.problem, self.row, left)] = True
        return found

    def answers(self) -> list[Answer]:
        return [
            judged(Answer(self.problem, k, row_of(self.rows, k), best), self.checks.get(k, {}))
            for k, best in enumerate(self.best.tolist())
        ]
