"""Maximise the marginal likelihood of a model with process noise, by Newton's method on theta.

Each value is a member of the pool, which finds the path for parameters that it holds. One run gives
a stencil of them for the slope and the curvature, and the next tries steps of several lengths.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np

from batchfit.analysis.jacobians import with_held_theta
from batchfit.ensemble.pool import Pool, Table
from batchfit.errors import InputError
from batchfit.hints import Rows
from batchfit.linalg.square_root import Covariance
from batchfit.linalg.term import Point
from batchfit.linalg.walks.dense import LEAST_DAMPING
from batchfit.links.single_shooting.chain import REACH
from batchfit.objectives.strong import Strong4DVar
from batchfit.objectives.weak import Weak4DVar
from batchfit.problem.case import Case
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Answer, Problem, row_of
from batchfit.problem.records import Records
from batchfit.problem.roles import noise_parameters
from batchfit.problem.switches import entries_of
from batchfit.search import runs
from batchfit.search.members import Members
from batchfit.search.request import Request
from batchfit.search.starts import SolveOptions, starts_job
from batchfit.search.working import without_likelihood
from batchfit.solvers.member import GIVEN, SOLVED, Start
from batchfit.solvers.status import ABANDONED, CONVERGED, ITERATION_LIMIT, NON_FINITE, STALLED

MOST_UNKNOWNS = 50  # a stencil has their square of members
DESCENTS, MOST_STEPS, MOST_HALVINGS = 2, 50, 4
# Of a stencil's arm: in standard errors if all else were known, and at most, of a value's size.
ARM, LONGEST_ARM = 0.25, 0.05
LENGTHS = np.array([1, 0.5, 0.2, 0.05, 0.01, 2, 4])  # of a step, over Newton's
GAIN = 1e-3  # of the deviance, that a step must promise. It is 0.03 standard errors.
UNMOVED = (
    0.04  # the change of the deviance, and the squared one in standard errors, by a finer grid
)


class Stencil(NamedTuple):
    slope: np.ndarray  # of the deviance
    curvature: np.ndarray
    gain: np.ndarray  # points x (states + channels) x theta


class Summit(NamedTuple):
    row: Rows
    stencil: Stencil


def solve_marginal(request: Request) -> list[Answer]:
    """Each record's answer, one after another."""
    if (count := len(request.read.space.guess)) > MOST_UNKNOWNS:
        raise InputError(
            f"A model with process_noise may have {MOST_UNKNOWNS} unknowns, but has {count}. Fix "
            'some, or use Weak4DVar(covariances={"model": ...}).'
        )
    return [_solve(request, request.read.only([k])) for k in range(len(request.records))]


def _solve(request: Request, read: Records) -> Answer:
    objective, options = cast(Strong4DVar, request.objective), request.options
    paths, found = Paths(objective.by_laplace(read), options), list[Summit]()
    starts = paths.starts(request.origin(read) or _weak_answer(read, objective, options))
    rows = starts | {"status": np.where(np.isfinite(starts["cost"]), ABANDONED, NON_FINITE)}
    order = [k for k in np.argsort(rows["cost"])[:DESCENTS] if np.isfinite(rows["cost"][k])]
    for k in order:
        found.append(paths.descend(row_of(rows, k), found))
    if not found:
        return Answer(paths.problem, 0, row_of(Members.of(rows, options.starts, True).rows, 0), 0)
    best = int(np.argmin([own.row["cost"] for own in found]))
    summit, agreeing = (
        found[best],
        [k for k, own in zip(order, found, strict=True) if _is_at(found[best], own.row)],
    )
    for k, own in zip(order, found, strict=True):
        for name in rows:
            rows[name][k] = own.row[name]
    for finer in range(1, 1 + MOST_HALVINGS * (not options.runner.late)):
        step, old = paths.problem.layout.grids[0].points.h.max() / 2, summit
        origin = Origin(paths.problem.links.paths(old.row), old.row["theta"])
        paths = Paths(objective.by_laplace(read, step, finer), options)
        summit = paths.descend(
            row_of(paths.at(paths.problem.point(origin), old.row["theta"][None]), 0), []
        )
        summit.row["iterations"] += old.row["iterations"]
        moved = summit.row["theta"] - old.row["theta"]
        apart = max(
            abs(summit.row["cost"] - old.row["cost"]),
            abs(moved @ old.stencil.curvature @ moved) / 2,
        )
        if not apart > UNMOVED * 3 or options.runner.late:  # the error that is left is a third
            break
    return _answer(paths.problem, rows, agreeing, summit)


