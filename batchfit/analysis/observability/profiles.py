"""Profile likelihood: every parameter and every pinned value as one batch in the pool.

A member pins one parameter by equal bounds, and starts from the fit, moved as the linear analysis
predicts. A few small batches follow through the same executable: they continue from solved
neighbours, to mend refits that lost their way, to go further, and to sharpen the crossings.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.observability.intervals import Axis, Profile, crossing, is_flat
from batchfit.chain.chain import Chain, Interval
from batchfit.ensemble.pool import Job, Pool
from batchfit.ensemble.runner import Runner
from batchfit.errors import InputError
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.objectives.problem import Problem
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Case, Member
from batchfit.solvers.status import CONVERGED, STALLED

FIRST_WEIGHT, FIRST_DAMPING = 1e4, 1e-8
LANES = 8  # refits differ widely in their iterations, and idle lanes cost as much as busy ones
MOST_ROUNDS = 6
MOST_ITERATIONS = 300
SETTLING_ITERATIONS = 15


class Line(NamedTuple):
    """What the linear analysis says about one entry of theta."""

    place: int
    error: float
    slopes: np.ndarray  # of every entry, by this one
    pivots: list[int]  # other entries to hold, so that no refit wanders along a null direction


class Refit(NamedTuple):
    x: np.ndarray
    parameters: np.ndarray  # laid out like theta, in the user's units
    cost: float = np.nan  # NaN unless it was solved


class _Warm:
    """The problem without its early stages, whose loose model would let a good start drift away."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def first_stage(self, case: Case) -> Any:
        return self.problem.first_stage(case)._replace(weight=jnp.float64(FIRST_WEIGHT))

    def chain(self, case: Case, stage: Any) -> Chain:
        chain = self.problem.chain(case, stage)
        return replace(chain, advice=chain.advice._replace(damping=FIRST_DAMPING))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.problem, name)


class Refitter:
    """Refits one record from given starts, each with its own parameters pinned."""

    def __init__(self, problem: Problem, fixed: np.ndarray, runner: Runner) -> None:
        self.problem, self.fixed, self.runner = problem, fixed, runner
        self._tickets: Case = {}
        self._pool: Pool | None = None
        self.rows: dict[str, np.ndarray] = {}

    def __call__(
        self,
        starts: Sequence[Refit],
        pinned: Sequence[Sequence[int]],
        iterations: int = MOST_ITERATIONS,
    ) -> list[Refit]:
        space = self.problem.space
        theta = space.to_theta(np.array([start.parameters for start in starts]))
        held = self.fixed | np.array([np.isin(np.arange(len(self.fixed)), p) for p in pinned])
        self._tickets = {
            "first_x": np.array([start.x for start in starts]),
            "first_theta": theta,
            "lowest": np.where(held, theta, space.to_theta(space.lower)),
            "highest": np.where(held, theta, space.to_theta(space.upper)),
        }
        self._pool = self._pool or Pool(self._job())
        limit = {"solver": GaussNewton(max_iterations=iterations).settings()}
        rows = self.rows = self.runner.run(self._pool, np.arange(len(starts)), "profiling", limit)
        costs = np.where(np.isin(rows["status"], [CONVERGED, STALLED]), rows["cost"], np.nan)
        natural = np.where(held, [s.parameters for s in starts], space.to_natural(rows["theta"]))
        return [Refit(*row) for row in zip(rows["x"], natural, costs, strict=True)]

    def _job(self) -> Job:
        def score(backend: Backend, case: Case, member: Member) -> dict[str, Array]:
            return self.problem.outputs(backend, case, member) | member.point._asdict()

        return Job(
            _Warm(self.problem),
            GaussNewton(),
            self.problem.case(0),
            lambda ids: {name: rows[ids % len(rows)] for name, rows in self._tickets.items()},
            lambda case: Point(case["first_x"], case["first_theta"]),
            score,
            lambda case: {"theta_bounds": Interval(case["lowest"], case["highest"])},
            width=LANES,
        )


def polish(
    problem: Problem,
    states: Sequence[np.ndarray],
    parameters: np.ndarray,
    fixed: np.ndarray,
    pivots: Sequence[int],
    runner: Runner,
) -> tuple[Refitter, Refit]:
    """The least-squares fit from a fit's states (by experiment, data times x states)."""
    while True:
        refitter = Refitter(problem, fixed, runner)
        (best,) = refitter([Refit(_nodes(problem, states), parameters)], [pivots])
        if (finer := problem.refined(refitter.rows)) is None:
            break
        problem = finer[0]
        parameters = parameters if np.isnan(best.cost) else best.parameters
    if np.isnan(best.cost):
        raise InputError(
            "A profile refits the exact model, and that fit does not converge from this result. "
            "Profile a converged fit by Strong4DVar, or take a shorter record."
        )
    return refitter, best


def _nodes(problem: Problem, states: Sequence[np.ndarray]) -> np.ndarray:
    case, grid = problem.case(0), problem.grids[0]
    if "warm_x" in case and np.isfinite(case["warm_x"]).all():  # the answer on a coarser grid
        return case["warm_x"] / problem.state_scale(case)
    at = np.minimum(np.arange(problem.nodes) * problem.stride, len(grid.y) - 1)
    x = np.zeros((problem.nodes, len(problem.model.states)))
    for experiment, (rows, values) in enumerate(zip(grid.rows, states, strict=True)):
        mine = grid.points.experiment[at] == experiment
        x[mine] = np.column_stack([np.interp(at[mine], rows, column) for column in values.T])
    return x / problem.state_scale(case)


