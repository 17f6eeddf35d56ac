"""A scalar Kalman filter, as the reference for process noise."""

import numpy as np
from scipy.optimize import minimize


def log_likelihood(t, y, rate, level, process, noise):
    """Of x' = rate (level - x) under white forcing, with a flat prior on the first state."""
    mean, variance, total = y[0], noise**2, 0.0
    for h, value in zip(np.diff(t), y[1:], strict=True):
        kept = np.exp(-rate * h)
        mean = level + kept * (mean - level)
        variance = kept**2 * variance + process**2 * ((1 - kept**2) / (2 * rate) if rate else h)
        spread = variance + noise**2
        total -= (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (value - mean), variance * noise**2 / spread
    return total


def maximum(function, guess):
    """Where it lies, its height, and the standard errors."""
    options = {"xatol": 1e-7, "fatol": 1e-9, "maxiter": 5000}
    found = minimize(lambda p: -function(*p), guess, method="Nelder-Mead", options=options)
    x, arms = found.x, np.diag(1e-3 * np.abs(found.x))
    f = lambda p: function(*p)  # noqa: E731
    bends = [
        [f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b) for a in arms] for b in arms
    ]
    return x, -found.fun, 2 * np.diag(arms) * np.sqrt(np.diag(np.linalg.inv(-np.array(bends))))


def relaxing(seed, count=200, rate=0.5, level=2.0, process=0.6, noise=0.2):
    """An Ornstein-Uhlenbeck process at uneven times."""
    random = np.random.default_rng(seed)
    t, x = np.cumsum(random.uniform(0.2, 0.6, count)), [level]
    for kept in np.exp(-rate * np.diff(t)):
        spread = process * np.sqrt((1 - kept**2) / (2 * rate))
        x.append(level + kept * (x[-1] - level) + spread * random.normal())
    return t, x + noise * random.normal(size=count)
