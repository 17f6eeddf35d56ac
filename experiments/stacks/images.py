"""Simulated images: a dynamic contrast-enhanced MRI scan, and a decay in every pixel."""

import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import batchfit as bf

Image = tuple[bf.Stack, dict[str, np.ndarray]]  # with the true parameters
TOFTS = bf.ODE(
    lambda t, x, p: p["k"] * (p["c"] - x / p["v"]),
    states=["e"],
    parameters={
        "k": bf.Parameter(0.2, lower=1e-3, upper=5),
        "v": bf.Parameter(0.3, lower=0.01, upper=1),
        "w": bf.Parameter(0.03, lower=0, upper=1),
    },
    observe={"signal": lambda t, x, p: x[0] + p["w"] * p["c"]},
    initial={"e": 0},
    inputs={"c": "linear"},
)
GUESS = {"a": 1.0, "k": 1.0, "c": 0.1}
DECAY = bf.Curve(
    lambda t, p: p["a"] * jnp.exp(-p["k"] * t) + p["c"],
    parameters={name: bf.Parameter(guess) for name, guess in GUESS.items()},
)


def scan(count: int, seed: int = 7) -> Image:
    """The extended Tofts model, solved exactly for the arterial input in `BATCHFIT_DATA`."""
    path = Path(os.environ["BATCHFIT_DATA"], "input_function.csv")
    (t, c), random = np.loadtxt(path, delimiter=",", skiprows=1).T, np.random.default_rng(seed)
    k, v, w = random.uniform([0.03, 0.1, 0.01], [0.5, 0.5, 0.08], (count, 3)).T
    signal, e = np.empty((count, len(t))), np.zeros(count)
    for n in range(len(t)):
        if n:
            kept = np.exp(-(fall := k / v * (t[n] - t[n - 1])))
            e = e * kept + v * (c[n] - c[n - 1] * kept - (c[n] - c[n - 1]) * (1 - kept) / fall)
        signal[:, n] = random.normal(e + w * c[n], 0.01)
    return bf.Stack(t, {"signal": signal, "c": c}), {"k": k, "v": v, "w": w}


def decays(count: int, seed: int = 7) -> Image:
    t, random = np.linspace(0, 5, 32), np.random.default_rng(seed)
    a, k, c = random.uniform([1, 0.4, 0], [3, 2, 0.5], (count, 3)).T
    y = random.normal(a[:, None] * np.exp(-k[:, None] * t) + c[:, None], 0.03)
    return bf.Stack(t, {"y": y}), {"a": a, "k": k, "c": c}