class _Side:
    """The refits on one side of one parameter's best value, outwards from it."""

    def __init__(self, line: Line, axis: Axis, sense: int, best: Refit) -> None:
        self.place, self.axis, self.sense, self.refits = line.place, axis, sense, [best]
        self.pivots = line.pivots
        self.released = False
        self.tried: set[tuple[float, float]] = set()  # values, with the cost they started from

    @property
    def values(self) -> np.ndarray:
        return np.array([refit.parameters[self.place] for refit in self.refits])

    def rise(self, variance: float) -> np.ndarray:
        return (np.array([refit.cost for refit in self.refits]) - self.refits[0].cost) / variance

    def add(self, refit: Refit) -> None:
        rivals = sorted([*self.refits, refit], key=lambda r: -np.nan_to_num(r.cost, nan=np.inf))
        by_value = {rival.parameters[self.place]: rival for rival in rivals}
        self.refits = [by_value[value] for value in sorted(by_value)[:: self.sense]]

    def continued(self, value: float) -> Refit | None:
        """A start from the last solved refits before `value`, unless that has been tried."""
        before = [
            refit
            for refit, known in zip(self.refits, self.values, strict=True)
            if self.sense * known < self.sense * value and not np.isnan(refit.cost)
        ]
        last, earlier = before[-1], before[max(len(before) - 2, 0)]
        if (value, last.cost) in self.tried:
            return None
        self.tried.add((value, last.cost))
        return last._replace(
            parameters=_secant(earlier.parameters, last.parameters, self.place, value)
        )

    def wanted(self, variance: float, threshold: float) -> list[Refit]:
        values, rise = self.values, self.rise(variance)
        # The first value beyond the threshold may be there only because its refit lost its way.
        beyond = np.flatnonzero(~(rise <= threshold))[:1]
        sudden = [
            k for k in beyond if self.released or not rise[k] < 4 * max(rise[k - 1], 0.0) + 0.1
        ]
        pins = [*values[sudden], self.axis.next_value(values, rise, threshold)]
        starts = [self.continued(pin) for pin in pins if pin is not None]
        return [start for start in starts if start is not None]


def _secant(first: np.ndarray, second: np.ndarray, place: int, value: float) -> np.ndarray:
    """Along the line through two parameter vectors: in logarithms, for those that keep a sign."""
    ends = np.array([first[place], second[place], value])
    moved = second.copy()
    if ends[0] != ends[1]:
        along = np.log(np.abs(ends)) if (ends * value > 0).all() else ends
        reach = np.clip((along[2] - along[1]) / (along[1] - along[0]), -1e3, 1e3)
        signed = first * second > 0
        ratios = np.log(np.divide(second, first, out=np.ones(len(first)), where=signed))
        moved = np.where(
            signed,
            second * np.exp(np.clip(reach * ratios, -3, 3)),
            second + reach * (second - first),
        )
    moved[place] = value
    return moved


def profiles(
    refitter: Refitter,
    best: Refit,
    labels: Sequence[str],
    lines: Sequence[Line],
    variance: float,
    threshold: float,
) -> dict[str, Profile]:
    """The profile along each line, by its entry's label."""
    space = refitter.problem.space
    sides, batch = [], []
    for line in lines:
        place, error, slopes, _ = line
        value = best.parameters[place]
        size = abs(value) if abs(value) > 1e-6 * space.size[place] else space.size[place]
        lower = max(space.lower[place], value / 1e6 if space.log[place] else -np.inf)
        axis = Axis(value, error, size, lower, space.upper[place])
        behind = best.parameters - 1e-2 * min(size, np.nan_to_num(error, nan=size)) * slopes
        for sense in (-1, 1):
            sides.append(_Side(line, axis, sense, best))
            for pin in axis.first_values(sense):
                start = _secant(behind, best.parameters, place, pin)
                batch.append((sides[-1], best._replace(parameters=start)))
    for _ in range(MOST_ROUNDS):
        if not batch:
            break
        starts = [
            start._replace(parameters=np.clip(start.parameters, space.lower, space.upper))
            for _, start in batch
        ]
        # Along a null direction the hidden states may move far. They go first, on their own.
        if sliding := [k for k, (side, _) in enumerate(batch) if np.isnan(side.axis.error)]:
            everything = [range(len(labels))] * len(sliding)
            settled = refitter([starts[k] for k in sliding], everything, SETTLING_ITERATIONS)
            for k, refit in zip(sliding, settled, strict=True):
                starts[k] = refit
        refits = refitter(starts, [[side.place, *side.pivots] for side, _ in batch])
        for (side, _), refit in zip(batch, refits, strict=True):
            side.add(refit)
            bounded = (refit.parameters <= space.lower) | (refit.parameters >= space.upper)
            if side.pivots and np.delete(bounded, [side.place, *side.pivots]).any():
                # With a partner on its bound, holding the pivots is no longer free of cost.
                side.pivots, side.tried = [], set()
                side.released = True
        batch = [(side, start) for side in sides for start in side.wanted(variance, threshold)]
    pairs = zip(sides[::2], sides[1::2], strict=True)
    return {labels[pair[0].place]: _profile(pair, labels, variance, threshold) for pair in pairs}


def _profile(
    sides: tuple[_Side, _Side], labels: Sequence[str], variance: float, threshold: float
) -> Profile:
    below, above = sides
    parameters = np.array([refit.parameters for refit in below.refits[:0:-1] + above.refits])
    lower, upper = (crossing(side.values, side.rise(variance), threshold) for side in sides)
    return Profile(
        best=float(below.axis.best),
        lower=lower,
        upper=upper,
        flat=any(is_flat(side.values, side.rise(variance), side.axis.size) for side in sides),
        threshold=threshold,
        values=parameters[:, below.place],
        rise=np.concatenate([below.rise(variance)[:0:-1], above.rise(variance)]),
        others={label: parameters[:, k] for k, label in enumerate(labels) if k != below.place},
    )
