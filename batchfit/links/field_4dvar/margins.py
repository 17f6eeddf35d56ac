"""What flows in through an open side.

The model runs on a larger grid. In its margins a sponge draws the field towards an unknown value,
which varies in time and along the side. That takes up what leaves and gives what enters, whatever
the order of the equation, and the first state in the margins is unknown too.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Number, Values
from batchfit.integrate.spectral import Grid
from batchfit.integrate.walls import Side, on_axis
from batchfit.models.pde import PDE

STRENGTH = 2.0  # the sponge's greatest rate, per interval between snapshots


def sponge(grid: Grid, side: Side) -> np.ndarray:
    """One side's share of the sponge, from 0 in the window to 1 far from it."""
    (axis, end), length = side, grid.length[side[0]]
    before, size = grid.window[axis]
    if axis in grid.spans:
        x = grid.spans[axis].x - before
        depth = (x - size) / (length - size) if end else -x / before
        return on_axis(axis, np.sin(np.pi / 2 * np.maximum(depth, 0)) ** 4)
    x = np.arange(grid.points[axis]) * length / grid.points[axis] - before
    way = np.maximum(x % length - size, 0) / (length - size)  # from the right side to the left
    return on_axis(axis, np.sin(np.pi * way) ** 4 * (1 - way if end else way))


def in_time(t: Number, times: Values, count: int) -> Array:
    """Cosines over the record, with a mean square of one over their count."""
    numbers = np.arange(count)
    size = np.sqrt(np.where(numbers, 2, 1) / count)
    return jnp.cos(np.pi * numbers * (t - times[0]) / (times[-1] - times[0])) * size


def drawn(
    model: PDE, beyond: dict[Side, Array], times: Values, spacing: Number, t: Number, v: Array
) -> Array:
    """The sponge's part of the slope of the spectrum v.

    `beyond` has each side's values, as planes x cosines in time x the grid, with one point across.
    """
    grid = model.grid
    u, total = grid.values(v), jnp.zeros(())
    for side, values in beyond.items():
        planes = jnp.moveaxis(values, 1, -1) @ in_time(t, times, values.shape[1])
        half = len(planes) // 2
        wanted = planes[:half] + 1j * planes[half:] if grid.complex else planes
        total = total + sponge(grid, side) * ((wanted if len(model.fields) > 1 else wanted[0]) - u)
    return grid.spectrum(total * STRENGTH / spacing)
