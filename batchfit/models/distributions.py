"""The distributions of a measurement, in NumPy: densities, residuals and draws.

`m` is the prediction and `y` the measurement, as natural logarithms where the scale is one.
`spread` is the sd on that scale, or a negative binomial's dispersion. `side` is -1 or 1 where the
measurement is only known to be at most or at least `y`.
"""

import numpy as np

from batchfit.models.observation import LAPLACE, NEGATIVE_BINOMIAL, NORMAL, POISSON, Observation


def standard_deviation(seen: Observation, m: np.ndarray, spread: np.ndarray) -> np.ndarray:
    if not seen.counts:
        return spread + 0 * np.nan_to_num(m)
    m = np.maximum(m, 0)
    return np.sqrt(m if seen.distribution == POISSON else m + m**2 / spread)


@np.errstate(all="ignore")
def log_density(
    seen: Observation, m: np.ndarray, spread: np.ndarray, y: np.ndarray, side: np.ndarray
) -> np.ndarray:
    """For the data in their own units. A censored value has the log of its probability."""
    from scipy import special

    if seen.distribution == NORMAL:
        exact = -(((y - m) / spread) ** 2) / 2 - np.log(spread * np.sqrt(2 * np.pi))
    elif seen.distribution == LAPLACE:
        exact = -np.sqrt(2) * np.abs(y - m) / spread - np.log(spread * np.sqrt(2))
    else:
        m = np.maximum(m, 0)
        exact = special.xlogy(y, m) - special.gammaln(y + 1)
        if seen.distribution == POISSON:
            exact = exact - m
        else:
            some = np.maximum(y, 1)
            ways = np.where(y > 0, special.gammaln(some) - special.betaln(some, spread), 0)
            exact = exact + ways - y * np.log(m + spread) - spread * np.log1p(m / spread)
    exact = exact - y if seen.logged else exact
    if not np.any(side):
        return exact
    tails = _log_tail(seen, m, spread, y, -1), _log_tail(seen, m, spread, y, 1)
    return np.select([side < 0, side > 0], tails, exact)


def _log_tail(
    seen: Observation, m: np.ndarray, spread: np.ndarray, y: np.ndarray, side: int
) -> np.ndarray:
    """The log of the probability of at most (-1) or at least (1) `y`."""
    from scipy import special

    if not seen.counts:
        u = side * (m - y) / spread
        if seen.distribution == NORMAL:
            return special.log_ndtr(u)
        u = u * np.sqrt(2)
        return np.where(u < 0, u - np.log(2), np.log1p(-np.exp(-np.abs(u)) / 2))
    m, count = np.maximum(m, 0), np.maximum(y + 1 if side < 0 else y, 1)
    if seen.distribution == POISSON:
        share = (special.gammaincc if side < 0 else special.gammainc)(count, m)
    elif side < 0:
        share = special.betainc(spread, count, spread / (spread + m))
    else:
        share = special.betainc(count, spread, m / (spread + m))
    return np.log(np.where(y < 0, 0, share) if side < 0 else np.where(y <= 0, 1, share))


@np.errstate(all="ignore")
def quantile_residuals(
    seen: Observation,
    m: np.ndarray,
    spread: np.ndarray,
    y: np.ndarray,
    side: np.ndarray,
    uniform: np.ndarray | float = 0.5,
) -> np.ndarray:
    """The standard normal value at the same quantile, after Dunn and Smyth.

    A count or a censored value spans a range of quantiles. With a `uniform` draw across it, the
    residuals of the right model are exactly normal.
    """
    from scipy.special import ndtri_exp

    plain = (y - m) / np.maximum(standard_deviation(seen, m, spread), 1e-3 * seen.counts)
    if seen.distribution == NORMAL and not np.any(side):
        return plain

    def tail(sense: int, share: np.ndarray | float) -> np.ndarray:
        whole = np.where(side == -sense, 0, _log_tail(seen, m, spread, y, sense))
        beyond = _log_tail(seen, m, spread, y + sense * seen.counts, sense)
        beyond = np.where(side == sense, -np.inf, beyond)
        return np.logaddexp(whole + np.log(share), beyond + np.log1p(-np.asarray(share)))

    below, above = tail(-1, uniform), tail(1, 1 - np.asarray(uniform))
    found = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
    return np.where(np.isfinite(found) & ~np.isnan(y), found, plain)


@np.errstate(all="ignore")
def resolution(
    seen: Observation, m: np.ndarray, spread: np.ndarray, y: np.ndarray, side: np.ndarray
) -> np.ndarray:
    """The sd of a normal measurement that would say as much about the prediction."""
    sd = standard_deviation(seen, m, spread)
    if seen.counts:
        return np.hypot(sd, 0.1)
    sd = sd / np.sqrt(2) if seen.distribution == LAPLACE else sd
    inside = np.clip(np.where(side != 0, side * (m - y) / sd, 0), 0, 8)
    return sd * np.exp(inside**2 / 4)


def draw(
    seen: Observation, m: np.ndarray, spread: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """In the data's units, like this `m`. `spread` is still on natural logarithms."""
    if seen.counts:
        m = np.maximum(m, 0)
        mixed = seen.distribution == NEGATIVE_BINOMIAL
        return 1.0 * random.poisson(random.gamma(spread, m / spread) if mixed else m)
    if seen.distribution == LAPLACE:
        errors = spread * random.laplace(0, np.sqrt(0.5), m.shape)
    else:
        errors = spread * random.standard_normal(m.shape)
    return m * np.exp(errors) if seen.logged else m + errors
