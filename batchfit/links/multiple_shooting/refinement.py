"""After a round of multiple shooting: would another grid, scheme or scale change the answer?

A bias b in each of n samples moves the answer by up to b sqrt(n) / sd standard errors, which sets
the integration error that is allowed. An interval with error e, cut m times finer, keeps e / m^4,
so the fewest steps meet the allowance when m is proportional to the fifth root of e per step.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batchfit.hints import Rows
from batchfit.links.multiple_shooting.grid import Fineness, Plan, intervals_of, is_checked
from batchfit.links.multiple_shooting.probe import MOST_STATES, stiffness
from batchfit.problem.layout import Layout, Origin
from batchfit.problem.parts import Links
from batchfit.problem.problem import row_of
from batchfit.problem.records import Records
from batchfit.solvers.status import CONVERGED

BIAS = 0.02  # in standard errors, by which integration may move an answer
LEAST_ERROR = 1e-8  # of the states' sizes: the error that even noiseless data allow
MOST_ROUNDS, MOST_FACTOR = 4, 8  # and on an interval's pieces in one round: a jump would want more
MOST_POINTS, MOST_GROWTH = 20_000, 8  # refinement stops when it has passed both
STABLE = 1.5  # RK4 follows a rate up to 2.8 per step, but badly near that limit
MISJUDGED = 1e3  # a size that is off by this factor hinders the solver
TROUBLED, OVERFLOWED = 0.5, 0.8  # shares of starts that fail, or blow up, as under fast rates
LOUDEST = 0.1  # of the data's size: a larger misfit is a false minimum's, and excuses no error


class Replan(NamedTuple):
    records: Records  # that need a better plan
    plan: Plan
    places: np.ndarray  # that they had
    origins: list[Origin | None]  # their answers so far
    rivals: Sequence[Origin] = ()  # see `Refinement`
    slight: np.ndarray | None = None


class Faults(NamedTuple):
    """What is wrong with each record's best answer."""

    coarse: np.ndarray  # its integration error is more than is allowed
    troubled: np.ndarray  # most of its starts failed
    misjudged: np.ndarray  # a state's scale is far from its size
    sizes: np.ndarray  # by state, as the answer shows them


def faults_of(plan: Plan, best: Rows, allowed: np.ndarray, scales: np.ndarray) -> Faults:
    """The faults of rows as `refine` takes them, given the allowed errors and the scales."""
    finite = np.isfinite(best["cost"])
    coarse = finite & ~(best["integration_error"].sum(axis=1) <= allowed)
    coarse &= (best["unsettled"] < 1) | (plan.round < 2)  # by then the grid is not the cause
    troubled = ~finite | (best["unsettled"] > TROUBLED)
    magnitude = np.abs(best["states"]).max(axis=1)
    usable = finite[:, None] & (magnitude > 0) & np.isfinite(magnitude)
    sizes = np.where(usable, magnitude, scales)
    off = scales / sizes
    # Gaps that are closed to a far too large scale are not closed.
    misjudged = (off > MISJUDGED).any(axis=1) | (troubled & (off < 1 / MISJUDGED).any(axis=1))
    return Faults(coarse, troubled, misjudged & (plan.round < 2 and not plan.repairs), sizes)


