"""Grids, their transforms and derivatives, and exponential time differencing.

For a spectrum v with dv/dt = L v + N(v), ETDRK4 (Cox and Matthews, "Exponential time differencing
for stiff systems") treats the diagonal L exactly and N to fourth order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.errors import InputError
from batchfit.hints import Field, Number, Values
from batchfit.integrate.span import NEUMANN, Span, along

SERIES_RADIUS, SERIES_TERMS = 0.5, 13  # within it, the closed forms of phi cancel
FEWEST = 8  # points along an axis that is refined, or has walls
COPIES, NUDGE = "batchfit_copies", 2.0**-10  # see `walls.with_fluxes`


@dataclass(frozen=True)
class Grid:
    """Points on [0, length) along a periodic axis, and on [0, length] between walls.

    A field's last axes run over it. Its spectrum is a Fourier transform along periodic axes, and
    the amplitudes of sines or cosines along the others.
    """

    points: tuple[int, ...]
    length: tuple[float, ...]
    complex: bool
    walls: tuple[tuple[str, str] | None, ...] = ()  # by axis, their kinds; empty if there are none
    # By axis, for a window of a larger flow: the length before the window, and the window's own.
    window: tuple[tuple[float, float], ...] = ()
    # Within one call of a model's function: fields, each with its spectrum.
    known: list[tuple[Array, Array]] | None = field(default=None, compare=False, repr=False)
    nudged: bool = field(default=False, compare=False, repr=False)  # see `walls.with_fluxes`

    @property
    def spans(self) -> dict[int, Span]:
        """The axes that have walls, counted from the end as those of a field."""
        axes = enumerate(self.walls, -len(self.points))
        return {a: Span(self.points[a], self.length[a], kinds) for a, kinds in axes if kinds}

    @property
    def periodic(self) -> tuple[int, ...]:
        """The other axes."""
        return tuple(axis for axis in range(-len(self.points), 0) if axis not in self.spans)

    @property
    def x(self) -> np.ndarray:
        """The positions. In two dimensions, `x, y = grid.x`."""
        sizes = zip(self.points, self.length, strict=True)
        axes = [np.arange(n) * (size / n) for n, size in sizes]
        for axis, span in self.spans.items():
            axes[axis] = span.x
        for axis, (before, size) in enumerate(self.window, -len(self.points)):
            x, margins = axes[axis] - before, self.length[axis] - size
            if margins and axis in self.periodic:  # they run back smoothly, so that x is periodic
                x = x - self.length[axis] * (_ease((x - size) / margins) - _ease(-x / margins))
            axes[axis] = x
        return mesh(axes)

    @property
    def k_by_axis(self) -> list[np.ndarray]:
        axes = {axis: span.k for axis, span in self.spans.items()}
        for axis in self.periodic:
            halved = axis == self.periodic[-1] and not self.complex
            n = self.points[axis]
            cycles = np.fft.rfftfreq(n, 1 / n) if halved else np.fft.fftfreq(n, 1 / n)
            axes[axis] = 2 * np.pi * cycles / self.length[axis]
        return [axes[axis] for axis in sorted(axes)]

    @property
    def k(self) -> np.ndarray:
        """The wavenumbers of a spectrum. In two dimensions, `kx, ky = grid.k`."""
        return mesh(self.k_by_axis)

    def refined(self, factor: float) -> tuple[int, ...]:
        """The points of a grid about `factor` times as fine. A whole factor keeps these points."""
        counts = []
        for axis, points in enumerate(self.points, -len(self.points)):
            closing = int(axis in self.spans)
            cells, fewest = points - closing, FEWEST - closing
            if factor == int(factor):
                counts.append(cells * max(int(factor), math.ceil(fewest / cells)) + closing)
            else:
                counts.append(quick_length(max(factor * cells, fewest)) + closing)
        return tuple(counts)

    def d(self, u: Array, order: int = 1, axis: int = 0) -> Array:
        """A spectral derivative along one of the grid's axes."""
        if not 0 <= axis < len(self.points):
            raise ValueError(f"grid.d has axis={axis}, but the grid has {len(self.points)} axes")
        if self.walls:
            return self._d_with_walls(jnp.asarray(u), order, axis - len(self.points))
        k = self.k if len(self.points) == 1 else self.k[axis]
        if order % 2 and self.points[axis] % 2 == 0:  # the shortest wave has no slope on the grid
            k = np.where(np.abs(k) == np.abs(k).max(), 0, k)
        return self.values((1j * k) ** order * self.spectrum(u))

    def _d_with_walls(self, u: Array, order: int, axis: int) -> Array:
        if order < 0:
            raise InputError(f"Between walls, grid.d needs an order of 0 or more, but has {order}.")
        plain = jax.lax.all_gather(u, COPIES)[0] if self.nudged else u
        if axis in self.periodic:
            ring = Grid((self.points[axis],), (self.length[axis],), False)
            return along(axis, lambda u: ring.d(u, order), plain)
        span = self.spans[axis]
        slope = along(axis, lambda u: span.derivative(u, order), plain)
        if self.nudged and axis in self.flux_axes:
            ends = jax.lax.slice_in_dim(u, 0, None, span.points - 1, u.ndim + axis)
            ends = jax.lax.all_gather(ends, COPIES)
            missing = (ends[1 + self.flux_axes.index(axis)] - ends[0]) / (NUDGE * span.spacing)
            slope = slope + along(axis, lambda ends: span.steepened(ends, order), missing)
        return slope

    @property
    def flux_axes(self) -> list[int]:
        """Those with a Neumann wall."""
        return [axis for axis, span in self.spans.items() if NEUMANN in span.kinds]

    def laplacian(self, u: Array) -> Array:
        if self.walls:
            first, *others = (self.d(u, 2, axis) for axis in range(len(self.points)))
            return sum(others, first)
        return self.values(-self._squares * self.spectrum(u))

    @property
    def _squares(self) -> np.ndarray:
        return self.k**2 if len(self.points) == 1 else np.sum(self.k**2, axis=0)

    def inverse_laplacian(self, u: Array) -> Array:
        """The solution without a mean. Between walls it meets a zero of each wall's kind."""
        return self.values(self.spectrum(u) * (-1 / np.where(self._squares, self._squares, np.inf)))

    def project(self, u: Array) -> Array:
        """The part of a vector field that has no divergence. Its first axis is the direction."""
        u, rank = jnp.asarray(u), len(self.points)
        if self.walls or u.shape != (rank, *self.points):
            raise InputError(
                f"grid.project needs a periodic grid and an array of shape {(rank, *self.points)}, "
                f"but {'the grid has walls' if self.walls else f'has one of shape {u.shape}'}."
            )
        axes = zip(self.k_by_axis, self.points, strict=True)
        k = mesh([np.where((np.arange(len(k)) * 2 == n), 0, k) for k, n in axes])
        k = k.reshape(rank, *self._squares.shape)
        squares, v = np.sum(k**2, axis=0), self.spectrum(u)
        along_k = sum(own * part for own, part in zip(k, v, strict=True))
        return self.remembered(v - k / np.where(squares, squares, np.inf) * along_k)

    def spectrum(self, u: Array) -> Array:
        for known, spectrum in self.known or ():
            if u is known:
                return spectrum
        for axis, span in self.spans.items():
            u = along(axis, span.amplitudes, u)
        transform = jnp.fft.fftn if self.complex else jnp.fft.rfftn
        return transform(u, axes=self.periodic) if self.periodic else u

    def values(self, spectrum: Array) -> Array:
        """The inverse of `spectrum`, but for zeros on Dirichlet walls."""
        u, transform = spectrum, jnp.fft.ifftn if self.complex else jnp.fft.irfftn
        if self.periodic:
            u = transform(u, [self.points[axis] for axis in self.periodic], axes=self.periodic)
        for axis, span in self.spans.items():
            u = along(axis, span.values, u)
        return u

    def remembered(self, spectrum: Array) -> Array:
        """`values`, such that a model's function can return them at the cost of no transform."""
        u = self.values(spectrum)
        if self.known is not None:
            self.known.append((u, spectrum))
        return u


