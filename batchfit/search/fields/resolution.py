"""How fine a grid and a step a field needs, found by doubling each."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import evaluate
from batchfit.models.pde import PDE
from batchfit.search.route import FEWEST_POINTS

MOST_WORK = 3e8  # pixels times steps, in one simulation
FINEST = 3, 2  # doublings of the data's grid, in one and in two dimensions
# A front that its grid cannot hold blows up at about the same snapshot, whatever the steps. So if
# the last few doublings delayed that by under this factor, more are not tried.
DELAYED, DOUBLINGS = 1.1, 4
SAME_SLOPE = 0.02  # of their mean size. A model that is tied to its grid differs more on another.


class Resolution(NamedTuple):
    level: int  # doublings of the data's grid, or if negative, halvings
    substeps: int

    def points(self, model: PDE) -> tuple[int, ...]:
        return model.grid.refined(2.0**self.level) if self.level else model.grid.points

    def describe(self, model: PDE) -> str:
        points = " x ".join(map(str, self.points(model)))
        return f"{points} points and {self.substeps} step{'s' * (self.substeps > 1)} per sample"


class Resolutions:
    """The resolutions that a model allows, for a record of so many intervals."""

    def __init__(self, model: PDE, intervals: int, t: float) -> None:
        self.model, self.intervals, self.movable = model, intervals, is_movable(model, t)

    def holding(self, wavenumber: float) -> int:
        """The lowest level, up to the data's, whose grid has this wave."""
        level = 0
        while self.movable and self._shortest(level) > self._shortest(level - 1) > wavenumber:
            level -= 1
        return level

    def _shortest(self, level: int) -> float:
        points = Resolution(level, 1).points(self.model)
        axes = zip(points, self.model.grid.length, strict=True)
        return min(np.pi * (n - 2) / length for n, length in axes) * (min(points) >= FEWEST_POINTS)

    def allows(self, resolution: Resolution) -> bool:
        finest = FINEST[len(self.model.grid.points) - 1] if self.movable else 0
        pixels = max(math.prod(resolution.points(self.model)) * self.model.planes, 256)
        work = pixels * resolution.substeps * self.intervals
        return resolution.level <= finest and (work <= MOST_WORK or resolution.substeps <= 4)

    def steady(
        self, simulate: Callable[[Resolution], np.ndarray], start: Resolution, tolerance: float
    ) -> Resolution | None:
        """The resolution with the fewest substeps, from `start` up, that twice as many confirm.

        If more steps do not delay where they part, the grid is at fault, and it stops trying.
        """
        tried: list[tuple[Resolution, int]] = []
        while self.allows(twice := start._replace(substeps=2 * start.substeps)):
            few, many = simulate(start), simulate(twice)
            if distance(few, many) <= tolerance:
                return start
            close = np.array(list(map(distance, few, many))) <= tolerance
            tried.append((start, int(np.argmin(close))))
            if len(tried) >= DOUBLINGS and not np.isfinite(many).all():
                earlier, parted = tried[-DOUBLINGS]
                if 2 < tried[-1][1] <= DELAYED * parted:
                    return earlier
            start = twice
        return None

    def finer(
        self, simulate: Callable[[Resolution], np.ndarray], start: Resolution
    ) -> Resolution | None:
        """Twice the grid, if the model has one, and twice the steps, or as many as are stable."""
        finer = Resolution(start.level + self.movable, 2 * start.substeps)
        for _ in range(DOUBLINGS):
            if not self.allows(finer):
                break
            if np.isfinite(simulate(finer)).all():
                return finer
            finer = finer._replace(substeps=2 * finer.substeps)
        return None


def distance(a: np.ndarray, b: np.ndarray) -> float:
    """The root mean square of the difference, which is infinite if either has failed."""
    with np.errstate(all="ignore"):
        size = np.sqrt(np.mean((a - b) ** 2))
    return float(size) if np.isfinite(size) else np.inf


def is_movable(model: PDE, t: float) -> bool:
    """Whether its function means the same on another grid.

    It does not if it holds an array over the pixels, or a spacing of its own.
    """
    finer, k = model.on(model.grid.refined(2)), model.wavenumbers
    waves = (k <= 1.01 * k[k > 0].min()) * np.cos(np.arange(len(k))) * np.sqrt(model.size) / 8
    values = model.values() | dict.fromkeys(model.inputs, 1.0)

    def slopes(x: Array) -> tuple[Array, Array]:
        time = jnp.asarray(t, float)
        x = x + model.lift(time, values)
        moved = finer.field(time, model.resample(time, x, values, finer), values)
        pixels = finer.unflatten(moved)[..., *[slice(None, None, 2)] * len(model.grid.points)]
        return model.unflatten(model.field(time, x, values)), pixels

    try:
        own, moved = evaluate(slopes, model.from_waves(waves))
    except (TypeError, ValueError, IndexError):
        return False
    known = np.isfinite(own) & np.isfinite(moved)
    if not known.any():
        return True
    typical = np.quantile(np.abs(own - moved)[known], 0.75)
    return bool(typical <= SAME_SLOPE * np.abs(own[known]).mean())
