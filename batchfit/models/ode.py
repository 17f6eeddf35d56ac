"""Ordinary differential equations: dx/dt = f(t, x, p)."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from batchfit.compiling import compile_function
from batchfit.models.integrators import RK4, explicit_step, ramp
from batchfit.models.model import Forcing, Model, Parameters

TOLERANCE = 1e-11
MOST_STEPS = 200_000  # between two output times


class ODE(Model):
    """dx/dt = f(t, x, p), with x a 1-D array in the order of `states` and p a dict by name."""

    def step(
        self, t: Any, x: Float[Array, " states"], h: Any, forcing: Forcing
    ) -> Float[Array, " states"]:
        return explicit_step(RK4, lambda t, x: self.field(t, x, forcing(t)), t, x, h)

    def trajectory(
        self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: dict[str, np.ndarray]
    ) -> np.ndarray:
        """By LSODA, which copes with stiffness. It restarts wherever an input may jump."""
        from scipy.integrate import ode

        def slope(elapsed: Array, x: Array, start: Array, h: Array, ends: dict) -> Array:
            time = start + elapsed
            return self.field(time, x, ramp(p, ends, start, h)(time))

        def arguments(n: int) -> tuple:
            return t[n], t[n + 1] - t[n], {name: u[n] for name, u in inputs.items()}

        states = np.full((len(t), len(x0)), np.nan)
        states[0] = x0
        if len(t) == 1:
            return states
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="lsoda")
            current = arguments(0)
            compiled = compile_function(slope, np.float64(0), x0, *current)
            solver = ode(lambda s, x: np.asarray(compiled(np.float64(s), x, *current)))
            floor = TOLERANCE * 1e-3 * np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1.0)
            solver.set_integrator("lsoda", rtol=TOLERANCE, atol=floor, nsteps=MOST_STEPS)
            for n in range(len(t) - 1):
                if inputs or n == 0:
                    current = arguments(n)
                    solver.set_initial_value(states[n], 0.0)
                reached = solver.integrate(t[n + 1] - current[0])
                if not solver.successful() or not np.isfinite(reached).all():
                    break
                states[n + 1] = reached
        return states
