"""Runge-Kutta schemes: k[i] = f(t + c[i] h, x + h sum_j a[i, j] k[j]), x' = x + h sum b[i] k[i]."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from batchfit.models.model import Forcing, Model, Parameters

Step = Callable[[Any, Array, Any, Forcing], Array]  # (t, x, h, forcing) -> the state at t + h


class Tableau(NamedTuple):
    """A Butcher tableau."""

    a: np.ndarray
    b: np.ndarray

    @property
    def c(self) -> np.ndarray:
        return self.a.sum(axis=1)

    @property
    def explicit(self) -> bool:
        return not np.triu(self.a).any()


RK4 = Tableau(np.diag([0.5, 0.5, 1.0], k=-1), np.array([1, 2, 2, 1]) / 6)


def explicit_step(
    tableau: Tableau, f: Callable[[Any, Array], Array], t: Any, x: Float[Array, " states"], h: Any
) -> Float[Array, " states"]:
    slopes: list[Array] = []

    def ahead(weights: np.ndarray) -> Array:
        return sum((h * float(w) * k for w, k in zip(weights, slopes, strict=False) if w), x)

    for row, fraction in zip(tableau.a, tableau.c, strict=True):
        slopes.append(f(t + float(fraction) * h, ahead(row)))
    return ahead(tableau.b)


def flow(
    model: Model, t: Any, x: Float[Array, " states"], h: Any, forcing: Forcing, substeps: int
) -> Float[Array, " states"]:
    """The state at t + h, by equal steps of the model's scheme."""
    if model.discrete:
        return model.step(t, x, h, forcing)
    return march(model.step, t, x, h, forcing, substeps)[0]


def march(
    step: Step, t: Any, x: Float[Array, " states"], h: Any, forcing: Forcing, substeps: int
) -> tuple[Float[Array, " states"], Float[Array, "substeps states"]]:
    """The state at t + h, and at the start of each of the equal steps that lead there."""
    if substeps == 1:
        return step(t, x, h, forcing), x[None]
    length = h / substeps

    def advance(x: Array, index: Array) -> tuple[Array, Array]:
        return step(t + index * length, x, length, forcing), x

    counts: Any = np.arange(substeps, dtype=x.dtype)
    return jax.lax.scan(advance, x, counts)


def ramp(p: Parameters, inputs: Mapping[str, Float[Array, "2"]], t: Any, h: Any) -> Forcing:
    """The parameters within [t, t + h], over which each input runs from one value to another."""
    if not inputs:
        return lambda time: p
    length = jax.numpy.where(h > 0, h, 1.0)
    return lambda time: (
        p | {name: u[0] + (u[1] - u[0]) * ((time - t) / length) for name, u in inputs.items()}
    )
