"""Discrete-time models: x[n+1] = f(t[n], x[n], p), with t[n+1] = t[n] + dt."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import evaluate
from batchfit.errors import InputError, check_positive
from batchfit.hints import Number, State, UserFunction
from batchfit.models.model import Ends, Forcing, Model, Parameters

OFF_GRID = 1e-3  # of an iteration, which allows for times that were rounded in a file
MOST_ITERATIONS = 10_000_000


class Map(Model):
    """x[n+1] = f(t[n], x[n], p). It takes the keywords of `ODE`, and `dt`, one iteration's time.

    Measurements may skip iterations, but must not fall between them.
    """

    discrete = takes_process_noise = True
    IDENTITY = (*Model.IDENTITY, "dt")

    def __init__(self, f: UserFunction, *, dt: float = 1.0, **options: Any) -> None:
        check_positive("A Map's dt", dt)
        self.dt = float(dt)
        super().__init__(f, **options)

    def iterations(self, t: np.ndarray, label: str = "the data") -> np.ndarray:
        """How many lie between each of the increasing times `t` and the next."""
        elapsed = (t - t[0]) / self.dt
        whole = np.round(elapsed)
        off = (np.abs(elapsed - whole) > OFF_GRID)[1:] | (whole[1:] == whole[:-1])
        if off.any():
            raise InputError(
                f"The map advances in steps of dt = {self.dt:g} from t = {t[0]:g}, but {label} has "
                f"the time {t[1 + off.argmax()]:.10g}, which lies between two of them. Give the "
                f"time of an iteration, as in Map(..., dt={np.diff(t).min():.6g}), or mend t."
            )
        if whole[-1] > MOST_ITERATIONS:
            raise InputError(
                f"The times of {label} span {whole[-1]:.3g} iterations of dt = {self.dt:g}, and "
                f"the limit is {MOST_ITERATIONS:,}. Give the map its own dt."
            )
        return np.diff(whole).astype(int)

    def step(self, t: Number, x: State, h: Number, forcing: Forcing) -> State:
        """One iteration, or none if `h` is zero."""
        return jnp.where(h > 0, self.field(t, x, forcing(t)), x)

    def trajectory(self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: Ends) -> np.ndarray:
        counts = self.iterations(t, "the simulation")
        interval = np.repeat(np.arange(len(counts)), counts)
        reached = np.concatenate([[0], np.cumsum(counts)])
        within = np.arange(len(interval)) - reached[interval]
        share = within / counts[interval]
        now = {n: (1 - share) * u[interval, 0] + share * u[interval, 1] for n, u in inputs.items()}

        def advance(x: Array, row: tuple) -> tuple[Array, Array]:
            x = self.field(row[0], x, p | row[1])
            return x, x

        def iterate(x0: Array, rows: tuple) -> Array:
            return jax.lax.scan(advance, x0, rows)[1]

        later = evaluate(iterate, x0, (t[interval] + within * self.dt, now))
        return np.vstack([x0, later])[reached]
