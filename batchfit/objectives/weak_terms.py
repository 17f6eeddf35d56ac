"""The model-error terms of weak-constraint 4D-Var.

A step's u^2 counts in proportion to its length, so that their sum stands for an integral. A step
of no length, between two experiments, does not count.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.linalg.term import Term
from batchfit.objectives.covariances import apply_root
from batchfit.objectives.grid import Points, rows_of
from batchfit.objectives.problem import Problem
from batchfit.objectives.schemes import CENTRAL_DIFFERENCE, ONE_STEP, ROUGHNESS, iteration
from batchfit.solvers.member import Case


def rates_and_shares(case: Case, h: Array) -> tuple[Array, Array]:
    """For each step, 1 / h and the square root of how much it counts."""
    return jnp.where(h > 0, 1 / jnp.where(h > 0, h, 1), 0), jnp.sqrt(h / case["spacing"])


def step_term(
    problem: Problem, case: Case, weight: Any, scheme: str, mask: Any = None, plain: bool = False
) -> Term:
    """The weighted model error of each step. If `plain`, short steps count as much as long ones."""
    model, points, scale = problem.model, case["points"], problem.state_scale(case)
    rule = iteration if model.discrete else ONE_STEP[scheme]
    rate, share = rates_and_shares(case, points.h)
    # Equal steps let the kernel fold these into the weights, once for all windows.
    common = (rate[0], share[0]) if problem.regular and mask is None else None

    def residual(window: Array, theta: Array, local: tuple) -> Array:
        at, (rate, share) = local[0], common or local[1]
        p, forcing = problem.parameters_at(case, theta, at)
        ends = problem.state(case, window[0], p, at), window[1] * scale
        error = rule(lambda t, x: model.field(t, x, forcing(t)), at.t, at.h, rate, *ends)
        return error if plain else apply_root(weight * share, error)

    own = None if common else (rate, share if mask is None else share * mask)
    local = rows_of((points, own), 0, problem.nodes - 1)
    return Term("model", residual, problem.nodes - 1, span=2, local=local)


def central_terms(problem: Problem, case: Case, doubt: Array) -> list[Term]:
    """The central difference, its smoothness term, and trapezoids where the stencil cannot fit."""
    points, scale = case["points"], problem.state_scale(case)
    rate, share = rates_and_shares(case, points.h)
    weight = doubt * case["model_weight"]

    def states(window: Array, theta: Array, at: Points) -> Array:
        first = problem.state(case, window[0], problem.parameters_at(case, theta, at)[0], at)
        return jnp.concatenate([first[None], window[1:] * scale])

    def central(window: Array, theta: Array, local: tuple) -> Array:
        at, middle, rate, share = local
        x, p = states(window, theta, at), problem.parameters_at(case, theta, middle)[0]
        slope = rate * (CENTRAL_DIFFERENCE @ x)
        return apply_root(weight * share, slope - problem.model.field(middle.t, x[2], p))

    def roughness(window: Array, theta: Array, local: tuple) -> Array:
        at, share = local
        return (doubt * case["smoothness_weight"] * share) * (ROUGHNESS @ states(window, theta, at))

    def unbroken(span: int) -> Array:
        count = problem.nodes - span + 1
        linked = jnp.stack([points.h[k : k + count] > 0 for k in range(span - 1)])
        return share[:count] * linked.all(axis=0)

    five, nine = unbroken(5), unbroken(9)
    centred = jnp.pad(five > 0, (2, 2))
    at_ends = ~(centred & jnp.roll(centred, -1))
    local = rows_of(points, 0, len(five)), *rows_of((points, rate), 2, len(five)), five
    return [
        Term("central", central, len(five), 5, local=local),
        Term("smoothness", roughness, len(nine), 9, local=(rows_of(points, 0, len(nine)), nine)),
        step_term(problem, case, weight, "trapezoid", at_ends),
    ]
