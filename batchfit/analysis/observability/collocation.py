"""One step of five-stage Radau IIA collocation, with its exact derivatives.

The stages Z solve Z = h a f(t + c h, x + Z), and x' = x + Z[-1]. The scheme has order nine and is
L-stable, so it serves stiff kinetics and chaos alike. Differentiating the stage equations gives
dx'/d(x, p) from Newton's own matrix. These are derivatives of the very step that was taken, so a
scaling symmetry of the model stays a null direction to rounding error.

The step's error is estimated by the defect of the collocation polynomial at the step's start,
filtered so that it stays bounded on stiff components (Hairer and Wanner, "Solving Ordinary
Differential Equations II").
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from batchfit.hints import Number

STAGES = 5
MOST_ITERATIONS = 8
NEWTON_TOLERANCE = 1e-10  # convergence is quadratic: the step after this one is rounding error
CANCELLATION = 1e-3  # a state is not held to a scale far below the terms that drive it

_NODES = (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2
_POWERS = _NODES[:, None] ** np.arange(1, STAGES + 1)
_MATRIX = (_POWERS / np.arange(1, STAGES + 1)) @ np.linalg.inv(_POWERS / _NODES[:, None])
_FIRST_SLOPE = np.linalg.inv(_POWERS)[0]
_FILTER = 0.16  # the real eigenvalue of _MATRIX, roughly

Field = Callable[[Number, Array, Array], Array]  # of the time, the state and the unknowns


class Step(NamedTuple):
    x: Float[Array, " states"]
    jacobian: Float[Array, "states states+unknowns"]
    peak: Float[Array, " states"]  # the largest size that each state has had
    error: Float[Array, ""]  # relative to `peak`; infinite if Newton's method failed


def linearised(
    function: Callable[..., Array], t: Number, x: Array, q: Array
) -> tuple[Array, Array]:
    """function(t, x, q), and its derivatives by x and q side by side."""

    def twice(joined: Array) -> tuple[Array, Array]:
        value = function(t, joined[: len(x)], joined[len(x) :])
        return value, value

    jacobian, value = jax.jacfwd(twice, has_aux=True)(jnp.concatenate([x, q]))
    return value, jacobian


def radau_step(field: Field, t: Number, x: Array, q: Array, h: Number, peak: Array) -> Step:
    size = len(x)
    times = t + h * np.append(0.0, _NODES)

    def iterate(state: tuple) -> tuple:
        stages, *_, count = state
        points = x + jnp.vstack([jnp.zeros(size), stages])
        slopes, jacobians = jax.vmap(lambda t, x: linearised(field, t, x, q))(times, points)
        # Such as the slope of a square root at zero, where a tank starts empty.
        jacobians = jnp.where(jnp.isfinite(jacobians), jacobians, 0.0)
        scale = _sizes(points, slopes[-1], jacobians[-1, :, :size], h, peak)
        unit = jnp.where(scale > 0, scale, 1.0)
        jacobians = h * jacobians * jnp.append(unit, jnp.ones(len(q))) / unit[:, None]
        coupled = _MATRIX[:, None, :, None] * jacobians[1:, :, :size].transpose(1, 0, 2)
        matrix = jnp.eye(STAGES * size) - coupled.reshape(STAGES * size, -1)
        defects = (h * _MATRIX @ slopes[1:] - stages) / unit
        sensitivities = jnp.einsum("ij,jkl->ikl", _MATRIX, jacobians[1:])
        sides = jnp.concatenate([defects[..., None], sensitivities], axis=-1)
        solved = _solve(matrix, sides.reshape(STAGES * size, -1)).reshape(sides.shape)
        change = solved[..., 0]
        found = solved[-1, :, 1:], h * slopes[0], jacobians[0, :, :size], scale
        return stages + change * unit, found, jnp.abs(change).max(), state[2], count + 1

    def unfinished(state: tuple) -> Array:
        *_, change, before, count = state
        # The derivatives come from the stages before the last change, so those must be exact.
        settled = (before < NEWTON_TOLERANCE) | (change < 1e-14)
        return ~settled & ~jnp.isnan(change) & (count < MOST_ITERATIONS)

    blank = jnp.zeros((size, size + len(q))), x, jnp.zeros((size, size)), peak
    stages, (jacobian, first, stiffness, scale), change, *_ = jax.lax.while_loop(
        unfinished, iterate, (jnp.zeros((STAGES, size)), blank, jnp.inf, jnp.inf, 0)
    )
    unit = jnp.where(scale > 0, scale, 1.0)
    defect = _FILTER * (first - _FIRST_SLOPE @ stages) / unit
    error = jnp.abs(_solve(jnp.eye(size) - _FILTER * stiffness, defect)).max()
    jacobian = jacobian * unit[:, None] / jnp.append(unit, jnp.ones(len(q)))
    error = jnp.where((change < NEWTON_TOLERANCE) & jnp.isfinite(error), error, jnp.inf)
    return Step(x + stages[-1], jacobian + jnp.eye(size, size + len(q)), scale, error)


def _sizes(points: Array, slope: Array, jacobian: Array, h: Number, peak: Array) -> Array:
    """A scale for each state, in the state's own units, even where it starts from zero."""
    terms = jnp.abs(jacobian) @ jnp.abs(points[-1]) + jnp.abs(slope)
    reach = h * terms / (1 + h * jnp.abs(jnp.diag(jacobian)))
    return jnp.maximum(jnp.maximum(peak, jnp.abs(points).max(axis=0)), CANCELLATION * reach)


def _solve(matrix: Array, sides: Array) -> Array:
    return jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(matrix), sides)
