"""Built-in fields. Each coefficient takes a number (known) or a Parameter (unknown)."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.errors import InputError
from batchfit.integrate.spectral import Grid
from batchfit.models.boundary import has_walls, parsed
from batchfit.models.model import Parameters
from batchfit.models.parameter import Coefficient
from batchfit.models.pde import PDE

Points = int | Sequence[int]


def kuramoto_sivashinsky(
    points: Points = 256,
    length: float | Sequence[float] = 32 * np.pi,
    viscosity: Coefficient = 1.0,
    **options: object,
) -> PDE:
    """u_t + u u_x + u_xx + viscosity u_xxxx = 0. Other keywords go to `PDE`.

    With a pair of points, it is u_t + |grad u|^2 / 2 + lap u + viscosity lap^2 u = 0, less the
    spatial mean of the first term, which would only make u sink for ever. That one is periodic.
    """
    check_plane("kuramoto_sivashinsky", points)
    flat = np.size(points) == 1

    def steepening(t: Array, u: Array, grid: Grid, p: Parameters) -> Array:
        if grid.walls:
            return -0.5 * grid.d(u**2)
        return u**2 if flat else grid.d(u, axis=0) ** 2 + grid.d(u, axis=1) ** 2

    def multiplier(k: np.ndarray, p: Parameters) -> np.ndarray:
        return -0.5j * k if flat else -0.5 * (squared(k) > 0)

    if not flat:
        check_periodic("kuramoto_sivashinsky in two dimensions", points, options)
    return PDE(
        steepening,
        points=points,
        length=length,
        linear=lambda k, p: squared(k) - p["viscosity"] * squared(k) ** 2,
        multiplier=None if _has_walls(points, options) else multiplier,
        **with_defaults(options, viscosity=viscosity),
    )


def nonlinear_schrodinger(
    points: int | Sequence[int] = 256,
    length: float | Sequence[float] = 20.0,
    dispersion: Coefficient = 0.5,
    nonlinearity: Coefficient = 1.0,
    **options: object,
) -> PDE:
    """i u_t + dispersion lap u + nonlinearity |u|^2 u = 0. Other keywords go to `PDE`."""

    def rotation(t: Array, u: Array, grid: Grid, p: Parameters) -> Array:
        return 1j * p["nonlinearity"] * (u.real**2 + u.imag**2) * u

    return PDE(
        rotation,
        points=points,
        length=length,
        linear=lambda k, p: -1j * p["dispersion"] * squared(k),
        complex=True,
        **with_defaults(options, dispersion=dispersion, nonlinearity=nonlinearity),
    )


def burgers(
    points: int = 256,
    length: float = 2.0,
    advection: Coefficient = 1.0,
    viscosity: Coefficient = 0.01 / np.pi,
    **options: object,
) -> PDE:
    """u_t = -advection u u_x + viscosity u_xx. Other keywords, such as `boundary`, go to `PDE`."""
    _check_line("burgers", points)
    return PDE(
        _advection,
        points=points,
        length=length,
        linear=lambda k, p: -p["viscosity"] * k**2,
        multiplier=None if _has_walls(points, options) else lambda k, p: 1j * k,
        **with_defaults(options, advection=advection, viscosity=viscosity),
    )


def kdv(
    points: int = 512,
    length: float = 2.0,
    advection: Coefficient = 1.0,
    dispersion: Coefficient = 0.0025,
    **options: object,
) -> PDE:
    """u_t = -advection u u_x - dispersion u_xxx, periodic. Other keywords go to `PDE`."""
    _check_line("kdv", points)
    check_periodic("kdv", points, options)
    return PDE(
        _advection,
        points=points,
        length=length,
        linear=lambda k, p: 1j * p["dispersion"] * k**3,
        multiplier=lambda k, p: 1j * k,
        **with_defaults(options, advection=advection, dispersion=dispersion),
    )


def allen_cahn(
    points: int | Sequence[int] = 512,
    length: float | Sequence[float] = 2.0,
    reaction: Coefficient = 5.0,
    diffusion: Coefficient = 1e-4,
    **options: object,
) -> PDE:
    """u_t = reaction (u - u^3) + diffusion lap u. Other keywords go to `PDE`."""
    return PDE(
        lambda t, u, grid, p: p["reaction"] * (u - u**3),
        points=points,
        length=length,
        linear=lambda k, p: -p["diffusion"] * squared(k),
        **with_defaults(options, reaction=reaction, diffusion=diffusion),
    )


def gray_scott(
    points: int | Sequence[int] = (64, 64),
    length: float | Sequence[float] = 1.0,
    feed: Coefficient = 0.04,
    kill: Coefficient = 0.06,
    diffusion_u: Coefficient = 2e-5,
    diffusion_v: Coefficient = 1e-5,
    **options: object,
) -> PDE:
    """u_t = diffusion_u lap u - u v^2 + feed (1 - u), and
    v_t = diffusion_v lap v + u v^2 - (feed + kill) v. Other keywords go to `PDE`.
    """

    def reaction(t: Array, x: Array, grid: Grid, p: Parameters) -> Array:
        u, v = x
        turned = u * v**2
        return jnp.stack([p["feed"] * (1 - u) - turned, turned - (p["feed"] + p["kill"]) * v])

    def diffusion(k: np.ndarray, p: Parameters) -> Array:
        return -jnp.stack([p["diffusion_u"] * squared(k), p["diffusion_v"] * squared(k)])

    options = {"states": ["u", "v"], "guess": {"u": (0.3, 1), "v": (0, 0.3)}} | options
    rates = {"diffusion_u": diffusion_u, "diffusion_v": diffusion_v}
    keywords = with_defaults(options, feed=feed, kill=kill, **rates)
    return PDE(reaction, points=points, length=length, linear=diffusion, **keywords)


def _advection(t: Array, u: Array, grid: Grid, p: Parameters) -> Array:
    """On a periodic grid, the multiplier takes the derivative."""
    flux = -0.5 * p["advection"] * u**2
    return grid.d(flux) if grid.walls else flux


def squared(k: np.ndarray) -> np.ndarray:
    return k**2 if k.ndim == 1 else np.sum(k**2, axis=0)


def with_defaults(options: dict[str, Any], **coefficients: Coefficient) -> dict[str, Any]:
    """The options may declare more parameters, for the walls or the measurements."""
    parameters = coefficients | dict(options.get("parameters") or {})
    return {"guess": (-0.5, 0.5)} | options | {"parameters": parameters}


def _has_walls(points: Points, options: dict[str, object]) -> bool:
    return has_walls(parsed(options.get("boundary", "periodic"), np.size(points))[0])


def check_periodic(name: str, points: Points, options: dict[str, object]) -> None:
    if _has_walls(points, options):
        raise InputError(
            f"{name} needs a periodic grid, but boundary is {options['boundary']!r}. Leave it out."
        )


def _check_line(name: str, points: Points) -> None:
    if np.size(points) != 1:
        raise InputError(f"{name} has one dimension, but points is {points!r}. Give one number.")


def check_plane(name: str, points: Points) -> None:
    if np.size(points) > 2:
        raise InputError(f"{name} has at most two dimensions, but points is {points!r}.")
