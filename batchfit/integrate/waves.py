"""Real planes on a grid as sums of waves, and on other grids.

Along the periodic axes the waves are cas(k . x) = cos(k . x) + sin(k . x), which is the Hartley
transform. Every function takes NumPy or JAX arrays whose last axes run over the grid, and returns
the same kind.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from batchfit.hints import Values
from batchfit.integrate.spectral import Grid


def _numbers(u: Values) -> Any:
    return np if isinstance(u, np.ndarray) else jnp


def hartley(grid: Grid, u: Values) -> Any:
    """It is orthonormal, and its own inverse."""
    spectrum = _numbers(u).fft.fftn(u, axes=range(-len(grid.points), 0))
    return (spectrum.real - spectrum.imag) / math.sqrt(math.prod(grid.points))


def modes(grid: Grid) -> list[np.ndarray]:
    """Along each axis, the number of each wave."""
    return [np.fft.ifftshift(np.arange(n) - n // 2) for n in grid.points]


def resampled(u: Values, points: tuple[int, ...], sample: bool) -> Any:
    """On other points. A coarser grid loses the short waves, or with `sample` aliases them."""
    for axis, count in enumerate(points, -len(points)):
        stride = math.ceil(u.shape[axis] / count) if sample else 1
        u = _interpolated(u, count * stride, axis)
        u = u[(..., slice(None, None, stride), *[slice(None)] * (-1 - axis))]
    return u


def _interpolated(u: Values, count: int, axis: int) -> Any:
    numbers, old = _numbers(u), u.shape[axis]
    if count == old:
        return u
    fewer = min(old, count)
    spectrum = numbers.fft.rfft(numbers.moveaxis(u, axis, -1))[..., : fewer // 2 + 1]
    weights = np.full(fewer // 2 + 1, count / old)
    if fewer % 2 == 0:  # the coarser grid's shortest wave stands for both k and -k
        weights[-1] *= 0.5 if count > old else 2
    return numbers.moveaxis(numbers.fft.irfft(spectrum * weights, count), -1, axis)
