"""An epidemic with two unknown rates: the small fit of these benchmarks."""

from typing import Any

import jax.numpy as jnp

import batchfit as bf

FIRST, GUESS = (762.0, 1.0), (1.5, 0.5)


def slope(x: Any, beta: Any, gamma: Any) -> list:
    infections = beta * x[0] * x[1] / sum(FIRST)
    return [-infections, infections - gamma * x[1]]


model = bf.ODE(
    lambda t, x, p: jnp.array(slope(x, p["beta"], p["gamma"])),
    states=["S", "I"],
    parameters={"beta": bf.Parameter(GUESS[0]), "gamma": bf.Parameter(GUESS[1])},
    observe={"reports": "I"},
    initial=dict(zip("SI", FIRST, strict=True)),
    t0=0,
)
