"""Whether a field's residuals are noise, judged without the truth and without the noise's level.

Within blocks of pixels and snapshots, the products of two different residuals add up to zero if
they are independent, and a misfit makes them positive. The sum's own variance comes from the same
products, so scattered pixels, uneven noise and outliers need no further care.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from batchfit.analysis.verdict import BLOCKS_PER_WINDOW, LEAST_EXCESS

FALSE_ALARMS = 1e-6  # of each window and size of block
SIDES = 2, 4, 8, 16, 32


class Structure(NamedTuple):
    bad: np.ndarray  # by time
    variance: float  # that neighbours have in common, where that is significant


def structure(residuals: np.ndarray, in_time: bool = True) -> Structure:
    """`residuals` is times x planes x the grid, with NaN where nothing is measured."""
    from scipy.special import chdtri

    present = ~np.isnan(residuals)
    z, times = np.where(present, residuals, 0), len(residuals)
    bad, overall, variance = np.zeros(times, bool), False, 0.0
    powers = [1.0 * present, z, z**2, z**4]
    for span, (count, sums, squares, fourths) in _blocks(powers, in_time):
        parts = sums**2 - squares, squares**2 - fourths, squares, count * (count - 1), count > 1
        rows = np.array([part.reshape(len(part), -1).sum(axis=1) for part in parts])
        for length in {len(sums), -(-len(sums) // BLOCKS_PER_WINDOW)}:
            starts = np.arange(0, len(sums), length)
            products, spread, total, pairs, blocks = np.add.reduceat(rows, starts, axis=1)
            blocks = np.maximum(blocks, 1)
            chance = (chdtri(blocks, FALSE_ALARMS) - blocks) * np.sqrt(np.abs(spread) / blocks)
            found = ~(products <= np.maximum(chance, (LEAST_EXCESS - 1) * total))
            if found.any():
                if found.size > 1:
                    bad |= np.repeat(found, length * span)[:times]
                overall |= found.size == 1
                variance = max(variance, np.nan_to_num(products[found].sum() / pairs.sum(), nan=1))
    if overall and not bad.any():
        bad[:] = True
    elif overall and present[~bad].any():  # A local misfit must not condemn the rest.
        hidden = bad.reshape(-1, *[1] * (z.ndim - 1))
        bad |= structure(np.where(hidden, np.nan, residuals), in_time).bad
    return Structure(bad, float(variance))


def _blocks(powers: list[np.ndarray], in_time: bool) -> Iterator[tuple[int, list[np.ndarray]]]:
    """For each size of block, the snapshots that it spans, and the arrays summed over it."""

    def halved(arrays: list[np.ndarray], axes: range) -> list[np.ndarray]:
        for axis in axes:
            starts = np.arange(0, arrays[0].shape[axis], 2)
            arrays = [np.add.reduceat(array, starts, axis) for array in arrays]
        return arrays

    space, flat, both, long = range(2, powers[0].ndim), powers, powers, powers
    for side in SIDES:
        flat = halved(flat, space)
        yield 1, flat
        if in_time:
            both, long = halved(halved(both, space), range(1)), halved(long, range(1))
            yield from ((side, both), (side, long))


def correlation_in_time(residuals: np.ndarray) -> float:
    """From one snapshot to the next, of differences between pixels, which hide a smooth misfit."""
    rough = np.diff(residuals, axis=-1)
    both = ~np.isnan(rough[1:] + rough[:-1])
    earlier, later = rough[:-1][both], rough[1:][both]
    size = earlier @ earlier + later @ later
    rho = 2 * (earlier @ later) / size if size > 0 else 0.0
    return float(rho) if rho > max(0.1, 4 / np.sqrt(max(both.sum(), 1))) else 0.0
