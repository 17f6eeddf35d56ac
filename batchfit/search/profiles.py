"""Profile likelihood: every parameter and every pinned value as one batch in the pool.

A member pins one parameter by equal bounds, and starts from the fit, moved as the linear analysis
predicts. A few small batches follow through the same executable: they continue from solved
neighbours, to mend refits that lost their way, to go further, and to sharpen the crossings.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.observability.intervals import Axis, Profile, crossing, is_flat
from batchfit.chain.chain import Interval
from batchfit.ensemble.pool import Job
from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Runner
from batchfit.errors import InputError
from batchfit.hints import Rows
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.problem.case import Case
from batchfit.problem.layout import Origin, Paths
from batchfit.problem.problem import Problem
from batchfit.search.refits import Refits
from batchfit.search.rounds import follow_ups
from batchfit.search.starts import given_point
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Member
from batchfit.solvers.status import CONVERGED, STALLED

LANES = 8  # refits differ widely in their iterations, and idle lanes cost as much as busy ones
MOST_ROUNDS = 6  # of continuing from neighbours, which a bent or one-sided profile needs
MOST_ITERATIONS = 300  # of a refit, beyond which it crawls along a null direction
SETTLING_ITERATIONS = 15  # for hidden states to follow a parameter that the data leave open
# A rise of over this factor times the last, plus this much, may be a refit in a false minimum.
SUDDEN, LEAST_RISE = 4, 0.1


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


class Refitter:
    """Refits one record from given starts, each with its own parameters pinned.

    The `noise` that scales a loss and the priors is held, so that all costs can be compared.
    """

    def __init__(
        self, problem: Problem, fixed: np.ndarray, noise: float, runner: Runner, run: Run
    ) -> None:
        self.problem, self.fixed = problem, fixed
        self.rows: Rows = {}

        def score(backend: Backend, case: Case, member: Member) -> dict[str, Array]:
            return problem.outputs(backend, case, member) | member.point._asdict()

        blank = problem.point(None)
        shared = problem.case(0) | {"schedule": np.float64(noise), "number": np.int64(0)}

        def completed(case: Case) -> Point:
            """The start, with the nodes that events add and no path gives."""
            blanks = Point(jnp.ones_like(blank.x), given_point(case).theta)
            return problem.links.started(case, blanks, jnp.zeros((), int))

        draw = completed if problem.layout.events else given_point
        job: Job = Job(problem, GaussNewton(), shared, lambda ids: {}, draw, score, width=LANES)
        self._refits = Refits(job, runner, run, blank, self._pinned(blank.theta[None], fixed[None]))

    def _pinned(self, theta: np.ndarray, held: np.ndarray) -> Case:
        bounds = (np.where(held, theta, end) for end in self.problem.shared["bounds"])
        return {"bounds": Interval(*bounds)}

    def __call__(
        self, starts: list[Refit], pinned: Sequence[Sequence[int]], most: int = MOST_ITERATIONS
    ) -> list[Refit]:
        space = self.problem.layout.space
        theta = space.to_theta(np.array([start.parameters for start in starts]))
        held = self.fixed | np.array([np.isin(np.arange(len(self.fixed)), p) for p in pinned])
        points = Point(np.array([start.x for start in starts]), theta)
        limit = {"solver": GaussNewton(max_iterations=most).settings()}
        rows = self.rows = self._refits(points, self._pinned(theta, held), limit)
        costs = np.where(np.isin(rows["status"], [CONVERGED, STALLED]), rows["cost"], np.nan)
        natural = np.where(held, [s.parameters for s in starts], space.to_natural(rows["theta"]))
        return [Refit(*row) for row in zip(rows["x"], natural, costs, strict=True)]


def polish(
    problem: Problem,
    paths: Paths,
    parameters: np.ndarray,
    fixed: np.ndarray,
    pivots: Sequence[int],
    noise: float,
    runner: Runner,
    label: str,
) -> tuple[Refitter, Refit]:
    """The exact model's fit from the paths of another."""
    origin = fitted = Origin(paths, parameters)
    run = Run(label, "each parameter is pinned at other values").across_switches(
        problem.links.switched
    )
    while True:
        refitter = Refitter(problem, fixed, noise, runner, run)
        (best,) = refitter([Refit(problem.point(origin).x, parameters)], [pivots])
        if not (further := follow_ups(problem, refitter.rows)[1]):
            break
        ((_, finer, _, repairs),) = further
        run = run._replace(label=run.label + ", repaired" * repairs)
        problem, origin = replace(problem, links=finer.links), finer.origins[0] or fitted
        parameters = parameters if np.isnan(best.cost) else best.parameters
    if np.isnan(best.cost):
        raise InputError(
            "A profile refits the exact model, and that fit does not converge from this result. "
            "Profile a converged fit by Strong4DVar, or take a shorter record."
        )
    return refitter, best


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
        moved = _secant(earlier.parameters, last.parameters, self.place, value)
        return last._replace(parameters=moved)

    def wanted(self, variance: float, threshold: float) -> list[Refit]:
        values, rise = self.values, self.rise(variance)
        # The first value beyond the threshold may be there only because its refit lost its way.
        beyond = np.flatnonzero(~(rise <= threshold))[:1]
        steady = rise[beyond] < SUDDEN * np.maximum(rise[beyond - 1], 0.0) + LEAST_RISE
        sudden = beyond[self.released | ~steady]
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
        scaled = second * np.exp(np.clip(reach * ratios, -3, 3))
        moved = np.where(signed, scaled, second + reach * (second - first))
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
    space = refitter.problem.layout.space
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
        starts = [Refit(s.x, np.clip(s.parameters, space.lower, space.upper)) for _, s in batch]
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
