"""The paper's four systems and the 2-D field, simulated without batchfit's integrators.

ODEs use SciPy's DOP853, Kuramoto-Sivashinsky an integrating factor with small RK4 steps, and the
Schrödinger breather is known in closed form. A noise level is a fraction of the truth's variance.
"""

import resource
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from batchfit.data import noise

Record = tuple[np.ndarray, np.ndarray]  # times, and the truth at them


def lorenz63_field(x: Any, xp: Any = np) -> Any:
    u, v, w = x[..., 0], x[..., 1], x[..., 2]
    return xp.stack([10 * (v - u), u * (28 - w) - v, u * v - 8 / 3 * w], axis=-1)


def lorenz96_field(x: Any, xp: Any = np) -> Any:
    return xp.roll(x, 1, -1) * (xp.roll(x, -1, -1) - xp.roll(x, 2, -1)) - x + 16


def _solve(field: Callable, start: Any, t: np.ndarray) -> np.ndarray:
    options = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-9, "t_eval": t}
    return solve_ivp(lambda _, x: field(x), (0, t[-1]), start, **options).y.T


def lorenz63(samples: int = 2500) -> Record:
    t = 0.02 * np.arange(samples)
    return t, _solve(lorenz63_field, [5.0, 5.0, 25.0], t)


def lorenz96(samples: int = 1000, size: int = 40) -> Record:
    t = 0.05 * np.arange(samples)
    return t, _solve(lorenz96_field, 16 + np.random.default_rng(0).normal(size=size), 5 + t)


def _integrating_factor(
    linear: np.ndarray,
    nonlinear: Callable,
    v: np.ndarray,
    interval: float,
    samples: int,
    steps: int,
) -> Record:
    h, spectra = interval / steps, [v]
    half = np.exp(h / 2 * linear)
    for _ in range(samples - 1):
        for _ in range(steps):
            a = h * nonlinear(v)
            b = h * nonlinear(half * (v + a / 2))
            c = h * nonlinear(half * v + b / 2)
            d = h * nonlinear(half**2 * v + half * c)
            v = half**2 * v + (half**2 * a + 2 * half * (b + c) + d) / 6
        spectra.append(v)
    return interval * np.arange(samples), np.array(spectra)


def kuramoto_sivashinsky(points: int = 256, samples: int = 251) -> Record:
    x, k = 32 * np.pi * np.arange(points) / points, np.arange(points // 2 + 1) / 16
    start = np.fft.rfft(np.cos(x / 16) * (1 + np.sin(x / 16)))

    def nonlinear(v: np.ndarray) -> np.ndarray:
        return -0.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)

    t, spectra = _integrating_factor(k**2 - k**4, nonlinear, start, 0.6, samples, 24)
    return t, np.fft.irfft(spectra)


LENGTH_2D = 16 * np.pi


def kuramoto_sivashinsky_2d(points: int = 64, samples: int = 100, transient: int = 100) -> Record:
    cycles = np.fft.fftfreq(points, 1 / points), np.arange(points // 2 + 1)
    kx, ky = 2 * np.pi / LENGTH_2D * np.array(np.meshgrid(*cycles, indexing="ij"))
    squared = kx**2 + ky**2
    start = np.fft.rfft2(np.random.default_rng(0).normal(size=(points, points)))

    def nonlinear(v: np.ndarray) -> np.ndarray:
        slopes = np.fft.irfft2(1j * np.stack([kx, ky]) * v)
        return -0.5 * (squared > 0) * np.fft.rfft2(np.sum(slopes**2, axis=0))

    t, v = _integrating_factor(squared - squared**2, nonlinear, start, 0.5, samples + transient, 10)
    return t[:samples], np.fft.irfft2(v[transient:])


def breather(points: int = 256, samples: int = 500) -> Record:
    """From 2 sech(x) on [-10, 10), after Satsuma and Yajima."""
    x, t = np.linspace(-10, 10, points, endpoint=False), np.linspace(0, 3, samples)[:, None]
    above = 4 * np.exp(0.5j * t) * (np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x))
    return t[:, 0], above / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t))


def noisy(
    truth: np.ndarray,
    level: float,
    kind: str = "white",
    seed: int = 0,
    sd: Any = None,
    **options: Any,
) -> np.ndarray:
    """`kind` names a function of batchfit.data.noise. Without `sd`, the variance is pooled."""
    sd = np.sqrt(level) * (truth.std() if sd is None else sd)
    draw = getattr(noise, kind)
    if not np.iscomplexobj(truth):
        return truth + draw(truth.shape, sd, seed=seed, **options)
    return truth + draw((*truth.shape, 2), sd / np.sqrt(2), seed=seed, **options) @ [1, 1j]


def rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(estimate - truth) ** 2)))


@contextmanager
def clock() -> Iterator[SimpleNamespace]:
    """Gives an object whose `text`, `wall` and `cpu` are set on leaving."""
    took, wall, cpu = SimpleNamespace(), time.perf_counter(), time.process_time()
    yield took
    took.wall, took.cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    took.text = f"{took.wall:.1f} s wall, {took.cpu:.1f} s CPU, peak {peak:.2f} GB"
