"""One axis between two walls: the sines or cosines that fit it, and derivatives along it.

| left, right          | waves     | k length / pi        |
| dirichlet, dirichlet | sin(k x)  | 1 to points - 2      |
| neumann, neumann     | cos(k x)  | 0 to points - 1      |
| dirichlet, neumann   | sin(k x)  | 1/2 to points - 3/2  |
| neumann, dirichlet   | cos(k x)  | 1/2 to points - 3/2  |

The methods act on the last axis of a real array, from NumPy or JAX, and return the same kind.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from batchfit.hints import Values

DIRICHLET, NEUMANN = "dirichlet", "neumann"
STENCIL = 5  # points of a one-sided difference; with more, advection grows at the walls
TAYLOR = np.linalg.inv(np.vander(np.arange(STENCIL), increasing=True))  # from values at 0, 1, ...
# Polynomials on [0, 1]. At the ends, their odd derivatives are 0, but for this one, 1 on the right.
KINKS = {1: Polynomial([0, 0, 1 / 2]), 3: Polynomial([0, 0, -1 / 12, 0, 1 / 24])}


def numbers_of(*arrays: object) -> ModuleType:
    """NumPy if it can hold all of these, else jax.numpy."""
    on_host = all(isinstance(a, np.ndarray | np.generic | int | float | complex) for a in arrays)
    return np if on_host else jnp


def along(axis: int, function: Callable[[Any], Any], u: Values) -> Any:
    """A real, linear function of the last axis, applied to another axis of any array."""
    numbers = numbers_of(u)
    u = numbers.moveaxis(u, axis, -1)
    if numbers.iscomplexobj(u):
        real, imaginary = function(numbers.stack([u.real, u.imag]))
        return numbers.moveaxis(real + 1j * imaginary, -1, axis)
    return numbers.moveaxis(function(u), -1, axis)


@dataclass(frozen=True)
class Span:
    """Evenly spaced points from one wall to the other. An `end` is 0 (left) or 1 (right)."""

    points: int
    length: float
    kinds: tuple[str, str]

    @property
    def x(self) -> np.ndarray:
        return np.linspace(0, self.length, self.points)

    @property
    def _mixed(self) -> bool:
        return self.kinds[0] != self.kinds[1]

    @property
    def _free(self) -> np.ndarray:
        """Which points are not on a Dirichlet wall."""
        left, right = (kind == NEUMANN for kind in self.kinds)
        return np.r_[left, np.ones(self.points - 2, bool), right]

    @property
    def modes(self) -> np.ndarray:
        first = int(self.kinds == (DIRICHLET, DIRICHLET))
        return first + np.arange(self.points - self.kinds.count(DIRICHLET))

    @property
    def k(self) -> np.ndarray:
        return (self.modes + self._mixed / 2) * np.pi / self.length

    @property
    def power(self) -> np.ndarray:
        """Each wave's mean square, by the trapezoid rule."""
        flat = (self.modes % (self.points - 1) == 0) & (not self._mixed)
        return np.where(flat, 1.0, 0.5)

    def _part(self, sums: Values) -> Values:
        return -sums.imag if self.kinds[0] == DIRICHLET else sums.real

    def amplitudes(self, u: Values) -> Any:
        """Of the waves that pass through u. Its values on Dirichlet walls are ignored."""
        numbers, cells = numbers_of(u), self.points - 1
        u = numbers.where(self._free, u, 0) * np.r_[0.5, np.ones(cells - 1), 0.5]
        sums = numbers.fft.rfft(u, (4 if self._mixed else 2) * cells)
        sums = sums[..., 1::2] if self._mixed else sums[..., self.modes[0] : self.modes[-1] + 1]
        return self._part(sums) / (cells * self.power)

    def values(self, amplitudes: Values) -> Any:
        """The sum of the first waves, of which there may be fewer than fit."""
        numbers, cells = numbers_of(amplitudes), self.points - 1
        if self.modes[0]:
            amplitudes = numbers.pad(amplitudes, [(0, 0)] * (amplitudes.ndim - 1) + [(1, 0)])
        sums = numbers.fft.rfft(amplitudes, 2 * cells)
        if self._mixed:
            sums = sums * np.exp(-0.5j * np.pi * self.x / self.length)
        return numbers.where(self._free, self._part(sums), 0)

    def lift(self, end: int) -> Polynomial:
        """The simplest function of x that meets a 1 at this end, and a 0 at the other."""
        x, size = Polynomial([0, 1]), self.length
        if self.kinds == (DIRICHLET, DIRICHLET):
            return x / size if end else 1 - x / size
        if self.kinds == (NEUMANN, NEUMANN):
            return x**2 / (2 * size) - size / 6 if end else x - x**2 / (2 * size) - size / 3
        return x**0 if self.kinds[end] == DIRICHLET else x - (1 - end) * size

    @property
    def spacing(self) -> float:
        return self.length / (self.points - 1)

    def at_walls(self, u: Values, orders: Iterable[int] = (1,)) -> Values:
        """For each odd order in turn, the derivative at the two ends, by one-sided differences."""
        blocks = []
        for order in orders:
            left = TAYLOR[order] * math.factorial(order) / self.spacing**order
            blocks.append(np.block([[left, 0 * left], [0 * left, -left[::-1]]]))
        edges = numbers_of(u).concatenate([u[..., :STENCIL], u[..., -STENCIL:]], axis=-1)
        return edges @ np.concatenate(blocks).T

    def _cosine_derivative(self, u: Values, order: int) -> Values:
        numbers, k = numbers_of(u), replace(self, kinds=(NEUMANN, NEUMANN)).k
        mirrored = numbers.concatenate([u, u[..., -2:0:-1]], axis=-1)
        slope = numbers.fft.irfft((1j * k) ** order * numbers.fft.rfft(mirrored))
        return slope[..., : self.points]

    def _missed(self, degree: int, order: int) -> np.ndarray:
        """What cosines miss of a derivative, for a unit `degree`th derivative at each end."""
        kink, at = KINKS[degree] * self.length**degree, self.x / self.length
        right = kink.deriv(order)(at) / self.length**order
        right = right - self._cosine_derivative(kink(at), order)
        return np.stack([-((-1) ** order) * right[::-1], right])

    def derivative(self, u: Values, order: int) -> Values:
        """Of any smooth u, whatever it does at the walls.

        Polynomials take up its first and third derivatives there, and cosines the rest. The error
        falls as spacing^(5 - order).
        """
        missed = np.concatenate([self._missed(degree, order) for degree in KINKS])
        return self._cosine_derivative(u, order) + self.at_walls(u, KINKS) @ missed

    def steepened(self, slopes: Values, order: int) -> Values:
        """What `derivative` gains when the slopes at the two ends rise by this much."""
        return slopes @ self._missed(1, order)
