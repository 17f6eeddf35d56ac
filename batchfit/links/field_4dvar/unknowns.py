"""The unknowns of a field's 4D-Var, as one vector.

It holds the waves of each first state, of each coefficient that varies in space, of what lies
beyond each open side, and of the model's error; then the sensors' offsets, and theta. Waves are
orthonormal on the pixels, and over time they are cosines.
Those of one quantity make a *curve*, and those of a curve with about the same length a *band*.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Values
from batchfit.integrate import waves
from batchfit.integrate.sampling import on_lattice
from batchfit.integrate.spectral import Grid
from batchfit.integrate.walls import Side
from batchfit.models.parameter import Parameter
from batchfit.models.pde import PDE
from batchfit.problem.parameters import ParameterSpace

BAND_RATIO = 1.25  # of its shortest wave to its longest, once that is more than one wave apart
MOST_WAVES, MOST_FREQUENCIES = 255, 64  # along an axis of a coefficient or an inflow; in time
FIRST, ERROR, OFFSETS, THETA = "first state", "model error", "offsets", "theta"
Name = str | Side


class Part(NamedTuple):
    """Each array runs over its entries."""

    shape: tuple[int, ...]
    modes: np.ndarray  # |k|, in units of the least; 0 for an entry that is no wave, or is a mean
    curves: np.ndarray


def axis_waves(grid: Grid, axis: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The longest waves along an axis, on so many points of it; and their wavenumbers.

    The first is points x waves. They are cosines between walls, where any value may be taken.
    """
    n, length = grid.points[axis], grid.length[axis]
    if axis in grid.spans:
        numbers = np.arange(min(n, MOST_WAVES), dtype=float)
        values = np.cos(np.pi * np.linspace(0, 1, points)[:, None] * numbers)
        values *= np.where(numbers, np.sqrt(2 / n), np.sqrt(1 / n)) * (numbers < points)
        return values, np.pi * numbers / length
    count = min(n - 1 + n % 2, MOST_WAVES)
    numbers = np.fft.fftfreq(count, 1 / count)
    angles = 2 * np.pi * np.arange(points)[:, None] / points * numbers
    values = (np.cos(angles) + np.sin(angles)) / np.sqrt(n) * (2 * np.abs(numbers) < points)
    return values, 2 * np.pi * np.abs(numbers) / length


def from_line(own: Parameter, line: Array) -> Array:
    """A coefficient within its bounds, from any real number."""
    low, high = _ends(own)
    if np.isfinite(low + high):
        return low + (high - low) * jax.nn.sigmoid(line)
    return low + jnp.exp(line) if low > -np.inf else high - jnp.exp(line) if high < np.inf else line


def to_line(own: Parameter, value: Values) -> np.ndarray:
    """The inverse of `from_line`. A value on a bound is first moved inside."""
    low, high = _ends(own)
    inside = 1e-3 * (high - low if np.isfinite(low + high) else 1.0)
    above, below = (np.where(gap > 0, gap, inside) for gap in (value - low, high - value))
    if np.isfinite(low + high):
        return np.log(above / below)
    return np.log(above) if low > -np.inf else np.log(below) if high < np.inf else np.array(value)


def _ends(own: Parameter) -> tuple[float, float]:
    low, high = (float(end[0]) for end in own.limits)
    return max(low, 0.0) if own.log else low, high


@dataclass(frozen=True, eq=False)
class Unknowns:
    model: PDE
    times: int
    offsets: int
    experiments: int = 1
    imperfect: bool = False  # the model has an error in each interval

    @cached_property
    def domain(self) -> PDE:
        return self.model.domain

    @cached_property
    def space(self) -> ParameterSpace:
        """The parameters that do not vary in space."""
        uniform = self.model.with_parameters(dict.fromkeys(self.model.varying, 0.0))
        return ParameterSpace(uniform, self.experiments)

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """Of the first states' waves."""
        return np.tile(self.domain.wavenumbers, self.experiments)

    @property
    def axes(self) -> range:
        return range(-len(self.model.grid.points), 0)

    @cached_property
    def parts(self) -> dict[Name, Part]:
        domain, grid, fields = self.domain, self.domain.grid, len(self.model.fields)
        k = waves.wavenumbers(grid)
        least, each = k[k > 0].min(), np.arange(self.experiments * domain.planes) % fields

        def part(modes: np.ndarray, curves: np.ndarray) -> Part:
            shape = len(curves), *modes.shape
            return Part(shape, np.tile(modes.ravel(), len(curves)), np.repeat(curves, modes.size))

        def radial(lines: list[np.ndarray]) -> np.ndarray:
            return np.linalg.norm(np.meshgrid(*lines, indexing="ij"), axis=0)

        lines = {axis: axis_waves(grid, axis, 1)[1] / least for axis in self.axes}
        parts: dict[Name, Part] = {FIRST: part(k / least, each)}
        for number, name in enumerate(self.model.varying):
            parts[f"p:{name}"] = part(radial([*lines.values()]), np.array([fields + number]))
        frequencies = np.arange(min(self.times, MOST_FREQUENCIES)) / 2
        for side in self.model.open_sides:
            along = [np.zeros(1) if axis == side[0] else lines[axis] for axis in self.axes]
            parts[side] = part(
                radial([frequencies, *along]), fields + len(self.model.varying) + each
            )
        if self.imperfect:  # each octave of its frequencies has a curve, as their effects differ
            octaves = np.frexp(np.arange(self.times - 1))[1]
            curves = (each[:, None] * (octaves[-1] + 1) + octaves).ravel()
            used = max(own.curves.max() for own in parts.values()) + 1
            parts[ERROR] = part(np.maximum(k / least, 1), used + curves)
        for name, count in (OFFSETS, self.offsets), (THETA, len(self.space.guess)):
            parts[name] = Part((count,), np.zeros(count), np.full(count, -1))
        return parts

    @cached_property
    def places(self) -> dict[Name, slice]:
        ends = np.cumsum([0, *(math.prod(part.shape) for part in self.parts.values())]).tolist()
        return dict(zip(self.parts, map(slice, ends, ends[1:]), strict=False))

    @property
    def size(self) -> int:
        return self.places[THETA].stop

    @cached_property
    def modes(self) -> np.ndarray:
        return np.concatenate([part.modes for part in self.parts.values()])

    @cached_property
    def curves(self) -> np.ndarray:
        return np.concatenate([part.curves for part in self.parts.values()])

    @cached_property
    def bands(self) -> np.ndarray:
        """By entry, its band, in the order of curves and wavenumbers; -1 for one that has none."""
        wide, waving = 1 / (BAND_RATIO - 1) + 0.5, self.modes > 0
        beyond = wide + np.log(np.maximum(self.modes, wide) / wide) / np.log(BAND_RATIO)
        level = np.floor(np.where(self.modes < wide, self.modes, beyond) + 0.5)
        bands = np.full(self.size, -1)
        labels = (self.curves * (level.max() + 1) + level)[waving]
        bands[waving] = np.unique(labels, return_inverse=True)[1]
        return bands

    def part(self, x: Values, name: Name) -> Values:
        return x[self.places[name]].reshape(self.parts[name].shape)

    def on_points(self, x: Values, name: Name, points: tuple[int, ...]) -> Array:
        """A coefficient's or an inflow's waves as values, on the domain with these points."""
        own = name[0] if isinstance(name, tuple) else None
        lines = [
            None if axis == own else axis_waves(self.domain.grid, axis, points[axis])[0]
            for axis in self.axes
        ]
        return on_lattice(self.part(x, name), lines)
