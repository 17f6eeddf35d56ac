"""Built-in flows. Each coefficient takes a number (known) or a Parameter (unknown)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.errors import InputError
from batchfit.integrate.spectral import Grid
from batchfit.models.model import Parameters
from batchfit.models.parameter import Coefficient
from batchfit.models.pde import PDE
from batchfit.models.systems.fields import (
    Points,
    check_periodic,
    check_plane,
    squared,
    with_defaults,
)


def navier_stokes(
    points: Points = (128, 128),
    length: float | Sequence[float] = 2 * np.pi,
    viscosity: Coefficient = 1e-3,
    **options: object,
) -> PDE:
    """w_t + u w_x + v w_y = viscosity lap w, for the vorticity w = v_x - u_y of a periodic flow.

    The flow has no divergence and no mean. One number of points makes a square grid. Only the
    longest two thirds of the waves along each axis interact, so that none is aliased. Other
    keywords go to `PDE`.
    """
    points = _each_axis(points, 2)
    check_plane("navier_stokes", points)
    check_periodic("navier_stokes", points, options)
    return PDE(
        _vortex_transport,
        points=points,
        length=length,
        linear=lambda k, p: -p["viscosity"] * squared(k),
        **with_defaults({"states": ["w"]} | options, viscosity=viscosity),
    )


def kolmogorov(
    points: Points = (64, 64),
    length: float | Sequence[float] = 2 * np.pi,
    viscosity: Coefficient = 0.01,
    drag: Coefficient = 0.1,
    forcing: Coefficient = 1.0,
    wavenumber: float = 4,
    **options: object,
) -> PDE:
    """`navier_stokes` with a drag, and a force of forcing sin(wavenumber y) along x.

    These add -drag w - forcing wavenumber cos(wavenumber y) to w_t. Other keywords go to `PDE`.
    """

    def forced(t: Array, w: Array, grid: Grid, p: Parameters) -> Array:
        stirring = p["forcing"] * wavenumber * np.cos(wavenumber * grid.x[1])
        return _vortex_transport(t, w, grid, p) - stirring

    points = _each_axis(points, 2)
    check_plane("kolmogorov", points)
    check_periodic("kolmogorov", points, options)
    options = {"states": ["w"]} | options
    return PDE(
        forced,
        points=points,
        length=length,
        linear=lambda k, p: -p["viscosity"] * squared(k) - p["drag"],
        **with_defaults(options, viscosity=viscosity, drag=drag, forcing=forcing),
    )


def navier_stokes_3d(
    points: Points = (32, 32, 32),
    length: float | Sequence[float] = 2 * np.pi,
    viscosity: Coefficient = 0.01,
    **options: object,
) -> PDE:
    """The velocities u, v and w of a periodic flow without divergence.

    One number of points makes a cube. Only the longest two thirds of the waves along each axis
    interact, so that none is aliased. Other keywords go to `PDE`.
    """

    def transport(t: Array, velocity: Array, grid: Grid, p: Parameters) -> Array:
        """The velocity times the vorticity, less the pressure's gradient."""
        k, kept = _interacting(grid)
        v = kept * grid.spectrum(velocity)
        spin = grid.values(1j * _cross(k, v))
        return grid.project(grid.remembered(kept * grid.spectrum(_cross(grid.values(v), spin))))

    points = _each_axis(points, 3)
    if len(points) != 3:
        raise InputError(f"navier_stokes_3d needs one number of points or three, not {points!r}.")
    check_periodic("navier_stokes_3d", points, options)
    return PDE(
        transport,
        points=points,
        length=length,
        linear=lambda k, p: -p["viscosity"] * squared(k),
        constraint=lambda u, grid: grid.project(u),
        **with_defaults({"states": ["u", "v", "w"], "guess": None} | options, viscosity=viscosity),
    )


def shallow_water(
    points: int | Sequence[int] = (64, 64),
    length: float | Sequence[float] = 2 * np.pi,
    depth: Coefficient = 1.0,
    gravity: Coefficient = 1.0,
    coriolis: Coefficient = 0.0,
    viscosity: Coefficient = 0.01,
    **options: object,
) -> PDE:
    """The height h of the surface above its rest, and the velocities u and v.

    h_t = -div((depth + h) U), and U_t = -U . grad U - gravity grad h - coriolis (-v, u)
    + viscosity lap U, for U = (u, v). It has one or two dimensions. Other keywords go to `PDE`.
    """
    axes = range(np.size(points))

    def slope(t: Array, x: Array, grid: Grid, p: Parameters) -> Array:
        h, flow = x[0], x[1:]
        rise = -sum(grid.d((p["depth"] + h) * flow[a], 1, a) for a in axes)
        push = [p["coriolis"] * flow[1], -p["coriolis"] * flow[0]]
        push[: len(axes)] = [push[a] - p["gravity"] * grid.d(h, 1, a) for a in axes]
        carried = sum(flow[a] * grid.d(flow, 1, a) for a in axes)
        return jnp.stack([rise, *(jnp.stack(push) - carried)])

    def friction(k: np.ndarray, p: Parameters) -> Array:
        return -p["viscosity"] * np.stack([0 * squared(k), squared(k), squared(k)])

    check_plane("shallow_water", points)
    check_periodic("shallow_water", points, options)
    options = {"states": ["h", "u", "v"], "guess": (-0.1, 0.1)} | options
    coefficients = {"gravity": gravity, "coriolis": coriolis, "viscosity": viscosity}
    keywords = with_defaults(options, depth=depth, **coefficients)
    return PDE(slope, points=points, length=length, linear=friction, **keywords)


def _each_axis(points: Points, rank: int) -> tuple[int, ...]:
    """One number stands for all the axes."""
    return tuple(np.ravel(points).tolist()) * (rank if np.size(points) == 1 else 1)


def _interacting(grid: Grid) -> tuple[Sequence[np.ndarray], np.ndarray]:
    """The wavenumbers along each axis, and which waves are among the longest two thirds."""
    k = np.meshgrid(*grid.k_by_axis, indexing="ij", sparse=True)
    limits = 2 * np.pi * (np.array(grid.points) - 0.5) / 3 / grid.length
    inside = (np.abs(own) < limit for own, limit in zip(k, limits, strict=True))
    return k, np.all(np.broadcast_arrays(*inside), axis=0)


def _cross(a: Sequence[np.ndarray] | Array, b: Array) -> Array:
    return jnp.stack([a[n - 2] * b[n - 1] - a[n - 1] * b[n - 2] for n in range(3)])


def _vortex_transport(t: Array, w: Array, grid: Grid, p: Parameters) -> Array:
    """u w_x + v w_y = (d_xx - d_yy)(u v) + d_xy (v^2 - u^2): Basdevant's four transforms."""
    (kx, ky), kept = _interacting(grid)
    squares = kx**2 + ky**2
    stream = grid.spectrum(w) * (kept / np.where(squares > 0, squares, np.inf))
    u, v = grid.values(jnp.stack([1j * ky * stream, -1j * kx * stream]))
    shear, stretch = grid.spectrum(jnp.stack([u * v, v**2 - u**2]))
    return grid.remembered(kept * (kx**2 - ky**2) * shear + kept * kx * ky * stretch)
