"""A better plan for an answer that its simulation contradicts.

A gap or an error of integration matters by what it does to the misfits after it. With M and A the
derivatives of a window's misfits and of its end by its first node,

    W[n] = M[n]' M[n] + A[n]' W[n+1] A[n],

and the root of W's diagonal is that *influence* for each state. A node's scale is the change that
would move the misfits by the data's size, but no less than the state itself. So a seed that later
grows gets its own size, and a state that has merely died away does not.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.forward.checking import Comparison
from batchfit.forward.resimulation import moving_breakpoints
from batchfit.hints import Rows
from batchfit.integrate.breakpoints import Breakpoints
from batchfit.linalg.term import Point, Term
from batchfit.links.multiple_shooting.grid import Fineness, Plan, paths_of
from batchfit.links.multiple_shooting.refinement import Replan, fineness_for, may_refine
from batchfit.problem.case import Case
from batchfit.problem.grid import knots
from batchfit.problem.layout import Layout, Origin
from batchfit.problem.switches import cut_at
from batchfit.solvers.status import CONVERGED

# These serve growth from a tiny seed, and pulses or thresholds that the grid has missed.
MOST_REPAIRS = 4  # rounds
RESCALED = 10  # a scale that is off by less does no harm
SPREAD = 30  # and a state whose scales span less keeps one
# Of a case: a term whose residual is a window's gap and then its weighted misfits, and the same
# with finer steps.
Windows = Callable[[Case], tuple[Term, Term]]


def repair(
    layout: Layout,
    windows: Windows,
    plan: Plan,
    which: np.ndarray,
    best: Rows,
    found: Comparison,
) -> Replan | None:
    """For those of the records `which` that need it, and for which something can be changed.

    An answer that is confirmed may still need other scales to converge.
    """
    failed = in_need(plan, found.excess, best["status"][which])
    if not len(failed):
        return None
    records = which[failed]

    def arguments(record: int) -> tuple[Case, Point]:
        return layout.case(record), Point(best["x"][record], best["theta"][record])

    def influence_of(case: Case, point: Point) -> tuple[Array, Array]:
        return _influence(*windows(case), point)

    program, free = compile_function(influence_of, *arguments(records[0])), may_refine(layout, plan)
    cut = layout.without_grid().only(records.tolist())
    if free and any(marks := moving_breakpoints(layout, records, best["theta"][records])):
        cut = cut_at(cut, [[_between(own) for own in record] for record in marks])

    again, fineness, envelopes, origins = [], [], [], []
    for place, (k, record) in enumerate(zip(failed.tolist(), records.tolist(), strict=True)):
        influence, error = (np.nan_to_num(part) for part in program(*arguments(record)))
        fit, simulated = best["states"][record], found.simulated.states[k]
        path, case = simulated if np.isfinite(simulated).all() else fit, layout.case(record)
        old, unit = np.asarray(case["grid"].scale), case["noise"].unit
        new = _scales(layout, record, fit, path, unit * old / np.maximum(influence, 1e-100))
        rescaled = differ(new, old)
        if found.excess[k] <= 1 and not rescaled:
            continue

        influence = np.minimum(influence, found.growth[k] * unit * old / new)
        effect, factors = np.sum(error * influence[1:], axis=1), plan.fineness[record]
        allowed = allowed_effect(effect.sum(), found.excess[k], found.noise[k] * found.allowed[k])
        if coarse := free and effect.sum() > allowed and not layout.model.discrete:
            worst = effect.max()
            factors = fineness_for(layout, record, factors, effect / worst, allowed / worst)
        before = [knots(layout.model, series) for series in layout.series[record]]
        after = [knots(layout.model, series) for series in cut.series[place]]
        if rescaled or coarse or sum(map(len, after)) > sum(map(len, before)):
            again.append(place)
            fineness.append(_spread_over(factors, before, after))
            signed = np.where(path[layout.places] < 0, -new, new)
            envelopes.append(paths_of(layout, record, signed, layout.stride))
            theta = layout.space.to_theta(layout.space.to_natural(best["theta"][record]))
            origins.append(Origin(paths_of(layout, record, path), theta))
    if not again:
        return None
    plan = replace(plan, fineness=fineness, envelopes=envelopes)
    plan = replace(plan, round=plan.round + 1, repairs=plan.repairs + 1)
    return Replan(cut.only(again), plan, records[again], [*origins])


def in_need(plan: Plan, excess: np.ndarray, status: np.ndarray) -> np.ndarray:
    """The records that a simulation contradicts or that did not converge, while rounds are left."""
    return np.flatnonzero(((excess > 1) | (status != CONVERGED)) & (plan.repairs < MOST_REPAIRS))


def differ(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether other scales are worth a round."""
    return bool(np.any(np.abs(np.log(new / old)) > np.log(RESCALED)))


def allowed_effect(effect: float, excess: float, tolerance: float) -> float:
    """The effect of integration errors on the misfits that the next grid aims for.

    It is well under what would just mend the `excess`, but no less than a tenth of the check's
    `tolerance`.
    """
    return max(effect / (8 * excess), tolerance / 10)


def _between(marks: Breakpoints) -> Breakpoints:
    """A point between two switches keeps a step from passing both unseen."""
    return marks._replace(switches=(marks.switches[1:] + marks.switches[:-1]) / 2)


def _influence(term: Term, finer: Term, point: Point) -> tuple[Array, Array]:
    """Of each node, and each window's error of integration: in the units of the nodes."""
    size, linear = point.x.shape[1], term.over_windows(term.linearise, point)

    def back(later: Array, jacobian: Array) -> tuple[Array, Array]:
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        onward, seen = jacobian[:size, :size], jacobian[size:, :size]
        here = seen.T @ seen + onward.T @ later @ onward
        here *= jnp.minimum(1, 1e150 / jnp.abs(here).max())  # chaos would overflow
        return here, jnp.sqrt(jnp.abs(jnp.diag(here)))

    influence = jax.lax.scan(back, jnp.zeros((size, size)), linear.jacobian, reverse=True)[1]
    error = finer.over_windows(finer.residual, point) - linear.residual
    return jnp.pad(influence, ((0, 1), (0, 0))), jnp.abs(error[:, :size])


def _scales(
    layout: Layout, record: int, fit: np.ndarray, path: np.ndarray, felt: np.ndarray
) -> np.ndarray:
    """By node and state. `felt` is the change that would move the misfits by the data's size."""

    def local(states: np.ndarray) -> np.ndarray:
        near = np.pad(np.abs(states[layout.places]), ((1, 1), (0, 0)), "edge")
        return np.maximum(near[1:-1], np.minimum(near[:-2], near[2:]))  # it may pass through zero

    size = np.maximum(layout.scales[record].size, np.abs(fit).max(axis=0) / RESCALED)
    scale = np.minimum(np.maximum(felt, np.minimum(local(fit), local(path))), size)
    # A node that a declared value stands for moves nothing.
    grid = layout.grids[record].points
    idle = np.flatnonzero(grid.first[layout.places][:-1] > 0)
    scale[idle] = np.minimum(scale[idle], scale[idle + 1])
    return np.where(scale.min(axis=0) * SPREAD < size, scale, size)


def _spread_over(factors: Fineness, before: list[np.ndarray], after: list[np.ndarray]) -> Fineness:
    """From the intervals between some knots to those between more."""
    if factors is None:
        return None
    each = zip(factors, before, after, strict=True)
    return [own[np.searchsorted(old, new[:-1], side="right") - 1] for own, old, new in each]