def refine(links: Links, plan: Plan, substeps: int, best: Rows) -> Replan | None:
    """Beside each record's best row, `best` may hold the shares of its starts that did not
    converge, "unsettled", and that were not finite, "overflowed"; and whether the record is
    "taken" by another round."""
    layout = links.layout
    if plan.round >= MOST_ROUNDS:
        return None
    finite = np.isfinite(best["cost"])
    best = dict.fromkeys(["unsettled", "overflowed"], np.zeros(len(finite))) | best
    if layout.events and layout.events.settles:  # most errors die out; `repair` sees the rest
        apart = layout.cases["grid"].points.events["apart"] > 0
        best["integration_error"] = np.where(apart, 0, best["integration_error"])
    allowed = _allowed_error(layout, slice(None), best["cost"])
    sizes = np.array([scales.size for scales in layout.scales])
    coarse, troubled, misjudged, sizes = faults_of(plan, best, allowed, sizes)
    coarse &= may_refine(layout, plan)
    suspects = np.flatnonzero(coarse | troubled)
    stiffen = len(suspects) > 0 and _is_stiff(layout, plan, substeps, best, suspects[0])
    again = np.flatnonzero(
        (coarse | misjudged | (troubled & stiffen)) & ~best.get("taken", np.False_)
    )
    if not len(again):
        return None

    scales = [
        scales.resized(size, layout.model) if wrong else scales
        for scales, size, wrong in zip(layout.scales, sizes, misjudged, strict=True)
    ]
    fineness = [
        fineness_for(layout, k, plan.fineness[k], best["integration_error"][k], allowed[k])
        if coarse[k] and not stiffen
        else plan.fineness[k]
        for k in again.tolist()
    ]
    thetas = layout.space.to_theta(layout.space.to_natural(best["theta"]))
    origins = [
        Origin(links.paths(row_of(best, k), k), thetas[k]) if finite[k] else None
        for k in again.tolist()
    ]
    plan = replace(plan.only(again.tolist()), fineness=fineness, round=plan.round + 1)
    plan = replace(plan, stiff=plan.stiff or stiffen)
    records = replace(layout.without_grid(), scales=scales).only(again.tolist())
    slight = ~(misjudged | stiffen)[again] & (best["status"][again] == CONVERGED)
    return Replan(records, plan, again, origins, slight=slight)


def integration_notes(layout: Layout, stiff: bool, record: int, row: Rows) -> list[str]:
    notes = ["The model is stiff, and was integrated implicitly."] * stiff
    if not np.isfinite(row["cost"]):
        return []
    error = row["integration_error"].sum()
    allowed = _allowed_error(layout, slice(record, record + 1), row["cost"])[0]
    if not is_checked(layout.model) and not error <= max(allowed / BIAS, 1e-6):
        notes.append(
            f"The integration error, {error:.2g} of the states' sizes in all, may show in the "
            "answer. Raise Strong4DVar(substeps=...)."
        )
    return notes


def _allowed_error(layout: Layout, records: slice, cost: np.ndarray) -> np.ndarray:
    count = np.sum(~np.isnan(layout.cases["y"][records]), axis=(1, 2, 3))
    noise = np.sqrt(cost / count) / np.asarray(layout.cases["noise"].unit)[records]
    return np.fmax(BIAS * np.fmin(noise, LOUDEST) / np.sqrt(count), LEAST_ERROR)


def may_refine(layout: Layout, plan: Plan) -> bool:
    rows = max(sum(len(series.y) for series in record) for record in layout.series)
    room = layout.nodes * layout.stride < max(MOST_POINTS, MOST_GROWTH * rows)
    return room and not plan.given_substeps


def _is_stiff(layout: Layout, plan: Plan, substeps: int, best: Rows, record: int) -> bool:
    if plan.stiff or not plan.may_stiffen:
        return False
    if len(layout.model.states) > MOST_STATES or not np.any(layout.grids[record].points.h):
        return False
    row = row_of(best, record)
    return shows_stiffness(
        row, lambda: stiffness(layout, record, row["states"], row["theta"]) / substeps
    )


def shows_stiffness(row: Rows, rate: Callable[[], float]) -> bool:
    """Whether a record's best row calls for implicit steps. `rate` is its fastest, per step.

    When most starts blow up, the survivors may be those that missed the fast rates.
    """
    return bool(not np.isfinite(row["cost"]) or row["overflowed"] > OVERFLOWED or rate() > STABLE)


def fineness_for(
    layout: Layout, record: int, before: Fineness, errors: np.ndarray, allowed: float
) -> Fineness:
    errors = np.repeat(np.fmin(errors, 1.0) / layout.stride, layout.stride)
    level = (4 * np.sum(errors**0.2) / allowed) ** 0.25
    wanted = np.clip(np.ceil(level * errors**0.2), 1, MOST_FACTOR)
    factors = []
    for own, interval in intervals_of(layout, record, layout.grids[record].points):
        factors.append(np.ones(interval.max(initial=-1) + 1))
        np.maximum.at(factors[-1], interval, wanted[own])
    return list(map(np.multiply, before, factors)) if before else factors
