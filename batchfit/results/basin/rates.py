"""Success rates, and their 95% intervals."""

import numpy as np

Z = 1.959964


def wilson_interval(rate: float, count: float, z: float = Z) -> tuple[float, float]:
    """Of a binomial proportion. It stays within 0 and 1."""
    middle = rate + z * z / (2 * count)
    half = z * np.sqrt(rate * (1 - rate) / count + (z / (2 * count)) ** 2)
    low, high = np.clip(np.array([middle - half, middle + half]) / (1 + z * z / count), 0, 1)
    return min(float(low), rate), max(float(high), rate)


def over_trajectories(hits: np.ndarray, counts: np.ndarray) -> tuple[float, float, float]:
    """The rate and its interval, if the trajectories are a sample of all that there might be.

    It is Wilson's, for as many independent trials as would give the variance between them. That
    variance includes one further trajectory's worth of the largest possible, as a few that happen
    to agree do not show that all would. One trajectory alone gives its own binomial interval.
    """
    hits, counts = hits[counts > 0], counts[counts > 0]
    if not (size := len(counts)):
        return np.nan, np.nan, np.nan
    rate = float(hits.sum() / counts.sum())
    if size == 1:
        return rate, *wilson_interval(rate, counts[0])
    squares, largest = np.sum((hits - rate * counts) ** 2) / counts.mean() ** 2, rate * (1 - rate)
    share = (1 + squares / largest) / size if largest else 1.0
    trials = np.clip(size / share, size, counts.sum())
    return rate, *wilson_interval(rate, trials, Z)
