"""A fit that a plain simulation beats is a false minimum, whatever the starts agree on.

Hidden states begin near their first value, and are scaled by it. If one really grows by decades,
no start finds that, but simulations from drawn parameters do. And the time of a switch has a valley
between each two samples, of which starts can miss a narrow one that a scan of that time finds.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.forward.resimulation import simulate_roughly
from batchfit.hints import Rows
from batchfit.linalg.term import Point
from batchfit.links.multiple_shooting.grid import Plan, paths_of
from batchfit.links.multiple_shooting.refinement import Replan
from batchfit.links.multiple_shooting.rehearsal import first_states
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout, Origin
from batchfit.problem.parameters import seed_key
from batchfit.problem.scales import Scales

# These serve hidden states that grow by decades, and short pulses at an unknown time.
DRAWS, FRESH = 256, 48  # simulations; and where there is a switch, the first that moves it alone
NUDGE = 1e-3  # of an unknown's size
BETTER = 0.998  # times the fit's squared misfit, which the rough integration alone does not reach
MOST_RESCUES = 3  # rounds, as several switches are moved one at a time


@np.errstate(all="ignore")  # most draws are wild
def rescue(layout: Layout, plan: Plan, which: np.ndarray, best: Rows, seed: int) -> Replan | None:
    """For those of the records `which` that a drawn simulation fits better."""
    space, timed = layout.space, list(plan.stepping.timed)
    if plan.rescues >= MOST_RESCUES or not (layout.declared or timed) or not len(space.guess):
        return None

    others = (
        np.setdiff1d(np.arange(len(space.guess)), timed)[: DRAWS // 16]
        if timed
        else np.zeros(0, int)
    )

    def draw(case: Case, fit: Point, seed: Array, number: Array) -> tuple[Array, Array]:
        """A state that is not declared begins where the fit has it."""
        theta = space.draw_widely(case, seed_key(seed, plan.rescues, number), number)
        if timed:
            even = space.spread_evenly(case, theta, timed, number + plan.rescues * DRAWS)
            theta = _scan(case, fit.theta, even, timed, others, number)
        return theta, first_states(layout, case, theta, fit.x)

    def arguments(record: int) -> tuple:
        fit = Point(best["states"][record], best["theta"][record])
        return layout.case(record), fit, np.int64(seed), np.arange(DRAWS)

    program = compile_function(jax.vmap(draw, (None, None, None, 0)), *arguments(0))
    again, scales, origins, rivals = [], [], [], []
    for record in which.tolist():
        theta, states = map(np.asarray, program(*arguments(record)))
        runs = simulate_roughly(layout, plan.stiff, record, theta, states)
        y, path = layout.grids[record].y, paths_of(layout, record, best["states"][record])
        fitted = np.concatenate([best["fitted"][record][None], runs.fitted])[:, :, None]
        misfits = (layout.cases["noise"].weight[record] * (fitted - y))[:, y == y]
        fit, costs = np.sum(misfits[0] ** 2), _costs(misfits[1:], len(others))
        if costs[winner := int(np.argmin(costs))] < BETTER * fit:
            again.append(record)
            scales.append(_scales(layout, record, runs.states[winner]))
            rivals.append(Origin(paths_of(layout, record, runs.states[winner]), theta[winner]))
            origins.append(Origin(path, best["theta"][record]))
    if not again:
        return None
    records = replace(layout.without_grid().only(again), scales=scales)
    plan = replace(plan.only(again), round=max(plan.round, 1), rescues=plan.rescues + 1)
    return Replan(records, plan, np.array(again), [*origins], rivals)


def _scan(
    case: Case, fit: Array, even: Array, timed: list[int], others: np.ndarray, number: Array
) -> Array:
    """In turn: the fit; each other unknown nudged; fresh draws; then one switch alone, moved across
    its range, and by hops of many lengths."""
    entries, size = jnp.arange(len(fit)), case["theta"].size
    turn = jnp.array([-1, *others, -1])[jnp.minimum(number, len(others) + 1)]
    nudged = fit + NUDGE * size * (entries == turn)
    hop = (-1.0) ** (number // len(timed)) * 10 ** (12 - 16 * number / DRAWS)
    alone = jnp.where(number < 3 * DRAWS // 4, even, jnp.clip(fit + hop * size, *case["bounds"]))
    alone = jnp.where(entries == jnp.array(timed)[number % len(timed)], alone, fit)
    return jnp.select([number <= len(others), number < FRESH], [nudged, even], alone)


def _costs(misfits: np.ndarray, nudged: int) -> np.ndarray:
    """Of each draw. Where one switch moved alone, the other unknowns follow, to first order."""
    costs = np.sum(misfits**2, axis=1)
    if nudged and np.isfinite(slopes := (misfits[1 : nudged + 1] - misfits[0]).T).all():
        vectors, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
        shares = misfits[FRESH:] @ vectors
        # Along a direction that would need a long step, the first order says nothing.
        costs[FRESH:] -= np.sum(shares**2 * (np.abs(shares) * NUDGE < sizes), axis=1)
        costs[: nudged + 1] = np.inf
    return np.nan_to_num(costs, nan=np.inf)


def _scales(layout: Layout, record: int, path: np.ndarray) -> Scales:
    scales, largest = layout.scales[record], np.abs(path).max(axis=0)
    hidden = np.isnan(layout.cases["grid"].measured[record]).all(axis=0) & (largest > 0)
    low, high = np.where(hidden, [path.min(axis=0), path.max(axis=0)], [scales.low, scales.high])
    size = np.maximum(np.abs(low), np.abs(high))
    resized = scales.resized(np.where(size > 0, size, scales.size), layout.model)
    return resized._replace(low=low, high=high)