def _weak_answer(read: Records, objective: Strong4DVar, options: SolveOptions) -> Origin:
    """Weak 4D-Var's path is near, though its parameters are biased."""
    model, records = without_likelihood(read.given.without_process_noise(), read)
    weak = Weak4DVar(background=objective.background).discretise(model, records, precise=False)
    pool = Pool(
        starts_job(weak, options.solver, options.starts, options.seed),
        key=weak.key.and_also("starts"),
    )
    members = Members.of(
        options.runner.run(pool, np.arange(options.starts), runs.SCATTERING), options.starts
    )
    row = row_of(members.best_rows, 0)
    theta = read.space.taken_from(weak.layout.space, row["theta"])
    theta[[*entries_of(read, [*noise_parameters(read), *read.model.process_noise.values()])]] = (
        np.nan
    )
    return Origin(weak.links.paths(row), theta)


class Paths:
    """The members of one record on one grid."""

    def __init__(self, problem: Problem, options: SolveOptions) -> None:
        self.problem, self.options, blank = problem, options, problem.point(None)
        self._table = Table(
            Case(
                number=np.zeros(1, int),
                start=Start(Point(blank.x[None], blank.theta[None]), np.zeros(1, int)),
            )
        )
        job = replace(starts_job(problem, options.solver, 1, options.seed), tickets=self._table)
        self._pool = Pool(job, key=problem.key.and_also("paths"))
        self._pool.shared["solver"]["double"] = np.True_
        self.lower, self.upper = problem.layout.shared["bounds"]

    def at(
        self,
        point: Point,
        theta: np.ndarray,
        warmth: int = SOLVED,
        numbers: np.ndarray | None = None,
    ) -> Rows:
        """A row for each theta, from one path."""
        ids = np.arange(len(theta))
        start = Start(
            Point(np.broadcast_to(point.x, (len(ids), *point.x.shape)), theta), 0 * ids + warmth
        )
        self._table.rows = Case(number=0 * ids if numbers is None else numbers, start=start)
        rows = self.options.runner.run(self._pool, ids, runs.INTEGRATING)
        return rows | {"cost": np.where(np.isfinite(rows["cost"]), rows["cost"], np.inf)}

    def starts(self, origin: Origin) -> Rows:
        """The last has the origin's parameters, and the first the guesses."""
        count = self.options.starts
        theta, numbers = np.full((count, len(origin.theta)), np.nan), np.arange(count)
        if count > 1 or np.isfinite(origin.theta).all():
            theta[-1], numbers[-1] = origin.theta, 0
        return self.at(self.problem.point(origin), theta, GIVEN, numbers)

    def descend(self, row: Rows, known: list[Summit]) -> Summit:
        """To a maximum of the likelihood, or until it joins one that is `known`."""
        arms, status, steps = LONGEST_ARM / 5 * self._size(row["theta"]), ITERATION_LIMIT, 0
        while status == ITERATION_LIMIT and (steps := steps + 1) <= MOST_STEPS:
            if same := [own for own in known if _is_at(own, row)]:
                return same[0]
            stencil, size = self._stencil(row, arms), self._size(row["theta"])
            with np.errstate(divide="ignore"):
                wanted = np.minimum(
                    ARM * np.sqrt(2 / np.abs(np.diag(stencil.curvature))), LONGEST_ARM * size
                )
            arms, fitting = wanted, np.all(arms < 3 * wanted)
            step = self._newton(row["theta"], stencil)
            promise = -stencil.slope @ step / 2
            step *= min(1, REACH / np.max(np.abs(step) / size, initial=1e-300))
            trials = np.clip(row["theta"] + LENGTHS[:, None] * step, self.lower, self.upper)
            tried = self.at(Point(row["x"], row["theta"]), trials[: 1 if promise < GAIN else None])
            gained = row["cost"] - tried["cost"].min()
            row = row_of(tried, int(tried["cost"].argmin())) if gained > 0 else row
            if fitting and (promise < GAIN or gained < GAIN / 10):
                status = CONVERGED if promise < 100 * GAIN else STALLED
            if self.options.runner.late:
                break
        return Summit(row | {"status": np.array(status), "iterations": np.array(steps)}, stencil)

    def _size(self, theta: np.ndarray) -> np.ndarray:
        return np.where(self.problem.layout.space.log, 1, np.maximum(np.abs(theta), 1))

    @np.errstate(invalid="ignore")
    def _stencil(self, row: Rows, arms: np.ndarray) -> Stencil:
        """Central differences. Beside a bound their centre lies further in."""
        arms, count = np.minimum(arms, (self.upper - self.lower) / 2), len(arms)
        centre, axes = np.clip(row["theta"], self.lower + arms, self.upper - arms), np.diag(arms)
        i, j = np.array([*combinations(range(count), 2)], int).reshape(-1, 2).T
        moves = np.vstack([axes, axes[i] + axes[j]])
        rows = self.at(
            Point(row["x"], centre), centre + np.vstack([moves, -moves, np.zeros(count)])
        )
        (ahead, behind), middle = np.split(rows["cost"][:-1], 2), rows["cost"][-1]
        bends = ahead + behind - 2 * middle
        curvature = np.diag(bends[:count])
        curvature[i, j] = curvature[j, i] = (bends[count:] - bends[i] - bends[j]) / 2
        curvature = np.nan_to_num(curvature / np.outer(arms, arms), posinf=0, neginf=0)
        slope = np.nan_to_num((ahead - behind)[:count] / (2 * arms), posinf=0, neginf=0)
        read = np.moveaxis(np.concatenate([rows["states"], rows["fitted"]], axis=2), 0, -1)
        gain = (read[..., :count] - read[..., len(moves) :][..., :count]) / (2 * arms)
        return Stencil(slope + curvature @ (row["theta"] - centre), curvature, gain)

    def _newton(self, theta: np.ndarray, stencil: Stencil) -> np.ndarray:
        """Downhill also where the cost curves down. An entry that presses on a bound stays."""
        slope, step = stencil.slope, np.zeros(len(theta))
        free = ~((theta <= self.lower) & (slope > 0) | (theta >= self.upper) & (slope < 0))
        size = self._size(theta)[free]
        values, vectors = np.linalg.eigh(
            stencil.curvature[np.ix_(free, free)] * np.outer(size, size)
        )
        pulls = vectors.T @ (slope[free] * size)
        values = np.maximum(np.abs(values), np.abs(pulls) / REACH + LEAST_DAMPING)
        step[free] = -size * (vectors @ (pulls / values))
        return step


