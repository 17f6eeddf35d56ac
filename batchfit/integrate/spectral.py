"""Periodic grids, their Fourier transforms, and exponential time differencing.

For a spectrum v with dv/dt = L v + N(v), ETDRK4 (Cox and Matthews, "Exponential time differencing
for stiff systems") treats the diagonal L exactly and N to fourth order.
"""

import math
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.fft import next_fast_len

from batchfit.hints import Field, Number, Values

SERIES_RADIUS, SERIES_TERMS = 0.5, 13  # within it, the closed forms of phi cancel
FEWEST = 8  # points along an axis of a refined grid


@dataclass(frozen=True)
class Grid:
    """A periodic grid on [0, length) along each axis. A field's last axes run over it."""

    points: tuple[int, ...]
    length: tuple[float, ...]
    complex: bool
    known: tuple = field(default=(), compare=False, repr=False)  # a field, and its spectrum

    @property
    def x(self) -> np.ndarray:
        """The positions. In two dimensions, `x, y = grid.x`."""
        axes = zip(self.points, self.length, strict=True)
        return _mesh([np.arange(n) * (size / n) for n, size in axes])

    @property
    def k(self) -> np.ndarray:
        """The wavenumbers of a spectrum. In two dimensions, `kx, ky = grid.k`."""
        cycles = [np.fft.fftfreq(n, 1 / n) for n in self.points]
        if not self.complex:
            cycles[-1] = np.fft.rfftfreq(self.points[-1], 1 / self.points[-1])
        return _mesh([2 * np.pi * c / size for c, size in zip(cycles, self.length, strict=True)])

    def refined(self, factor: float) -> tuple[int, ...]:
        """The points of a grid about `factor` times as fine. A whole factor keeps these points."""
        if factor == int(factor):
            return tuple(n * max(int(factor), math.ceil(FEWEST / n)) for n in self.points)
        return tuple(_quick(max(factor * n, FEWEST)) for n in self.points)

    def d(self, u: Array, order: int = 1, axis: int = 0) -> Array:
        """A spectral derivative along one of the grid's axes."""
        if not 0 <= axis < len(self.points):
            raise ValueError(f"grid.d has axis={axis}, but the grid has {len(self.points)} axes")
        k = self.k if len(self.points) == 1 else self.k[axis]
        if order % 2 and self.points[axis] % 2 == 0:  # the shortest wave has no slope on the grid
            k = np.where(np.abs(k) == np.abs(k).max(), 0, k)
        return self.values((1j * k) ** order * self.spectrum(u))

    def laplacian(self, u: Array) -> Array:
        squares = self.k**2 if len(self.points) == 1 else np.sum(self.k**2, axis=0)
        return self.values(-squares * self.spectrum(u))

    def spectrum(self, u: Array) -> Array:
        if self.known and u is self.known[0]:
            return self.known[1]
        transform = jnp.fft.fftn if self.complex else jnp.fft.rfftn
        return transform(u, axes=range(-len(self.points), 0))

    def values(self, spectrum: Array) -> Array:
        transform = jnp.fft.ifftn if self.complex else jnp.fft.irfftn
        return transform(spectrum, self.points, axes=range(-len(self.points), 0))


def _quick(least: float) -> int:
    """The first even length from `least` on that has no prime factor above 5."""
    return 2 * next_fast_len(math.ceil(least / 2 - 1e-9), real=True)


def _mesh(axes: list[np.ndarray]) -> np.ndarray:
    return axes[0] if len(axes) == 1 else np.stack(np.meshgrid(*axes, indexing="ij"))


def phi_functions(z: Values) -> list[Array]:
    """phi[k](z) = sum_j z^j / (j + k)!, for k = 0 to 3."""
    near = jnp.abs(z) < SERIES_RADIUS
    small, large = jnp.where(near, z, 0), jnp.where(near, 1, z)
    series: Number = 0.0
    for j in reversed(range(SERIES_TERMS)):
        series = series * small + 1 / math.factorial(j + 3)
    inside, outside = [series], [jnp.exp(large)]
    for k in range(3):
        inside.insert(0, inside[0] * small + 1 / math.factorial(2 - k))
        outside.append((outside[-1] - 1 / math.factorial(k)) / large)
    return [jnp.where(near, a, b) for a, b in zip(inside, outside, strict=True)]


def etdrk4(linear: Array, nonlinear: Field, h: Number) -> Field:
    """The step from (t, spectrum) to the spectrum at t + h."""
    whole, one, two, three = phi_functions(h * linear)
    half, slope = phi_functions(h / 2 * linear)[:2]
    push = h / 2 * slope
    first, middle = h * (one - 3 * two + 4 * three), 2 * h * (two - 2 * three)
    last = h * (4 * three - two)

    def step(t: Number, v: Array) -> Array:
        start = nonlinear(t, v)
        a = half * v + push * start
        at_a = nonlinear(t + h / 2, a)
        at_b = nonlinear(t + h / 2, half * v + push * at_a)
        end = nonlinear(t + h, half * a + push * (2 * at_b - start))
        return whole * v + first * start + middle * (at_a + at_b) + last * end

    return step
