"""What one measurement costs under each distribution, in a form that tapes can follow.

A cost is minus twice the log-likelihood, less a constant that keeps it from being negative. It
comes with two *pulls*, on the prediction and on the noise. A pull is a variable, half the cost's
slope by it, and the curvature that a Gauss-Newton step should assume. With `expected`, that is
Fisher's information. Otherwise it is one that also bounds the step when the fit is still far off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import erfc, gammaln
from jaxtyping import Array

from batchfit.hints import Number

CORNER = 1e-3  # of Laplace's scale, within which its cost is rounded
LEAST_COUNT = 1e-6  # a smaller mean is bent, so that it stays positive
CERTAIN = 8.0  # sds inside its limit, from which a censored value costs nothing
TINY = 1e-30


class Pull(NamedTuple):
    variable: Number
    slope: Number
    curvature: Number


class Cost(NamedTuple):
    value: Array
    prediction: Pull
    noise: Pull


NO_PULL = Pull(0.0, 0.0, 1.0)


def either(condition: Array, yes: Cost, no: Cost) -> Cost:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def normal(m: Array, y: Array, sd: Number, least: Number | None, expected: bool) -> Cost:
    """`least` is below every `sd`, or None for one that is known."""
    z = (m - y) / stop_gradient(sd)
    if least is None:
        return Cost(z**2, Pull(z, z, 1.0), NO_PULL)
    noise = Pull(jnp.log(sd), 1 - z**2, 2.0 if expected else 1 + z**2)
    return Cost(z**2 + 2 * jnp.log(sd / least), Pull(z, z, 1.0), noise)


def censored_normal(u: Array) -> Cost:
    """`u` is how many sds the prediction lies within the censored range."""
    u = jnp.where(u < CERTAIN, u, CERTAIN)
    far, near, inverse = u < -25, jnp.maximum(u, -25), 1 / jnp.minimum(u, -25) ** 2
    share = erfc(-near * np.sqrt(0.5)) / 2
    series = 1 - inverse * (1 - 3 * inverse * (1 - 5 * inverse))
    hazard = jnp.where(far, -u / series, jnp.exp(-(near**2) / 2) / np.sqrt(2 * np.pi) / share)
    cost = jnp.where(far, u**2 + jnp.log(2 * np.pi * hazard**2), -2 * jnp.log(share))
    return Cost(cost, Pull(u, -hazard, jnp.where(far, 1.0, hazard * (hazard + u))), NO_PULL)


def laplace(m: Array, y: Array, sd: Number, least: Number | None, expected: bool) -> Cost:
    z = np.sqrt(2) * (m - y) / stop_gradient(sd)
    size = jnp.sqrt(z**2 + CORNER**2)
    pull = Pull(z, z / size, 1.0 if expected else 1 / size)
    if least is None:
        return Cost(2 * size, pull, NO_PULL)
    curvature = 1.0 if expected else jnp.maximum((1 + size) / 2, jnp.abs(1 - size))
    noise = Pull(jnp.log(sd), 1 - z**2 / size, curvature)
    return Cost(2 * size + 2 * jnp.log(sd / least), pull, noise)


def censored_laplace(u: Array) -> Cost:
    u = np.sqrt(2) * jnp.where(u < 3 * CERTAIN, u, 3 * CERTAIN)
    rest = jnp.exp(-jnp.abs(u)) / 2
    inside = Cost(
        -2 * jnp.log1p(-rest), Pull(u, -rest / (1 - rest), rest / (1 - rest) ** 2), NO_PULL
    )
    return either(
        u < 0, Cost(2 * (np.log(2) - u), Pull(u, -1.0, 1 / (1 + jnp.abs(u))), NO_PULL), inside
    )


def positive(m: Array, y: Array) -> Array:
    """A negative mean costs as much as a positive one where nothing was counted, and else more."""
    bent = LEAST_COUNT / (2 - jnp.minimum(m, LEAST_COUNT) / LEAST_COUNT)
    return jnp.where(y > 0, jnp.where(m > LEAST_COUNT, m, bent), jnp.sqrt(m**2 + LEAST_COUNT**2))


def poisson(m: Array, y: Array, expected: bool) -> Cost:
    curvature = m if expected else jnp.maximum(m, (m + y) / 2)
    return Cost(2 * (m - y + _own(m, y)), Pull(jnp.log(m), m - y, curvature), NO_PULL)


def negative_binomial(m: Array, y: Array, k: Number, expected: bool) -> Cost:
    """Its constant is that of the Poisson distribution."""

    def cost(k: Number) -> tuple[Array, Array]:
        misfit = 2 * (_own(m, y) - (y + k) * _log_ratio(y + k, m + k, y - m))
        return misfit + jnp.log1p(y / k) + 2 * (_stirling(k) - _stirling(y + k)), misfit

    k = jnp.asarray(k, m.dtype)
    value, slope, misfit = jax.jvp(cost, (k,), (k / 2,), has_aux=True)
    share, reach = k / (m + k), m if expected else jnp.maximum(m, (m + y) / 2)
    rough = (1 - share) ** 2 * (1 + misfit) / 4
    curvature = slope**2 if expected else jnp.maximum(rough, jnp.abs(slope) / 2)
    noise = Pull(jnp.log(k), slope, curvature + TINY)
    return Cost(value, Pull(jnp.log(m), share * (m - y), share * reach), noise)


def censored_count(m: Array, y: Array, k: Number | None, side: Array, most: int) -> Cost:
    """At most or at least `y`, which is `most` or less. `k` is None for a Poisson count."""
    counts = np.arange(most + 1.0)

    def cost(log_m: Array, log_k: Array) -> Array:
        m, k_ = jnp.exp(log_m), jnp.exp(log_k)
        logs = counts * log_m - gammaln(counts + 1)
        if k is None:
            logs -= m
        else:
            ways = jnp.cumsum(jnp.log((k_ + counts[:-1]) / (k_ + m)))
            logs += jnp.pad(ways, (1, 0)) - k_ * jnp.log1p(m / k_)
        logs_up_to = jnp.where(counts <= y, logs, -np.inf)
        top, own = stop_gradient(logs_up_to.max()), jnp.where(counts == y, logs, 0).sum()
        at_most = top + jnp.log(jnp.exp(logs_up_to - top).sum())
        beyond = 1 - jnp.exp(at_most)
        at_least = jnp.log(jnp.maximum(beyond, 1e-9) + jnp.exp(own))
        return -2 * jnp.where(side < 0, at_most, jnp.where(beyond > 1e-9, at_least, own))

    at = jnp.log(m), jnp.log(jnp.asarray(1.0 if k is None else k, m.dtype))
    value, slope = jax.jvp(cost, at, (jnp.full((), 0.5), jnp.zeros(())))
    other = jax.jvp(cost, at, (jnp.zeros(()), jnp.full((), 0.5)))[1]
    noise = NO_PULL if k is None else Pull(at[1], other, jnp.abs(other) + TINY)
    return Cost(value, Pull(at[0], slope, jnp.abs(slope) * jnp.sqrt(1 + y) + TINY), noise)


def count_constant(y: Array) -> Array:
    return 2 * (y + gammaln(y + 1) - y * jnp.log(jnp.maximum(y, 1)))


def _own(m: Array, y: Array) -> Array:
    """y log(y / m)."""
    some = jnp.maximum(y, 1)
    return y * _log_ratio(some, m, some - m)


def _log_ratio(a: Array, b: Array, difference: Array) -> Array:
    near = jnp.abs(difference) < b / 2
    return jnp.where(near, jnp.log1p(jnp.where(near, difference / b, 0)), jnp.log(a / b))


def _stirling(x: Number) -> Array:
    """What Stirling's formula misses of log Gamma(x). Unlike that, it keeps its digits."""
    small = jnp.where(x < 8, x, 8.0)
    far = jnp.where(x < 8, x + 8, x)
    series = (
        jnp.polyval(np.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]), 1 / far**2) / far
    )
    product = small
    for step in range(1, 8):
        product *= small + step
    shift = (small + 7.5) * jnp.log(small + 8) - (small - 0.5) * jnp.log(small) - 8
    return series + jnp.where(x < 8, shift - jnp.log(product), 0)
