"""Read an array over a grid between its points, or on other points.

Along a periodic axis the array is a sum of waves. Between walls it is any smooth function, and a
quintic spline passes through it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Values
from batchfit.integrate import waves
from batchfit.integrate.spectral import Grid

DEGREE = 5
FOOTPRINT = np.linspace(-4, 4, 33)  # in widths: where a footprint is summed between walls


def interpolation(grid: Grid, axis: int, x: np.ndarray, width: float = 0.0) -> np.ndarray:
    """The weights of an axis's points for each position x, as x's shape x points.

    x is measured from the start of the grid's window, if it has one. `width` is the sd of a
    Gaussian footprint, which walls cut off.
    """
    axis = axis % len(grid.points) - len(grid.points)
    points, length = grid.points[axis], grid.length[axis]
    x = x + (grid.window[axis][0] if grid.window else 0.0)
    if axis in grid.periodic:
        k = 2 * np.pi * np.arange(points // 2 + 1) / length
        return np.fft.irfft(np.exp(-1j * x[..., None] * k - (k * width) ** 2 / 2), points)
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(grid.spans[axis].x, np.eye(points), DEGREE)
    total, weights = np.zeros((*x.shape, points)), np.zeros((*x.shape, 1))
    for offset in FOOTPRINT if width else [0.0]:
        place = x + width * offset
        inside = np.abs(place / length - 0.5) <= 0.5 + 1e-9
        weight = (inside * np.exp(-(offset**2) / 2))[..., None]
        total, weights = total + weight * spline(place), weights + weight
    return total / weights


def on_lattice(u: Values, matrices: Sequence[np.ndarray | None]) -> Array:
    """With each of its last axes multiplied by a matrix, which is new x old, or else None."""
    for axis, matrix in enumerate(matrices, -len(matrices)):
        if matrix is not None:
            u = jnp.moveaxis(jnp.moveaxis(u, axis, -1) @ matrix.T, -1, axis)
    return jnp.asarray(u)


def at_points(u: Array, matrices: Sequence[Values]) -> Array:
    """With one axis of sensors in place of its last few. Each matrix is sensors x points."""
    u = u @ matrices[-1].T
    for matrix in reversed(matrices[:-1]):
        u = jnp.sum(u * matrix.T, axis=-2)
    return u


def point_weights(grid: Grid, at: np.ndarray | None, width: float) -> list[np.ndarray]:
    """The matrices of `at_points` for positions whose last axis is the direction; else none."""
    axes = range(0 if at is None else len(grid.points))
    return [interpolation(grid, axis, np.take(at, axis, -1), width) for axis in axes]  # type: ignore[arg-type]


def on_pixels(grid: Grid, pixels: Grid, u: Array, width: float = 0.0) -> Array:
    """A real array over a grid, at the points of another, which may be its window."""
    if not (grid.walls or grid.window or width):
        return jnp.asarray(waves.resampled(grid, u, {}, pixels.points, sample=True))
    axes = enumerate(zip(pixels.points, pixels.length, strict=True), -len(pixels.points))
    lines = {axis: np.linspace(0, size, n, axis in pixels.spans) for axis, (n, size) in axes}
    return on_lattice(u, [interpolation(grid, axis, x, width) for axis, x in lines.items()])


def in_parts(u: Array) -> Array:
    """A complex array with a first axis for its real and its imaginary part."""
    return jnp.stack([u.real, u.imag]) if jnp.iscomplexobj(u) else u