def _is_at(summit: Summit, row: Rows) -> bool:
    """Within a standard error."""
    apart = row["theta"] - summit.row["theta"]
    near = abs(apart @ summit.stencil.curvature @ apart) < 2
    return bool(near and -GAIN <= row["cost"] - summit.row["cost"] < 2)


def _answer(problem: Problem, starts: Rows, agreeing: list[int], summit: Summit) -> Answer:
    """The other starts keep their figures from the first grid."""
    count, (row, stencil) = len(starts["cost"]), summit
    row = row | {"freedom": np.array(float(len(row["theta"])))}
    rows = {name: np.repeat(np.asarray(own)[None], count, axis=0) for name, own in row.items()}
    others, shift = (
        np.setdiff1d(np.arange(count), agreeing),
        row["cost"] - starts["cost"][agreeing[0]],
    )
    for name in ("theta", "cost", "status", "iterations", "sse"):
        rows[name][others] = starts[name][others] + (shift if name == "cost" else 0)
    answer = Answer(problem, 0, row_of(Members.of(rows, count, True).rows, 0), int(agreeing[0]))
    lower, upper = problem.layout.shared["bounds"]
    free = (row["theta"] > lower) & (row["theta"] < upper)
    values, vectors = np.linalg.eigh(stencil.curvature[np.ix_(free, free)] / 2)
    flat, root = values <= LEAST_DAMPING, np.zeros((len(free), free.sum()))
    root[free] = vectors / np.sqrt(np.where(flat, np.inf, values))
    unbounded = np.zeros(len(free))
    unbounded[free] = np.sum(vectors[:, flat] ** 2, axis=1)
    return replace(
        answer,
        covariance=with_held_theta(
            answer, Covariance(root @ root.T, unbounded, np.zeros(0), root, gain=stencil.gain)
        ),
    )
