"""A fit's verdict, and the factor on its errors, as formulas for a whole batch on the device.

They follow `verdict` and `lingering`, which have the reasons. The F distribution's quantile is
Paulson's approximation.
"""

import functools
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.analysis.judging import EXACT, points_per_time
from batchfit.analysis.lingering import LEAST_CORRELATION, MOST_CORRELATION
from batchfit.analysis.verdict import (
    BLOCKS_PER_WINDOW,
    FALSE_ALARMS,
    FEWEST_DIFFERENCES,
    LEAST_EXCESS,
)
from batchfit.hints import Values
from batchfit.problem.layout import Layout
from batchfit.problem.spreads import is_estimated

FLAT = 1e-20  # of its squares: the variance of a record that has nothing to explain
UNTOLD, OBJECTS, AT_NOISE_LEVEL = range(-1, 2)
ByPoint = Float[Array, "channels replicates points"]  # so that sums run along the last axis


class Judged(NamedTuple):
    verdict: Array
    factor: Array  # on the standard errors, for noise that lingers
    unexplained: Array  # the share of the data's variance that the fit leaves


def rows_per_point(layout: Layout) -> float:
    """What turns a correlation time in samples into one in points."""
    return points_per_time(layout, 0) * layout.scales[0].spacing / layout.scales[0].time


