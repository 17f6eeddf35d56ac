"""The models and simulated data of the parts. They need nothing from outside the checkout."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import batchfit as bf

DAYS, FIRST = np.arange(1.0, 21), (762.0, 1.0)


def _infections(x: Any, beta: Any, gamma: Any) -> list:
    return [-beta * x[0] * x[1] / sum(FIRST), (beta * x[0] / sum(FIRST) - gamma) * x[1]]


def sir_slope(t: Any, x: Any, p: Any) -> Any:
    return jnp.array(_infections(x, p["beta"], p["gamma"]))


def sir() -> bf.ODE:
    return bf.ODE(
        sir_slope,
        states=["S", "I"],
        parameters={"beta": bf.Parameter(1.5), "gamma": bf.Parameter(0.5)},
        observe={"reports": "I"},
        initial=dict(zip("SI", FIRST, strict=True)),
        t0=0,
    )


def epidemics(count: int) -> list[bf.Data]:
    random = np.random.default_rng(0)
    rates = random.uniform([1.2, 0.3], [2.2, 0.6], (count, 2)).T

    def slope(t: float, x: np.ndarray) -> np.ndarray:
        return np.ravel(_infections(x.reshape(2, -1), *rates))

    path = solve_ivp(slope, (0, DAYS[-1]), np.repeat(FIRST, count), t_eval=DAYS, rtol=1e-9)
    return [bf.Data(DAYS, {"reports": own}) for own in random.normal(path.y[count:], 8)]


def stack(count: int) -> bf.Stack:
    records = epidemics(count)
    return bf.Stack(records[0].t, {k: [own[k] for own in records] for k in records[0].columns})


def robertson() -> tuple[bf.ODE, bf.Data]:
    """Stiff kinetics, whose rates are unknown over fourteen decades."""

    def slope(t: Any, x: Any, p: Any) -> Any:
        a, b, c = p["a"] * x[0], p["b"] * x[1] ** 2, p["c"] * x[1] * x[2]
        return jnp.array([c - a, a - b - c, b])

    model = bf.ODE(
        slope,
        states=["A", "B", "C"],
        parameters=dict.fromkeys("abc", bf.Parameter(lower=1e-5, upper=1e9, log=True)),
        observe={state: bf.Observation(state, scale="log") for state in "ABC"},
        initial={"A": 1, "B": 0, "C": 0},
        t0=0,
    )
    rates = {"a": 0.04, "b": 3e7, "c": 1e4}
    return model, bf.simulate(model, np.logspace(-3, 5, 25), parameters=rates, noise=0.02)


def lorenz96(states: int, samples: int) -> tuple[bf.ODE, bf.Data]:
    """A record on the attractor, with every state observed."""
    model = bf.models.lorenz96(states)
    first = bf.simulate(model, [0, 5]).states[-1]
    return model, bf.simulate(model, 0.02 * np.arange(samples), initial=first, noise=0.3)


def oscillator() -> bf.ODE:
    def slope(t: Any, x: Any, p: Any) -> Any:
        return jnp.array([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0]])

    return bf.ODE(slope, states=["x", "v"], parameters={"mu": bf.Parameter(1.0)}, guess=(-3, 3))


def small_study(**options: Any) -> Any:
    settings = {"observe": ["1"], "trajectories": 3, "guesses": 30, "dt": 0.05, "steps": 100}
    return bf.basin(oscillator(), horizon=5, **settings | options)


def sensed_flow(points: int) -> bf.PDE:
    def velocity(t: Any, w: Any, grid: Any, p: dict) -> Any:
        stream = -grid.inverse_laplacian(w)
        return jnp.stack([grid.d(stream, 1, 1), -grid.d(stream, 1, 0)])

    at = 2 * np.pi * np.indices((points // 4,) * 2).reshape(2, -1).T * 4 / points
    return bf.models.kolmogorov(points, observe={"uv": bf.Sensor(velocity, at=at)})


def field(model: bf.PDE, t: np.ndarray) -> bf.Data:
    """Snapshots from a smooth first state, under noise of a fifth of its size."""
    axes = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in model.grid.points), indexing="ij")
    first = np.cos(axes[0]) * (1 + np.sin(axes[-1])) + np.sin(2 * axes[0] + axes[-1]) / 2
    if model.observe:
        return bf.simulate(model, t, initial=first.ravel(), noise=0.05)
    states = bf.simulate(model, t, initial=first.ravel()).states
    noisy = np.random.default_rng(0).normal(states, 0.2 * states.std())
    return bf.Data(t, noisy.reshape(len(t), *model.grid.points))
