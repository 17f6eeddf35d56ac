"""The three estimates of the noise's variance, and the whitening of red noise.

From differences, it needs no fit. From residuals, it is what one fit leaves. By cross-validation,
it is for fits that may follow the noise, where the residuals would understate it.
"""

import math
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np

from batchfit.chain.losses import SD_PER_MEDIAN
from batchfit.hints import Number, Values


def from_differences(
    columns: Iterable[np.ndarray], order: int, typical: Callable[[np.ndarray], float] = np.mean
) -> tuple[float, int]:
    """The variance, NaN without data, and how many differences it rests on.

    A difference that meets a NaN is left out. `typical` makes a variance of the squares.
    """
    squares = np.concatenate([np.diff(column, order, axis=0).ravel() ** 2 for column in columns])
    squares = squares[~np.isnan(squares)] / math.comb(2 * order, order)
    return float(typical(squares)) if len(squares) else np.nan, len(squares)


def from_residuals(
    residuals: Values, freedom: Number, robust: Callable[[Values, Number], Number] | None = None
) -> Number:
    """`robust` gives their sd from them and the freedom, in a way that resists outliers."""
    return (residuals**2).sum() / freedom if robust is None else robust(residuals, freedom) ** 2


def by_median(residuals: Values, freedom: Number) -> Number:
    """Of the `freedom` largest, because a fit can make the others zero."""
    xp = np if isinstance(residuals, np.ndarray) else jnp
    return SD_PER_MEDIAN * xp.sort(xp.abs(residuals))[-1 - (xp.asarray(freedom) // 2).astype(int)]


def by_quantile(residuals: Values, freedom: Number) -> Number:
    """For a fit that may have made many more of them small."""
    return np.quantile(np.abs(residuals), 0.8) / 1.2816


def by_cross_validation(
    squares: np.ndarray, freedom: np.ndarray, count: float, tie: float = 1.0
) -> float:
    """From several fits of `count` measurements: each one's sum of squares, and the freedom left.

    The least generalised cross-validation score bounds the variance from above. It cannot tell a
    fit that shrinks the noise from one that removes it, so within `tie` times it the largest
    counts.
    """
    scores = np.nan_to_num(squares / freedom**2, nan=np.inf, posinf=np.inf)
    tied = (squares / freedom)[scores <= tie * scores.min()]
    return float(np.fmin(tied.max(), count * scores.min()))


def memory(h: Values, spacing: Number, correlation: Number) -> Values:
    """The noise's correlation over steps h, given that over `spacing`. It is 0 where h is."""
    return (h > 0) * correlation ** (h / spacing)


def innovation(now: Values, before: Values, rho: Number) -> Values:
    """The part of red noise that the sample before does not foretell, at the noise's own size."""
    return (1 - rho**2) ** -0.5 * (now - rho * before)


def whiten_in_time(residuals: np.ndarray, rho: Values) -> np.ndarray:
    """White residuals from red ones, with NaN for gaps. `rho` is the `memory` of each step."""
    later = innovation(residuals[1:], residuals[:-1], rho[:, None, None])
    return np.concatenate([residuals[:1], np.where(np.isnan(later), residuals[1:], later)])
