"""Time default fits that are long for their size, beside one start of SciPy's shooting.

python experiments/benchmarks/long_fits.py CASE [STARTS]

The cases are rod-128, rod-1000, friction, doses and pooled. Compilation is included, so set
BATCHFIT_CACHE=off. The data come from formulas, or from an integrator of their own.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import batchfit as bf

P = bf.Parameter


class Case(NamedTuple):
    model: bf.ODE
    data: bf.Data | list[bf.Data]
    misfits: Callable[..., np.ndarray]  # of the unknowns, without batchfit
    truth: list[float]


def noisy(clean: np.ndarray, sd: float) -> np.ndarray:
    return clean + sd * np.random.default_rng(1).normal(size=clean.shape)


def rod(size: int) -> Case:
    """Growth and diffusion by differences, seen at four places."""
    t, h, probes = np.linspace(0, 1, 11), 10 / (size + 1), np.arange(2, 6) * size // 10
    first = np.exp(-((h * np.arange(1, size + 1) - 3) ** 2))
    rates, modes = np.linalg.eigh(
        (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)) / h**2
    )

    def exact(growth: float, spread: float) -> np.ndarray:
        return (np.exp(np.outer(t, growth + spread * rates)) * (first @ modes)) @ modes[probes].T

    y, names = noisy(exact(2.0, 1.0), 0.01), [f"u{k}" for k in range(size)]
    model = bf.ODE(
        lambda t, u, p: p["growth"] * u + p["spread"] * jnp.diff(jnp.pad(u, 1), 2) / h**2,
        states=names,
        parameters={"growth": P(0.2), "spread": P(0.2, lower=0)},
        initial=dict(zip(names, first, strict=True)),
    )
    data = bf.Data(t, {names[k]: own for k, own in zip(probes, y.T, strict=True)})
    return Case(model, data, lambda *p: np.ravel(exact(*p) - y), [2.0, 1.0])


def friction() -> Case:
    """A driven mass that sticks and slips. Under a held force, each slip has a formula."""
    t = 0.01 * np.arange(2500)
    force = 1.2 * np.sin(1.1 * t) + 0.8 * np.sin(2.9 * t + 1) + 0.3 * np.sin(7.3 * t)

    def exact(mass: float, viscous: float, dry: float, offset: float) -> np.ndarray:
        x, v, path, lag = 0.0, 0.0, [0.0], mass / viscous
        for u, left in zip(force - offset, np.diff(t), strict=False):
            while left > 0 and (v or abs(u) > dry):
                final = (u - dry * np.sign(v or u)) / viscous
                stop = lag * np.log1p(-v / final) if v * final < 0 else np.inf
                gone = -np.expm1(-(s := min(stop, left)) / lag)
                x += final * s + (v - final) * lag * gone
                v, left = (v + (final - v) * gone) * (s < stop), left - s
            path.append(x)
        return np.array(path)

    def slope(t: jnp.ndarray, x: jnp.ndarray, p: dict) -> jnp.ndarray:
        net = p["force"] - p["offset"] - p["viscous"] * x[1] - p["dry"] * jnp.sign(x[1])
        return jnp.array([x[1], net / p["mass"]])

    truth = [0.5, 1.5, 0.7, 0.1]
    y, positive = noisy(exact(*truth), 0.005), dict.fromkeys(["mass", "viscous"], P(1.0, lower=0))
    model = bf.ODE(
        slope,
        states=["x", "v"],
        parameters=positive | {"dry": P(0.3, lower=0), "offset": P(0.0)},
        initial={"x": 0, "v": 0},
        inputs={"force": "hold"},
    )
    return Case(model, bf.Data(t, {"x": y, "force": force}), lambda *p: exact(*p) - y, truth)


def dosed(subjects: int, doses: int, samples: int) -> Case:
    """Oral doses twice a day, to subjects whose volumes differ, as the model's does not."""
    given, amounts = 12.0 * np.arange(doses), 100 + 10 * np.arange(subjects)
    t = np.sort(np.random.default_rng(0).uniform(0, 12 * doses, (subjects, samples)))

    def exact(ka: float, ke: float, volume: float) -> np.ndarray:
        ages = np.maximum(t[..., None] - given, 0)
        each = np.sum(np.exp(-ke * ages) - np.exp(-ka * ages), axis=2)
        return amounts[:, None] * ka / (ka - ke) / volume * each

    truth = [1.2, 0.1, 30.0]
    y = noisy(exact(*truth) * np.exp(0.3 * np.sin(np.arange(subjects)))[:, None], 0.1)
    model = bf.ODE(
        lambda t, x, p: jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]]),
        states=["gut", "blood"],
        parameters={"ka": P(1.0, lower=0), "ke": P(0.2, lower=0), "volume": P(20.0, lower=0)},
        initial={"gut": 0, "blood": 0},
        observe={"y": lambda t, x, p: x[1] / p["volume"]},
        t0=0,
    )
    data = [
        bf.Data(times, {"y": own}, events=[bf.Dose(at=given, amount=float(amount), to="gut")])
        for times, own, amount in zip(t, y, amounts, strict=True)
    ]
    return Case(model, data, lambda *p: np.ravel(exact(*p) - y), truth)


CASES = {
    "rod-128": partial(rod, 128),
    "rod-1000": partial(rod, 1000),
    "friction": friction,
    "doses": partial(dosed, 1, 1000, 200),
    "pooled": partial(dosed, 32, 14, 12),
}


def main(name: str, starts: str = "32") -> None:
    case = CASES[name]()
    best = 2 * least_squares(lambda p: case.misfits(*p), case.truth, x_scale=case.truth).cost
    began = time.perf_counter()
    result = bf.fit(case.model, case.data, starts=int(starts))
    print(
        f"{name}, {starts} starts: {time.perf_counter() - began:.1f} s, {result.status}, with an "
        f"SSE {result.sse / best:.4f} times SciPy's from the truth. {result.route.line()}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
