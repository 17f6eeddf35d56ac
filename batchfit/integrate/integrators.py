"""Runge-Kutta schemes: k[i] = f(t + c[i] h, x + h sum_j a[i, j] k[j]), x' = x + h sum b[i] k[i]."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from batchfit.hints import Number, State, Values

Step = Callable[[Number, Array, Number], Array]  # (t, x, h) -> the state at t + h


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
    tableau: Tableau, f: Callable[[Any, Array], Array], t: Number, x: State, h: Any
) -> State:
    slopes: list[Array] = []

    def ahead(weights: np.ndarray) -> Array:
        return sum((h * float(w) * k for w, k in zip(weights, slopes, strict=False) if w), x)

    for row, fraction in zip(tableau.a, tableau.c, strict=True):
        slopes.append(f(t + float(fraction) * h, ahead(row)))
    return ahead(tableau.b)


def march(
    step: Step, t: Number, x: State, h: Number, substeps: int
) -> tuple[State, Float[Array, "substeps states"]]:
    """The state at t + h, and at the start of each of the equal steps that lead there."""
    if substeps == 1:
        return step(t, x, h), x[None]
    length = h / substeps

    def advance(x: Array, index: Values) -> tuple[Array, Array]:
        return step(t + index * length, x, length), x

    return jax.lax.scan(advance, x, np.arange(substeps, dtype=x.dtype))