def _ease(s: np.ndarray) -> np.ndarray:
    """A step from 0 at s = 0 to 1 at s = 1, with three derivatives that vanish at both."""
    s = np.clip(s, 0, 1)
    return s**4 * (35 - 84 * s + 70 * s**2 - 20 * s**3)


def quick_length(least: float) -> int:
    """The first even length from `least` on that has no prime factor above 5."""
    from scipy.fft import next_fast_len

    return 2 * next_fast_len(math.ceil(least / 2 - 1e-9), real=True)


def mesh(axes: list[np.ndarray]) -> np.ndarray:
    return axes[0] if len(axes) == 1 else np.stack(np.meshgrid(*axes, indexing="ij"))


@jax.jit  # traced once for all the steps of a program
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


class Weights(NamedTuple):
    """The factors on each wave in one step of ETDRK4."""

    whole: Array  # of the spectrum, over the step
    half: Array  # and over half of it
    push: Array  # of a slope, over half of it
    first: Array  # of the slopes at the start, the middle and the end
    middle: Array
    last: Array
    ramp: Array  # of a source's slope and curvature, over half of it
    bend: Array


def etd_weights(linear: Array, h: Number) -> Weights:
    whole, one, two, three = phi_functions(h * linear)
    half, slope, ramp, bend = phi_functions(h / 2 * linear)
    push = h / 2 * slope
    first, middle = h * (one - 3 * two + 4 * three), 2 * h * (two - 2 * three)
    return Weights(whole, half, push, first, middle, h * (4 * three - two), ramp, bend)


def etdrk4(
    weights: Weights, nonlinear: Field, h: Number, source: Callable[[Number], Array] | None = None
) -> Field:
    """The step from (t, spectrum) to the spectrum at t + h.

    `source(t)` adds to the slope. It may be as stiff as L, since every stage takes the exact
    response to the parabola through its values at the step's start, middle and end.
    """
    whole, half, push, first, middle, last, ramp, bend = weights

    def step(t: Number, v: Array, midway: Field = nonlinear, final: Field = nonlinear) -> Array:
        start = nonlinear(t, v)
        a = half * v + push * start
        at_a = midway(t + h / 2, a)
        at_b = midway(t + h / 2, half * v + push * at_a)
        end = final(t + h, half * a + push * (2 * at_b - start))
        return whole * v + first * start + middle * (at_a + at_b) + last * end

    if source is None:
        return step

    def driven(t: Number, v: Array) -> Array:
        s0, s1, s2 = source(t), source(t + h / 2), source(t + h)
        rise, curve = 2 * s1 - 1.5 * s0 - s2 / 2, s0 - 2 * s1 + s2
        halfway = push * s0 + h / 2 * (ramp * rise + bend * curve)
        fully = first * s0 + 2 * middle * s1 + last * s2
        return fully + step(
            t, v, lambda t, v: nonlinear(t, v + halfway), lambda t, v: nonlinear(t, v + fully)
        )

    return driven
