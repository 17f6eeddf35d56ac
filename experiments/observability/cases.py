"""What the scripts in this folder share."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import batchfit as bf


def unknown(model: Any, *names: str, off: float = 0.0) -> Any:
    """With the named parameters, or all, unknown within a factor of three of their guesses.

    The guesses are alternately `off` too high and too low.
    """
    changes = {}
    for k, name in enumerate(names or model.parameters):
        guess = float(model.values()[name]) * (1 + off * (-1) ** k)
        lower, upper = sorted([guess / 3, guess * 3])
        changes[name] = bf.Parameter(guess, lower=lower, upper=upper, log=guess > 0)
    return model.with_parameters(changes)


def rossler7() -> Any:
    """The Rössler system with a coefficient on every term."""

    def field(t: Any, x: Any, p: dict) -> Any:
        return jnp.array(
            [
                p["p1"] * x[1] + p["p2"] * x[2],
                p["p3"] * x[0] + p["p4"] * x[1],
                p["p5"] + p["p6"] * x[2] + p["p7"] * x[0] * x[2],
            ]
        )

    values = {"p1": -1, "p2": -1, "p3": 1, "p4": 0.1, "p5": 0.1, "p6": -14, "p7": 1}
    standard = bf.models.rossler()
    return bf.ODE(field, states=standard.states, parameters=values, guess=standard.guess)


def twin(model: Any, t: np.ndarray, state: str, sd: float, seed: int) -> tuple[Any, np.ndarray]:
    """Noisy data of one state along a trajectory on the attractor, and all the true states."""
    start = bf.observability(model, points=1, delays=t[1] - t[0], seed=seed).points[0]
    simulated = bf.simulate(model, t, initial=start, noise=sd, seed=seed)
    return bf.Data(t, {state: simulated[state]}), simulated.states


def show(title: str, text: str) -> None:
    print(f"\n== {title}\n{text}", flush=True)


def compare(truth: Any, result: Any, found: Any) -> str:
    """A fit's parameters beside the true ones."""
    return "\n".join(
        f"{name:>5}: {value:10.5g} ± {found.errors[name]:<8.2g} true {truth.values()[name]:.5g}"
        for name, value in result.parameters.items()
    )
