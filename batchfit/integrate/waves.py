"""Real planes on a grid as sums of waves, and on other grids.

Along the periodic axes the waves are cas(k . x) = cos(k . x) + sin(k . x), which is the Hartley
transform. Between walls they are sines or cosines. Each wave has a mean square of 1 / pixels, where
a pixel on a wall counts half. Every function takes NumPy or JAX arrays whose last axes run over the
grid, and returns the same kind.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from batchfit.hints import Values
from batchfit.integrate.span import Span, along, numbers_of
from batchfit.integrate.spectral import Grid
from batchfit.integrate.walls import Given, imposed, on_axis


def _hartley(grid: Grid, u: Values) -> Values:
    """Along the periodic axes. It is orthonormal, and its own inverse."""
    if not grid.periodic:
        return u
    spectrum = numbers_of(u).fft.fftn(u, axes=grid.periodic)
    pixels = math.prod(grid.points[axis] for axis in grid.periodic)
    return (spectrum.real - spectrum.imag) / math.sqrt(pixels)


def _norms(axis: int, span: Span) -> np.ndarray:
    return on_axis(axis, np.sqrt(span.points * span.power))


def to_waves(grid: Grid, u: Values) -> Any:
    for axis, span in grid.spans.items():
        u = along(axis, span.amplitudes, u) * _norms(axis, span)
    return _hartley(grid, u)


def from_waves(grid: Grid, c: Values) -> Any:
    u = _hartley(grid, c)
    for axis, span in grid.spans.items():
        u = along(axis, span.values, u / _norms(axis, span))
    return u


def modes(grid: Grid) -> list[np.ndarray]:
    """Along each axis, the number of each wave."""
    axes = [np.fft.ifftshift(np.arange(n) - n // 2) for n in grid.points]
    for axis, span in grid.spans.items():
        axes[axis] = span.modes
    return axes


def wavenumbers(grid: Grid) -> np.ndarray:
    """Each wave's |k|."""
    axes = [2 * np.pi * mode / size for mode, size in zip(modes(grid), grid.length, strict=True)]
    for axis, span in grid.spans.items():
        axes[axis] = span.k
    return np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)


def resampled(grid: Grid, u: Values, given: Given, points: tuple[int, ...], sample: bool) -> Values:
    """On other points. A coarser grid loses the short waves, or with `sample` aliases them."""
    axes = list(enumerate(points, -len(points)))
    # At corners the axes do not commute, so the way down retraces the way up.
    for axis, count in axes if points > grid.points else reversed(axes):
        closing = int(axis in grid.spans)
        stride = math.ceil((u.shape[axis] - closing) / (count - closing)) if sample else 1
        between = (count - closing) * stride + closing
        if between != u.shape[axis] and closing:
            u = _between_walls(grid.spans[axis], axis, u, given, between)
        elif between != u.shape[axis]:
            u = along(axis, partial(_around, count=between), u)
        u = u[(slice(None),) * (u.ndim + axis) + (slice(None, None, stride),)]
    return imposed(replace(grid, points=points), u, given)


def _around(u: Values, count: int) -> Values:
    numbers, old = numbers_of(u), u.shape[-1]
    fewer = min(old, count)
    weights = np.full(fewer // 2 + 1, count / old)
    if fewer % 2 == 0:  # the coarser grid's shortest wave stands for both k and -k
        weights[-1] *= 0.5 if count > old else 2
    return numbers.fft.irfft(numbers.fft.rfft(u)[..., : fewer // 2 + 1] * weights, count)


def _between_walls(old: Span, axis: int, u: Values, given: Given, count: int) -> Values:
    new = replace(old, points=count)

    def lift(span: Span) -> Any:
        ends = [end for end in (0, 1) if (axis, end) in given]
        return sum(given[axis, end] * on_axis(axis, span.lift(end)(span.x)) for end in ends)

    def interpolated(rest: Values) -> Values:
        return new.values(old.amplitudes(rest)[..., : len(new.modes)])

    return along(axis, interpolated, u - lift(old)) + lift(new)
