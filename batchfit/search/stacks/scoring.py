"""The row of a stack's member: a few numbers, with its errors, verdict and check among them."""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.batched import judged
from batchfit.analysis.curvature import TRUSTED
from batchfit.analysis.uncertainty import FROM_RIDGE
from batchfit.forward.checking import DWARFED, NOISELESS, OUTSIDE, TOLERATED
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, IDLE
from batchfit.linalg.walks.dense import dense_variances
from batchfit.links.single_shooting.links import FINAL, SingleShooting
from batchfit.objectives.closing import plain_weights
from batchfit.problem.case import Case
from batchfit.problem.layout import misfits
from batchfit.problem.problem import Problem
from batchfit.search.stacks.likelihood import information, standardised
from batchfit.solvers.member import Member

# The check's tolerance: as a share of the noise, and at its loosest.
RESOLVED, LOOSEST = 1e-3, 1e-5


def score(problem: Problem, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
    """Only the runs that end a fit ask for more than its cost and theta."""

    def brief() -> dict[str, Array]:
        return {name: jnp.zeros(own.shape, own.dtype) for name, own in shapes.items()} | {
            "cost": member.cost
        }

    whole = jax.jit(lambda: _assessed(problem, backend, case, member))  # traced once
    shapes = jax.eval_shape(whole)
    return jax.lax.cond(case["assessing"], whole, brief) | {"theta": member.point.theta}


def _assessed(problem: Problem, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
    layout, row, point = problem.layout, problem.outputs(backend, case, member), member.point
    y, mode = jnp.asarray(case["y"]), jnp.where(jnp.isfinite(row["cost"]), DOUBLE, IDLE)
    held = (point.theta <= case["bounds"].lower) | (point.theta >= case["bounds"].upper)
    if layout.has_likelihood:
        z, weight = standardised(layout, case, row)
        observed, expected = information(problem, backend, case, point, held, mode)
        variances, open_share = dense_variances(backend, expected, held, point, mode)
        truer = dense_variances(backend, observed, held, point, mode)[0]
        clear = jnp.all(held | (jnp.abs(jnp.log(truer / variances)) < np.log(TRUSTED)))
        variances, noise = jnp.where(clear, truer, variances), jnp.ones(())
    else:
        weight = jnp.asarray(case["noise"].weight)
        z = jnp.where(y == y, weight * (y - row["fitted"][:, None]), 0)
        variances, open_share = dense_variances(backend, row["information"], held, point, mode)
        degrees = jnp.sum(y == y) - jnp.sum(jnp.where(held, 0, 1 - open_share))
        seen = jnp.sqrt(jnp.sum(z**2) / jnp.where(degrees > 0.5, degrees, np.nan))
        variances *= 1.0 if (known := any(layout.has_sd)) else seen**2
        noise = jnp.fmax(seen, 0.3 if known else NOISELESS * case["noise"].unit)
    found = judged(layout, y, row["fitted"], z, case["noise"].weight, case["rows_per_point"])
    errors = found.factor * jnp.sqrt(variances)
    return {
        "cost": row["cost"],
        "sse": jnp.sum(misfits(layout, row["fitted"], y, None) ** 2),
        "errors": jnp.where(held | (open_share > FROM_RIDGE), np.nan, errors),  # of theta
        "verdict": found.verdict.astype(jnp.int8),
        "unexplained": found.unexplained,
        "agrees": _agrees(problem, backend, case, point.theta, row, weight / noise, mode),
    }


def _agrees(
    problem: Problem,
    backend: Backend,
    case: Case,
    theta: Array,
    row: dict,
    weight: Array,
    mode: Array,
) -> Array:
    """Whether another simulation gives the fitted values, by the limits of `checking`.

    After explicit steps it takes implicit ones, and after those finer ones. `weight` is 1 / noise.
    """
    layout, links, y = problem.layout, cast(SingleShooting, problem.links), case["y"]
    if layout.model.closed:
        return jnp.isfinite(row["cost"])
    size = jnp.max(jnp.where(y == y, weight * jnp.where(layout.log, 1, jnp.abs(y)), 0))
    tolerance = jnp.clip(RESOLVED / size, 1e-13, LOOSEST)
    finer = tolerance / FINAL.tolerance if links.mild else 0.1 * case["schedule"].finer
    weights = plain_weights(problem.likelihood, 1.0, 0.0, None)._replace(finer=finer)
    other = replace(links, mild=False)
    nodes = other.simulated(backend, case, weights, theta, mode)
    states, fitted = jnp.split(other.read_at(backend, case, theta, nodes, mode), [links.block], 1)
    apart = jnp.where(y == y, weight * (fitted - row["fitted"])[:, None], 0)
    agrees = jnp.sum(apart**2) <= TOLERATED**2 * jnp.maximum(0.1**2, 0.01**2 * jnp.sum(y == y))
    for name, (lower, upper) in layout.model.bounds.items():
        own = states[:, layout.model.states.index(name)]
        slack = OUTSIDE * jnp.abs(own).max() + DWARFED * jnp.abs(states).max()
        agrees &= jnp.all((own >= lower - slack) & (own <= upper + slack))
    return agrees
