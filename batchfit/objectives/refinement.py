"""After a round of multiple shooting: would another grid, scheme or scale change the answer?

A bias b in each of n samples moves the answer by up to b sqrt(n) / sd standard errors, which sets
the integration error that is allowed. An interval with error e, cut m times finer, keeps e / m^4,
so the fewest steps meet the allowance when m is proportional to the fifth root of e per step.
"""

import copy
from typing import TypeVar

import numpy as np

from batchfit.objectives.probe import MOST_STATES, stiffness
from batchfit.objectives.shooting import Earlier, Shooting

BIAS = 0.02  # in standard errors
LEAST_ERROR = 1e-8  # as a fraction of the states' sizes
MOST_ROUNDS, MOST_FACTOR = 4, 8
MOST_POINTS, MOST_GROWTH = 20_000, 8  # refinement stops when it has passed both
STABLE = 1.5  # RK4 follows a rate up to 2.8 per step, but badly near that limit
MISJUDGED = 1e3  # a size that is off by this factor hinders the solver
Rows = dict[str, np.ndarray]
Kind = TypeVar("Kind", bound=Shooting)


def refine(problem: Kind, best: Rows) -> tuple[Kind, np.ndarray] | None:
    """A better problem for the records that need one. Its first start is their present answer.

    Beside each record's best row, `best` may hold the shares of its starts that did not converge,
    "unsettled", and that were not finite, "overflowed".
    """
    if problem.round >= MOST_ROUNDS:
        return None
    finite = np.isfinite(best["cost"])
    best = dict.fromkeys(["unsettled", "overflowed"], np.zeros(len(finite))) | best
    allowed = _allowed_error(problem, slice(None), best["cost"])
    coarse = finite & ~(best["integration_error"].sum(axis=1) <= allowed) & _may_refine(problem)
    coarse &= (best["unsettled"] < 1) | (problem.round < 2)  # by then the grid is not the cause
    troubled = ~finite | (best["unsettled"] > 0.5)
    magnitude = np.abs(best["states"]).max(axis=1)
    sizes = np.array([scales.size for scales in problem.scales])
    usable = finite[:, None] & (magnitude > 0) & np.isfinite(magnitude)
    sizes, off = np.where(usable, magnitude, sizes), sizes / np.where(usable, magnitude, sizes)
    # Gaps that are closed to a far too large scale are not closed.
    misjudged = (off > MISJUDGED).any(axis=1) | (troubled & (off < 1 / MISJUDGED).any(axis=1))
    misjudged &= problem.round < 2

    suspects = np.flatnonzero(coarse | troubled)
    stiffen = len(suspects) > 0 and _is_stiff(problem, best, suspects[0])
    again = np.flatnonzero(coarse | misjudged | (troubled & stiffen))
    if not len(again):
        return None

    finer = copy.copy(problem)
    finer.round, finer.stiff = problem.round + 1, problem.stiff or stiffen
    finer.series = [problem.series[k] for k in again]
    finer.scales = [
        problem.scales[k].resized(sizes[k], problem.model) if misjudged[k] else problem.scales[k]
        for k in again
    ]
    finer.earlier = [_earlier(problem, best, k) if finite[k] else None for k in again.tolist()]
    finer.fineness = [
        _fineness(problem, k, best["integration_error"][k], allowed[k])
        if coarse[k] and not stiffen
        else problem.fineness[k]
        for k in again.tolist()
    ]
    finer.lay_out()
    return finer, again


def integration_notes(problem: Shooting, record: int, row: Rows) -> list[str]:
    notes = ["The model is stiff, and was integrated implicitly."] * problem.stiff
    if not np.isfinite(row["cost"]):
        return []
    error = row["integration_error"].sum()
    allowed = _allowed_error(problem, slice(record, record + 1), row["cost"])[0]
    if not error <= max(allowed / BIAS, 1e-6):
        notes.append(
            f"The integration error, {error:.2g} of the states' sizes in all, may show in the "
            "answer. Raise Strong4DVar(substeps=...), or smooth any jump in the model."
        )
    return notes


def _allowed_error(problem: Shooting, records: slice, cost: np.ndarray) -> np.ndarray:
    count = np.sum(~np.isnan(problem.records["y"][records]), axis=(1, 2, 3))
    noise = np.sqrt(cost / count) / problem.records["unit"][records]
    return np.fmax(BIAS * np.fmin(noise, 0.1) / np.sqrt(count), LEAST_ERROR)


def _may_refine(problem: Shooting) -> bool:
    rows = max(sum(len(series.y) for series in record) for record in problem.series)
    room = problem.nodes * problem.stride < max(MOST_POINTS, MOST_GROWTH * rows)
    return room and not problem.objective.substeps


def _is_stiff(problem: Shooting, best: Rows, record: int) -> bool:
    """When most starts blow up, the survivors may be those that missed the fast rates."""
    if problem.stiff or not problem.is_ode or problem.objective.stiff is not None:
        return False
    if len(problem.model.states) > MOST_STATES or not np.any(problem.grids[record].points.h):
        return False
    if not np.isfinite(best["cost"][record]) or best["overflowed"][record] > 0.8:
        return True
    rate = stiffness(problem, record, best["states"][record], best["theta"][record])
    return rate / problem.substeps > STABLE


def _earlier(problem: Shooting, best: Rows, record: int) -> Earlier:
    paths = problem.paths(best["x"][record], best["states"][record], record)
    return Earlier(paths, problem.space.to_natural(best["theta"][record]))


def _fineness(
    problem: Shooting, record: int, errors: np.ndarray, allowed: float
) -> list[np.ndarray]:
    errors = np.repeat(np.fmin(errors, 1.0) / problem.stride, problem.stride)
    level = (4 * np.sum(errors**0.2) / allowed) ** 0.25
    wanted = np.clip(np.ceil(level * errors**0.2), 1, MOST_FACTOR)
    factors = []
    for own, interval in problem.intervals(record, problem.grids[record].points):
        factors.append(np.ones(interval.max(initial=-1) + 1))
        np.maximum.at(factors[-1], interval, wanted[own])
    before = problem.fineness[record] or [1] * len(factors)
    return [old * new for old, new in zip(before, factors, strict=True)]
