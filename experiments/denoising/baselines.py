"""The two methods that batchfit is compared with. Neither uses batchfit.

`paper_method` is equation 11 of Rudy, Brunton and Kutz, "Smoothing and parameter estimation by
soft-adherence to governing equations": three-stage Gauss-Legendre, lambda = 1e-8, a smoothed start,
and SciPy's L-BFGS-B. `ensemble_smoother` is an ensemble Rauch-Tung-Striebel smoother.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

_ROOT = np.sqrt(15)
A = np.array(
    [
        [5 / 36, 2 / 9 - _ROOT / 15, 5 / 36 - _ROOT / 30],
        [5 / 36 + _ROOT / 24, 2 / 9, 5 / 36 - _ROOT / 24],
        [5 / 36 + _ROOT / 30, 2 / 9 + _ROOT / 15, 5 / 36],
    ]
)
B = np.array([5, 8, 5]) / 18


def smoothed(y: np.ndarray) -> np.ndarray:
    """Tikhonov's penalty on second differences, as strong as cross-validation likes."""
    spectrum = dct(y, norm="ortho", axis=0)
    roughness = (2 - 2 * np.cos(np.pi * np.arange(len(y)) / len(y)))[:, None] ** 2
    gains = [1 / (1 + strength * roughness) for strength in np.logspace(-2, 5, 29)]
    gain = min(gains, key=lambda g: np.sum(((1 - g) * spectrum) ** 2) / (1 - g.mean()) ** 2)
    return idct(gain * spectrum, norm="ortho", axis=0)


def paper_method(
    field: Callable,
    t: np.ndarray,
    y: np.ndarray,
    iterations: int,
    *,
    weight: float = 1e-8,
    l1: bool = False,
    velocities: bool = False,
    watch: Any = None,
) -> np.ndarray:
    """`field` acts on the last axis. `watch(seconds of CPU, states)` sees each iteration."""
    h, size = t[1] - t[0], y.size
    x = smoothed(y)
    stages = x[:-1] + A.sum(axis=1)[:, None, None] * np.diff(x, axis=0)

    def cost(unknowns: jax.Array) -> jax.Array:
        x, inner = unknowns[:size].reshape(y.shape), unknowns[size:].reshape(stages.shape)
        slopes = inner if velocities else field(inner)
        reached = x[:-1] + h * sum(A[:, j, None, None] * slopes[j] for j in range(3))
        defects = inner - (field(reached) if velocities else reached)
        gaps = x[1:] - x[:-1] - h * sum(B[j] * slopes[j] for j in range(3))
        misfit = jnp.abs(x - y) if l1 else (x - y) ** 2
        return jnp.sum(gaps**2) + jnp.sum(defects**2) + weight * jnp.sum(misfit)

    began = time.process_time()
    with jax.enable_x64(True), threadpool_limits(1):
        both = jax.jit(jax.value_and_grad(cost))
        answer = minimize(
            lambda unknowns: tuple(map(np.asarray, both(unknowns))),
            np.append(x, np.asarray(field(stages)) if velocities else stages),
            jac=True,
            method="L-BFGS-B",
            callback=watch
            and (lambda v: watch(time.process_time() - began, v[:size].reshape(y.shape))),
            options={"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-15, "gtol": 0},
        )
    return answer.x[:size].reshape(y.shape)


def ensemble_smoother(
    field: Callable,
    t: np.ndarray,
    y: np.ndarray,
    sd: Any,
    start: np.ndarray,
    spread: Any,
    members: int = 500,
    substeps: int = 2,
) -> np.ndarray:
    """With perturbed observations. It is told the noise's sd and the first state."""
    random, h = np.random.default_rng(12345), (t[1] - t[0]) / substeps
    ensemble = start + spread * random.normal(size=(members, y.shape[1]))
    forecasts, analyses, gains = [], [], []
    with threadpool_limits(1):
        for row in y:
            anomalies = ensemble - ensemble.mean(axis=0)
            covariance = anomalies.T @ anomalies / (members - 1)
            gain = np.linalg.solve(covariance + sd**2 * np.eye(len(row)), covariance)
            forecasts.append(ensemble.mean(axis=0))
            x = before = (
                ensemble + (row + sd * random.normal(size=ensemble.shape) - ensemble) @ gain
            )
            analyses.append(x.mean(axis=0))
            for _ in range(substeps):
                a = field(x)
                b = field(x + h / 2 * a)
                c = field(x + h / 2 * b)
                x = x + h / 6 * (a + 2 * (b + c) + field(x + h * c))
            ensemble = x + (t[1] - t[0]) ** 4 * random.normal(size=x.shape)
            after = ensemble - ensemble.mean(axis=0)
            gains.append(np.linalg.solve(after.T @ after, after.T @ (before - analyses[-1])))
    for n in reversed(range(len(y) - 1)):
        analyses[n] = analyses[n] + (analyses[n + 1] - forecasts[n + 1]) @ gains[n]
    return np.array(analyses)
