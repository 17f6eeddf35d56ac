"""Robertson's stiff kinetics over 8 decades of time, from guesses that are all 100 times off.

python experiments/real_data/robertson.py
"""

import itertools
import time
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import batchfit as bf

RATES = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
NOISE = 0.01  # relative


def field(t: Any, x: Any, p: dict) -> Any:
    a, b, c = p["k1"] * x[0], p["k2"] * x[1] ** 2, p["k3"] * x[1] * x[2]
    return jnp.array([c - a, a - b - c, b])


def measurements(seed: int) -> bf.Data:
    def slope(t: float, x: np.ndarray) -> list[float]:
        a, b, c = RATES["k1"] * x[0], RATES["k2"] * x[1] ** 2, RATES["k3"] * x[1] * x[2]
        return [c - a, a - b - c, b]

    t = np.logspace(-3, 5, 41)
    exact = solve_ivp(slope, (0, t[-1]), [1, 0, 0], "Radau", t, rtol=1e-10, atol=1e-16).y
    noisy = exact * np.exp(NOISE * np.random.default_rng(seed).standard_normal(exact.shape))
    return bf.Data(t, dict(zip("ABC", noisy, strict=True)))


def model(factors: Any, log: bool = True, scale: str = "log") -> bf.ODE:
    guesses = np.multiply(list(RATES.values()), factors)
    return bf.ODE(
        field,
        states=["A", "B", "C"],
        parameters={
            name: bf.Parameter(guess, lower=0, log=log)
            for name, guess in zip(RATES, guesses, strict=True)
        },
        observe={state: bf.Observation(state, scale=scale) for state in "ABC"},
        initial={"A": 1, "B": 0, "C": 0},
        t0=0,
    )


def main() -> None:
    for seed, factors in enumerate(itertools.product([100, 0.01], repeat=3)):
        started = time.process_time()
        result = bf.fit(model(factors), measurements(seed))
        off = [f"{name} {result.parameters[name] / k - 1:+.2%}" for name, k in RATES.items()]
        print(f"guesses x {factors}: {', '.join(off)}; {result.reached_best} starts;", end=" ")
        print(f"{time.process_time() - started:.1f} CPU s", flush=True)


if __name__ == "__main__":
    main()