def judged(
    layout: Layout, y: Array, fitted: Array, z: Array, weight: Values, ratio: Values
) -> Judged:
    """`z` has the weighted or the quantile residuals, and `ratio` is `rows_per_point`."""
    y, fitted, z, weight = (jnp.transpose(own) for own in (y, fitted[:, None], z, weight))
    present = y == y
    count = jnp.maximum(_total(present), 1)
    centred = jnp.where(present, y - _total(jnp.where(present, y, 0)) / count, 0)
    spread = jnp.sqrt(_total(centred**2) / count) + 1e-150
    apart = jnp.where(present, y - fitted, 0)
    floor = EXACT * spread * weight.mean(axis=(1, 2), keepdims=True)
    known = np.full(len(y), any(layout.has_sd))
    if layout.has_likelihood:
        floor = jnp.full_like(floor, 0.1)
        known = ~np.array([is_estimated(layout.model, seen) for seen in layout.channels.values()])
    most = max(1, y.shape[-1] // BLOCKS_PER_WINDOW)
    block = jnp.round(ratio * _correlation_lag(centred / spread, 2 * most + 1) / 2)
    block = jnp.clip(block, 1, most).astype(int)

    noisy = jnp.abs(apart).max(axis=(1, 2), keepdims=True) > EXACT * spread
    noisy |= 10 * _total(jnp.abs(apart) > 10 * EXACT * jnp.abs(y)) > count
    rho = _lag_one(z * noisy, present)
    white = jnp.where(present, z - rho * _earlier(z), 0)

    def verdict_on(z: Array) -> Array:
        groups = [(told, np.flatnonzero(known == told)) for told in np.unique(known).tolist()]
        each = jnp.stack([_verdict(z[k], present[k], block, told, floor[k]) for told, k in groups])
        return jnp.where(jnp.any(each == OBJECTS), OBJECTS, each.max())

    # A misfit that first-order noise does not explain is left to the verdict.
    verdict, explained = verdict_on(z), jnp.asarray(not layout.has_likelihood)
    if not layout.has_likelihood:
        explained = verdict_on(white / jnp.sqrt(1 - rho**2)) != OBJECTS
    explained &= (rho <= MOST_CORRELATION) & (_lag_one(white * noisy, present) <= rho / 2)
    rho = jnp.minimum(rho, MOST_CORRELATION) * ((verdict != OBJECTS) | explained)
    left, whole, size = (
        jnp.sum((own * weight) ** 2) for own in (apart, centred, jnp.nan_to_num(y))
    )
    unexplained = jnp.where(whole > FLAT * size, left / whole, 0)
    return Judged(verdict, jnp.sqrt((1 + rho) / (1 - rho)), unexplained)


def _total(values: Array) -> Array:
    return jnp.sum(values, axis=(1, 2), keepdims=True, dtype=float)


def _earlier(values: Array) -> Array:
    return jnp.pad(values[..., :-1], ((0, 0), (0, 0), (1, 0)))


def _correlation_lag(y: ByPoint, most: int) -> Array:
    y = y.sum(axis=1)
    padded, length = jnp.pad(y, ((0, 0), (0, most))), y.shape[-1]
    if most < 32:
        sums = jnp.stack([jnp.sum(y * padded[:, k : k + length]) for k in range(most + 1)])
    else:
        power = jnp.abs(jnp.fft.rfft(y, 2 * length)) ** 2
        sums = jnp.fft.irfft(power.sum(axis=0))[: most + 1]
    lag = jnp.min(jnp.where(sums[1:] < sums[1] / np.e, 1 + np.arange(most), most))
    return jnp.where(sums[1] <= 0.05 * sums[0], 1, lag)


def _lag_one(z: ByPoint, present: Array) -> Array:
    """Their correlation from one sample to the next; zero if it is slight, or may be chance."""
    z, present = z.sum(axis=1, keepdims=True), present.any(axis=1, keepdims=True)
    squares = _total(z**2)
    pairs = _total(present & _earlier(present)) * (squares > 0)
    total = jnp.maximum(pairs.sum(), 1)
    rho = jnp.sum(pairs * _total(z * _earlier(z)) / (squares + 1e-300)) / total
    chance = -NormalDist().inv_cdf(FALSE_ALARMS) / jnp.sqrt(total)
    return jnp.where(rho > jnp.maximum(LEAST_CORRELATION, chance), rho, 0)


def _verdict(z: ByPoint, present: Array, block: Array, known: bool, floor: Array) -> Array:
    length, freedom = z.shape[-1], jnp.asarray(1e9)
    if not known:
        both = present & _earlier(present)
        pairs = _total(both)
        variance = _total(jnp.where(both, z - _earlier(z), 0) ** 2) / (2 * jnp.maximum(pairs, 1))
        told = pairs >= FEWEST_DIFFERENCES
        z, present = z * told / jnp.sqrt(jnp.maximum(variance, floor**2)), present & told
        freedom = jnp.maximum(jnp.sum(pairs * told) * 2 / 3, 1)
    parts = jnp.stack([present, z, *[z**2] * known]).sum(axis=2)
    running = jnp.cumsum(jnp.pad(parts, ((0, 0), (0, 0), (1, 0))), axis=-1)
    edges = jnp.minimum(block * np.arange(length + 1), length)
    counts, sums, *squares = jnp.diff(running.at[..., edges].get(mode="promise_in_bounds"))
    window = min(BLOCKS_PER_WINDOW, length)
    windows = -(-length // np.arange(1, 2 + length // BLOCKS_PER_WINDOW)) - window + 1
    normal = [-NormalDist().inv_cdf(FALSE_ALARMS / max(own, 1)) for own in windows.tolist()]
    within = np.arange(length - window + 1) < jnp.asarray(windows)[block - 1]

    def by_window(blocks: Array) -> Array:
        shifted = (blocks.sum(axis=0)[k : length - window + 1 + k] for k in range(window))
        return functools.reduce(jnp.add, shifted)

    def exceeds(squares: Array, degrees: Array) -> Array:
        squares, degrees = by_window(squares), by_window(degrees)
        ratio = _f_quantile(jnp.maximum(degrees, 1), freedom, jnp.asarray(normal)[block - 1])
        return jnp.any(within & (squares > degrees * jnp.maximum(ratio, LEAST_EXCESS) + 1e-9))

    bad = exceeds(sums**2 / jnp.maximum(counts, 1), 1.0 * (counts > 0.5))
    bad |= known and exceeds(squares[0], counts)
    return jnp.where(present.any(), jnp.where(bad, OBJECTS, AT_NOISE_LEVEL), UNTOLD)


def _f_quantile(above: Array, below: Array, normal: Array) -> Array:
    """For these degrees of freedom, at the probability of this normal quantile."""
    a, b = 2 / (9 * above), 2 / (9 * below)
    lead, half = (1 - b) ** 2 - normal**2 * b, (1 - a) * (1 - b)
    root = jnp.sqrt(jnp.maximum(half**2 - lead * ((1 - a) ** 2 - normal**2 * a), 0))
    return jnp.where(lead > 0, ((half + root) / lead) ** 3, np.inf)
