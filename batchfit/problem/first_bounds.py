"""The bounds of a first state that is a formula, and so no node: a penalty on theta.

The excess is measured as a distance in theta, which needs no size of the state. That may be zero
throughout.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from batchfit.hints import Number
from batchfit.linalg.term import Term
from batchfit.problem.case import Case
from batchfit.problem.fields.record import is_formula
from batchfit.problem.grid import Points
from batchfit.problem.records import Records

# The penalty's weight over that of all the data. A search would crawl along a firm, curved bound.
LOOSE, FIRM = 30.0, 1e4
HELD = 1e-6  # so far inside, a firm bound still has its slope, or the next step would run into it


def bounded_formulas(records: Records) -> list[str]:
    model = records.model
    return [state for state in model.bounds if is_formula(model.initial.get(state))]


def first_bounds(records: Records, case: Case, data: Number, loose: Number) -> list[Term]:
    """`data` is the factor on the weighted misfits."""
    if not (states := bounded_formulas(records)) or not len(records.space.guess):
        return []
    model, points = records.model, jax.tree.map(jnp.asarray, case["grid"].points)
    own = points.experiment == np.arange(records.space.experiments)[:, None]
    firsts = jax.tree.map(lambda column: column[jnp.argmax(own & (points.first > 0), 1)], points)
    given = ~jnp.isnan(case["grid"].initial[:, np.array([*map(model.states.index, states)])])
    lower, upper = np.clip([model.bounds[state] for state in states], -1e150, 1e150).T
    weight = jnp.max(jnp.asarray(data)) * case["noise"].unit * jnp.where(loose, LOOSE, FIRM)
    weight *= jnp.sqrt(jnp.sum(case["y"] == case["y"]))

    def excess(theta: Array, at: Points) -> Array:
        p = records.parameters_at(case, theta, at)[0]
        x = jnp.stack([jnp.reshape(model.initial_value(state, p), ()) for state in states])
        return jnp.where(lower - x > x - upper, lower - x, x - upper)

    def residual(window: Array, theta: Array, local: None) -> Array:
        slopes = jax.vmap(jax.jacfwd(excess), (None, 0))(stop_gradient(theta), firsts)
        size = jnp.sqrt(jnp.sum(slopes**2, axis=2))
        beyond = jax.vmap(excess, (None, 0))(theta, firsts) / jnp.where(size > 0, size, np.inf)
        held = ~given & (beyond > jnp.where(loose, 0, -HELD))
        return weight * jnp.where(held, beyond - stop_gradient(jnp.minimum(beyond, 0)), 0).ravel()

    return [Term("first bounds", residual, 1)]
