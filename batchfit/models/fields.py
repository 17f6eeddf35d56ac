"""Built-in fields. Each coefficient takes a number (known) or a Parameter (unknown)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from batchfit.integrate.spectral import Grid
from batchfit.models.model import Parameters
from batchfit.models.parameter import Coefficient
from batchfit.models.pde import PDE


def kuramoto_sivashinsky(
    points: Any = 256,
    length: float | Sequence[float] = 32 * np.pi,
    viscosity: Coefficient = 1.0,
    **options: Any,
) -> PDE:
    """u_t + u u_x + u_xx + viscosity u_xxxx = 0. Other keywords go to `PDE`.

    With a pair of points, it is u_t + |grad u|^2 / 2 + lap u + viscosity lap^2 u = 0, less the
    spatial mean of the first term, which would only make u sink for ever.
    """
    flat = np.ndim(points) == 0 or len(points) == 1

    def squared(k: np.ndarray) -> np.ndarray:
        return k**2 if flat else np.sum(k**2, axis=0)

    def steepening(t: Array, u: Array, grid: Grid, p: Parameters) -> Array:
        return u**2 if flat else grid.d(u, axis=0) ** 2 + grid.d(u, axis=1) ** 2

    options.setdefault("guess", (-0.5, 0.5))
    return PDE(
        steepening,
        points=points,
        length=length,
        linear=lambda k, p: squared(k) - p["viscosity"] * squared(k) ** 2,
        multiplier=lambda k, p: -0.5j * k if flat else -0.5 * (squared(k) > 0),
        parameters={"viscosity": viscosity},
        **options,
    )


def nonlinear_schrodinger(
    points: int | Sequence[int] = 256,
    length: float | Sequence[float] = 20.0,
    dispersion: Coefficient = 0.5,
    nonlinearity: Coefficient = 1.0,
    **options: Any,
) -> PDE:
    """i u_t + dispersion lap u + nonlinearity |u|^2 u = 0. Other keywords go to `PDE`."""

    def rotation(t: Array, u: Array, grid: Grid, p: Parameters) -> Array:
        return 1j * p["nonlinearity"] * (u.real**2 + u.imag**2) * u

    def linear(k: np.ndarray, p: Parameters) -> Array:
        return -1j * p["dispersion"] * (k**2 if k.ndim == 1 else np.sum(k**2, axis=0))

    options.setdefault("guess", (-0.5, 0.5))
    return PDE(
        rotation,
        points=points,
        length=length,
        linear=linear,
        complex=True,
        parameters={"dispersion": dispersion, "nonlinearity": nonlinearity},
        **options,
    )
