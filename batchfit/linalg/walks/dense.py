"""The damped Gauss-Newton step in theta alone, for a chain whose nodes follow from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from batchfit.linalg.term import FIXED, Point, Step


class Dense(NamedTuple):
    cost: Float[Array, ""]
    slope: Float[Array, " border"]  # J'r
    matrix: Float[Array, "border border"]  # J'J


def dense_step(
    normal: Dense, point: Point, damping: Array, side: Array, lower: Array, upper: Array
) -> Step:
    cost, slope, matrix = normal
    eye = jnp.eye(len(slope))
    held = (side == FIXED) | (side * slope < 0)
    system = jnp.where(held[:, None] | held, eye, matrix + damping * eye)
    step = cho_solve((jnp.linalg.cholesky(system), True), jnp.where(held, 0, -slope))
    decrease = jnp.sum(step * (damping * step - slope))
    curvature = jnp.max(jnp.where(side == FIXED, 0, jnp.diagonal(matrix)))
    return Step(point._replace(theta=point.theta + step), cost, decrease, curvature)
