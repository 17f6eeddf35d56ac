"""Lorenz's two systems. Each coefficient takes a number (known) or a Parameter (unknown)."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.errors import check_count
from batchfit.models.model import Options, Parameters
from batchfit.models.ode import ODE
from batchfit.models.parameter import Coefficient, Parameter

_FORCING = Parameter(8.17, lower=4, upper=20)


def lorenz63(
    sigma: Coefficient = 10.0,
    rho: Coefficient = 28.0,
    beta: Coefficient = 8 / 3,
    **options: Unpack[Options],
) -> ODE:
    """Lorenz-63, with states x, y and z. Other keywords go to `ODE`."""

    def field(t: Array, state: Array, p: Parameters) -> Array:
        x, y, z = state
        return jnp.array([p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z])

    options.setdefault("guess", {"x": (-20, 20), "y": (-27, 27), "z": (0, 50)})
    parameters = {"sigma": sigma, "rho": rho, "beta": beta}
    return ODE(field, states=["x", "y", "z"], parameters=parameters, **options)


def lorenz96(size: int = 9, forcing: Coefficient = _FORCING, **options: Unpack[Options]) -> ODE:
    """Lorenz-96, with states x1, x2, ... on a ring. Other keywords go to `ODE`.

    The defaults are those of Schumann-Bischoff and others, "Basin structure of optimization based
    state and parameter estimation": nine states, and an unknown forcing whose true value is 8.17.
    """
    check_count("size", size, least=4)

    def field(t: Array, x: Array, p: Parameters) -> Array:
        return jnp.roll(x, 1) * (jnp.roll(x, -1) - jnp.roll(x, 2)) - x + p["forcing"]

    options.setdefault("guess", (-9, 14))
    options.setdefault("symmetry", [[*range(1, size), 0]])
    states = [f"x{index + 1}" for index in range(size)]
    return ODE(field, states=states, parameters={"forcing": forcing}, **options)
