"""A stack's fit under a likelihood, on the device: as `Standardised` and `curvature` have it."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from batchfit.analysis.curvature import ASYMMETRY, STEP
from batchfit.analysis.judging import EXACT
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.links.single_shooting.links import SingleShooting
from batchfit.models.observation import LAPLACE, NORMAL, POISSON, Observation
from batchfit.objectives.closing import plain_weights
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.problem import Problem

LEAST_TAIL = 1e-300


def standardised(layout: Layout, case: Case, row: dict) -> tuple[Array, Array]:
    """Like the measurements: their quantile residuals, and the weights that would say as much."""
    y, columns = jnp.asarray(case["y"]), []
    uniform = np.random.default_rng(0).uniform(size=y.shape)
    for k, seen in enumerate(layout.channels.values()):
        m, spread, own = row["fitted"][:, k, None], row["spread"][:, k, None], y[..., k]
        if seen.modelled_sd:
            spread = jnp.hypot(spread, EXACT / 100 * (1 if seen.logged else jnp.nan_to_num(own)))
        elif not seen.counts:
            spread = 1 / case["noise"].weight[..., k]
        columns.append(jnp.broadcast_arrays(*_standardised(seen, m, spread, own, uniform[..., k])))
    z, weight = (jnp.stack(own, axis=-1) for own in zip(*columns, strict=True))
    return jnp.where(y == y, z, 0), jnp.where(y == y, weight, 0)


def _standardised(
    seen: Observation, m: Array, spread: Array, y: Array, uniform: np.ndarray
) -> tuple[Array, Array]:
    if seen.distribution == NORMAL:
        return (y - m) / spread, 1 / spread
    if seen.distribution == LAPLACE:
        tail = jnp.exp(-np.sqrt(2) * jnp.abs(y - m) / spread) / 2
        return jnp.sign(m - y) * special.ndtri(tail + LEAST_TAIL), np.sqrt(2) / spread
    m, counts = jnp.maximum(m, 1e-30), jnp.nan_to_num(y) + np.arange(2)[:, None, None]
    if seen.distribution == POISSON:
        below, variance = special.gammaincc(jnp.maximum(counts, 1), m), m
    else:
        below = special.betainc(spread, jnp.maximum(counts, 1), spread / (spread + m))
        variance = m + m**2 / spread
    under, upto = jnp.where(counts > 0, below, 0)
    share = jnp.clip(under + uniform * (upto - under), LEAST_TAIL, 1 - 1e-16)
    return special.ndtri(share), (variance + 0.1**2) ** -0.5


def information(
    problem: Problem, backend: Backend, case: Case, point: Point, held: Array, mode: Array
) -> tuple[Array, Array]:
    """The observed one, by differences of the gradient; and the expected one.

    The first is NaN where there is a kink.
    """
    links, likelihood = cast(SingleShooting, problem.links), problem.likelihood
    last = problem.schedule.last(case, likelihood, jnp.ones(()))._replace(for_errors=True)
    expected = links.normal(backend, case, last.likelihood or likelihood, last, point, mode).matrix
    if any(seen.distribution == LAPLACE for seen in problem.layout.channels.values()):
        return np.nan * expected, expected
    weights, size = plain_weights(likelihood, 1.0, 0.0, None), jnp.sqrt(jnp.diagonal(expected))

    def slope(change: Array) -> Array:
        moved = point._replace(theta=point.theta + change)
        return links.normal(backend, case, likelihood, weights, moved, mode).slope

    free = ~held & (size > 0)
    steps = jnp.diag(jnp.where(free, STEP / size, 0))
    ahead, behind = jnp.split(jax.lax.map(slope, jnp.vstack([steps, -steps])), 2)
    scaled = jnp.where(free[:, None] & free, (ahead - behind) / (2 * STEP * size), 0)
    smooth = jnp.abs(scaled - scaled.T).max() < ASYMMETRY
    return jnp.where(smooth, (scaled + scaled.T) / 2 * size * size[:, None], np.nan), expected
