"""Discrete-time models: x[n+1] = f(t[n], x[n], p)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.compiling import compile_function
from batchfit.models.model import Forcing, Model, Parameters


class Map(Model):
    """x[n+1] = f(t[n], x[n], p)."""

    def step(
        self, t: Any, x: Float[Array, " states"], h: Any, forcing: Forcing
    ) -> Float[Array, " states"]:
        return jnp.where(h > 0, self.field(t, x, forcing(t)), x)

    def trajectory(
        self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: dict[str, np.ndarray]
    ) -> np.ndarray:
        def advance(x: Array, now: tuple) -> tuple[Array, Array]:
            x = self.field(now[0], x, p | {name: u[0] for name, u in now[1].items()})
            return x, x

        def iterate(x0: Array, steps: tuple) -> Array:
            return jax.lax.scan(advance, x0, steps)[1]

        with jax.enable_x64(True):
            later = compile_function(iterate, x0, (t[:-1], inputs))(x0, (t[:-1], inputs))
        return np.vstack([x0, np.asarray(later)])
