"""What an answer's objective charges for the values of another simulation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.forward.surroundings import Cost
from batchfit.hints import Rows, Values
from batchfit.linalg.term import Point
from batchfit.objectives.closing import plain_weights
from batchfit.problem.case import Case, common_weight
from batchfit.problem.grid import Points
from batchfit.problem.problem import Problem

BELIEFS = "prior", "density", "background", "history"  # the terms beside the data and the model


def cost_function(problem: Problem, best: Rows, which: np.ndarray, sd: np.ndarray) -> Cost:
    """For the records `which`, in units of `sd` squared."""
    layout, likelihood = problem.layout, problem.likelihood
    cases = jax.tree.map(lambda rows: rows[which], layout.cases)
    beliefs = layout.space.has_priors or layout.background is not None or layout.model.delays
    weighed = layout.has_likelihood or likelihood.robust or layout.correlation is not None

    def squares(fitted: np.ndarray, point: Point) -> np.ndarray:
        y, weight = cases["y"][:, None], cases["noise"].weight[:, None]
        apart = np.where(y == y, weight * (fitted[..., None, :] - y), 0)
        return np.sum(apart**2, axis=(2, 3, 4)) / sd[:, None] ** 2

    def compiled(fitted: np.ndarray, point: Point) -> np.ndarray:
        noise = best["noise"][which] if "noise" in best and not layout.has_likelihood else None
        given = problem.shared, cases, noise, fitted, point
        each = jax.vmap(partial(_cost, problem), (None, None, None, 0, 0))
        key = problem.key.and_also("cost").and_shapes(given)
        program = key.recall(lambda: compile_function(jax.vmap(each, (None, 0, 0, 0, 0)), *given))
        return np.asarray(program(*given)) / sd[:, None] ** 2

    return compiled if beliefs or weighed else squares  # which spares most fits a compilation


def _cost(
    problem: Problem, shared: Case, own: Case, noise: Array | None, fitted: Array, point: Point
) -> Array:
    case, layout, likelihood = shared | own, problem.layout, problem.likelihood
    weights, (by_value, weight_of) = plain_weights(likelihood, 1.0, 0.0, noise), common_weight(case)

    def at_point(at: Points, fitted: Array, y: Values, weight: Values | None) -> Array:
        p = layout.parameters_at(case, point.theta, at)[0]
        squares = likelihood.residuals(fitted, jnp.asarray(y), weight_of(weight), p) ** 2
        return jnp.sum(weights.loss(squares) if weights.loss else squares)

    terms = [term for term in problem.chain_at(case, weights).terms if term.name in BELIEFS]
    data = jax.vmap(at_point)(case["grid"].points, fitted, case["y"], by_value).sum()
    return sum((term.over_windows(term.cost, point).sum() for term in terms), data)
