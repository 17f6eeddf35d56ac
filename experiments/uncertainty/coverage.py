"""How often 95% intervals hold the truth: python coverage.py PROBLEM FIRST_SEED COUNT

The twins are simulated here, by Heun's method or a closed form, and not by batchfit.
"""

import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import batchfit as bf

Hits = dict[str, bool]


def positive(guess: float) -> bf.Parameter:
    return bf.Parameter(guess, log=True)


def forced(
    f: Callable, x: list, sd: float, t: np.ndarray, steps: int, random: Generator
) -> np.ndarray:
    h, path = (t[1] - t[0]) / steps, [state := np.array(x, float)]
    for kicks in sd * np.sqrt(h) * random.normal(size=(len(t) - 1, steps, len(x))):
        for kick in kicks:
            slope = f(state)
            state = state + kick + h / 2 * (slope + f(state + kick + h * slope))
        path.append(state)
    return np.array(path)


def held(result: bf.Result, truth: dict[str, float]) -> Hits:
    ends = result.intervals()
    return {name: ends[name][0] <= value <= ends[name][1] for name, value in truth.items()}


WELL = bf.ODE(
    lambda t, x, p: p["a"] * x - p["b"] * x**3,
    states=["x"],
    parameters={"a": bf.Parameter(0.5), "b": positive(0.5), "q": positive(1.0)},
    process_noise={"x": "q"},
)


def double_well(random: Generator) -> Hits:
    t = 0.2 * np.arange(500)
    x = forced(lambda x: x - x**3, [1.0], 0.6, t, 10, random)[:, 0]
    result = bf.fit(WELL, bf.Data(t, {"x": x + 0.2 * random.normal(size=len(t))}), starts=8)
    return held(result, {"a": 1, "b": 1, "q": 0.6, "sd(x)": 0.2})


def lorenz_field(x: np.ndarray, sigma: float = 10, rho: float = 28, beta: float = 8 / 3) -> list:
    return [sigma * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - beta * x[2]]


LORENZ = bf.ODE(
    lambda t, x, p: jnp.array(lorenz_field(x, p["sigma"], p["rho"], p["beta"])),
    states=["x", "y", "z"],
    parameters={"sigma": positive(8), "rho": positive(24), "beta": positive(2), "q": positive(1)},
    process_noise=dict.fromkeys("xyz", "q"),
    guess={"x": (-20, 20), "y": (-25, 25), "z": (5, 45)},
)


def lorenz(random: Generator) -> Hits:
    t = 0.04 * np.arange(400)
    x = forced(lambda x: np.array(lorenz_field(x)), [-5, -7, 20], 2.0, t, 10, random)[100:, 0]
    result = bf.fit(LORENZ, bf.Data(t[100:], {"x": x + 0.5 * random.normal(size=300)}), starts=8)
    return held(result, {"sigma": 10, "rho": 28, "beta": 8 / 3, "q": 2, "sd(x)": 0.5})


def logistic(**noise: object) -> bf.ODE:
    return bf.ODE(
        lambda t, x, p: p["r"] * x * (1 - x / p["K"]),
        states=["x"],
        parameters={"r": positive(0.5), "K": positive(5)},
        observe={"x": bf.Observation("x", **noise)},
    )


PLAIN, LINGERING = logistic(), logistic(correlation="auto")


def grown(t: np.ndarray) -> np.ndarray:
    return 10 / (1 + 19 * np.exp(-0.8 * t))


def correlated(random: Generator) -> Hits:
    t = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.05, 400))
    matrix = 0.09 * 0.6 ** (np.abs(t - t[:, None]) / np.median(np.diff(t)))
    y = grown(t) + np.linalg.cholesky(matrix) @ random.normal(size=len(t))
    result = bf.fit(LINGERING, bf.Data(t, {"x": y}), starts=4)
    return held(result, {"r": 0.8, "K": 10, "sd(x)": 0.3, "correlation(x)": 0.6})


def onward(random: Generator) -> Hits:
    """The steepest growth, and a forecast half the record's length ahead."""
    t = np.linspace(0, 6, 60)
    result = bf.fit(PLAIN, bf.Data(t, {"x": grown(t) + 0.2 * random.normal(size=60)}), starts=4)
    low, high = result.derive(lambda p: p["r"] * p["K"] / 4).interval()
    ahead = result.predict([9.0])
    near = abs(ahead["x"][0] - grown(9.0)) <= 1.96 * ahead.errors["x"][0]
    return {"derived": low <= 2 <= high, "forecast": near}


if __name__ == "__main__":
    problem, first, count = globals()[sys.argv[1]], int(sys.argv[2]), int(sys.argv[3])
    hits, warned, started = defaultdict(list), 0, time.perf_counter()
    for done, seed in enumerate(range(first, first + count), 1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", bf.BatchfitWarning)
            for name, hit in problem(np.random.default_rng(seed)).items():
                hits[name].append(hit)
        warned += bool(caught)
        if done % 25 == 0 or done == count:
            shares = ", ".join(f"{name} {np.mean(own):.1%}" for name, own in hits.items())
            seconds = time.perf_counter() - started
            print(f"{done} twins, {warned} warned, {seconds:.0f} s: {shares}", flush=True)
