"""Refine weak 4D-Var's scheme and step, while their error would move the parameters."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.jacobians import linear_terms, weak_noise
from batchfit.compiling import compile_function
from batchfit.integrate.integrators import march
from batchfit.linalg.square_root import responses
from batchfit.linalg.term import Point
from batchfit.links.collocation import Collocation
from batchfit.links.multiple_shooting.grid import is_ode
from batchfit.objectives.weak import Weak4DVar
from batchfit.problem.case import Case
from batchfit.problem.grid import Points
from batchfit.problem.problem import Answer, Problem

SUBSTEPS = 4  # of the solution on which a step's error is measured
MATTERS, NEGLIGIBLE = 0.5, 1e-4  # of a parameter's shift: in standard errors, and of its size
MOST_REFINEMENTS = 4


def finer(answer: Answer) -> Weak4DVar | None:
    """The next objective, if the error of this one's steps matters."""
    problem, row, objective = answer.problem, answer.row, answer.problem.objective
    assert isinstance(objective, Weak4DVar)
    links, layout = problem.links, problem.layout
    smooth = isinstance(links, Collocation) and is_ode(layout.model) and not links.switched
    if not smooth or not row["theta"].size or (terms := linear_terms(answer)) is None:
        return None
    given = problem.case(answer.record), Point(row["x"], row["theta"])
    key = problem.key.and_also("truncation").and_shapes(given)
    program = key.recall(lambda: compile_function(lambda *a: _truncation(problem, *a), *given))
    if not np.isfinite(error := np.asarray(program(*given))).all():  # as of a stiff model
        return None
    # The error is one more column of the Jacobian, and the shift is what best makes up for it.
    columns = [error if name == "model" else 0 * own.jacobian[..., 0] for name, own in terms]
    wider = [
        own._replace(jacobian=np.concatenate([own.jacobian, column[..., None]], axis=-1)[:, None])
        for (_, own), column in zip(terms, columns, strict=True)
    ]
    (information,), _ = responses(wider, *row["x"].shape)
    lower, upper = layout.shared["bounds"]
    free = np.append((row["theta"] > lower) & (row["theta"] < upper), False)
    covariance = np.linalg.pinv(information[np.ix_(free, free)], hermitian=True)
    shift, errors = (
        np.abs(covariance @ information[free, -1]),
        weak_noise(answer) * np.sqrt(np.abs(np.diag(covariance))),
    )
    if not np.any(shift > MATTERS * errors + NEGLIGIBLE * np.abs(row["theta"][free[:-1]])):
        return None
    if objective.scheme == "trapezoid":
        return replace(objective, scheme="hermite-simpson")
    return replace(objective, step=float(layout.grids[answer.record].points.h.max()) / 2)


def _truncation(problem: Problem, case: Case, point: Point) -> Array:
    """The weighted model error that the scheme finds in an exact solution from each node."""
    layout, weights = problem.layout, problem.schedule.last(case, problem.likelihood, None)
    term = problem.chain_at(case, weights).term("model")

    def error(node: Array, at: Points, local: object) -> Array:
        p, forcing = layout.parameters_at(case, point.theta, at)
        step = lambda t, x, h: layout.model.step(t, x, h, forcing)  # noqa: E731
        end = march(step, at.t, layout.state(case, node, p, at), at.h, SUBSTEPS)[0]
        return term.residual(jnp.stack([node, end / layout.state_scale(case)]), point.theta, local)

    return jax.vmap(error)(point.x[:-1], term.local[0], term.local) / weights.data
