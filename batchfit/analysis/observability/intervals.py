"""Where to pin a parameter, and what interval its profile gives.

The profile is the rise in chi-square when one parameter is pinned and all else is refitted. The
interval is where it stays below a threshold. The root of the rise is nearly linear in the
parameter, so crossings are interpolated in that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

STANDARD_ERRORS = np.array([0.5, 1.0, 1.5, 2.0, 2.5, 3.2])
DOUBLINGS = np.array([0.125, 0.25, 0.5, 1.0, 1.5, 2.0])
FARTHEST = 100  # times the best value, or as small a part of it
FLAT_RISE, FLAT_REACH = 0.04, 0.15
PRECISION = 0.02  # of a crossing, in the root of the rise


@dataclass(frozen=True, eq=False)
class Profile:
    """One parameter's profile and its 95% interval. An end that the data leave open is None."""

    best: float
    lower: float | None
    upper: float | None
    flat: bool  # at least 15% to one side, there is no rise to speak of
    threshold: float
    values: np.ndarray
    rise: np.ndarray  # NaN where the refit failed
    others: dict[str, np.ndarray]  # the refitted parameters at each value


class Axis(NamedTuple):
    """One parameter's line."""

    best: float
    error: float  # NaN if it is not determined
    size: float  # its value, unless that is zero
    lower: float
    upper: float

    def first_values(self, sense: int) -> np.ndarray:
        """On one side of the best value."""
        if self.error < 0.3 * self.size or (self.error < np.inf and self._crosses_zero):
            return self._within(self.best + sense * self.error * STANDARD_ERRORS, sense)
        if abs(self.best) < self.size:
            return self._within(self.best + sense * self.size * (2**DOUBLINGS - 1), sense)
        return self._within(self.best * 2 ** (sense * np.sign(self.best) * DOUBLINGS), sense)

    @property
    def _crosses_zero(self) -> bool:
        return self.lower < 0 < self.upper and self.error < FARTHEST * self.size / 4

    def _within(self, values: np.ndarray, sense: int) -> np.ndarray:
        values = np.unique(np.clip(values, self.lower, self.upper))[::sense]
        return values[values != self.best]

    def next_value(self, values: np.ndarray, rise: np.ndarray, threshold: float) -> float | None:
        """Given one side, outwards from the best value: a better crossing, or a step further."""
        if (end := crossing(values, rise, threshold)) is not None:
            miss = np.nanmin(np.abs(np.sqrt(np.abs(rise)) - np.sqrt(threshold)))
            return end if miss > PRECISION and end not in values else None
        last = values[-1]
        if len(values) < 2 or np.isnan(rise[-1]):
            return None
        value = self.best + 3 * (last - self.best)
        if value * self.best < 0 and np.isnan(self.error):  # a scale factor keeps its sign
            value = last / 5
        value = float(np.clip(value, self.lower, self.upper))
        too_far = abs(last) >= FARTHEST * self.size or 0 < abs(last) <= abs(self.best) / FARTHEST
        return None if value == last or too_far else value


def crossing(values: np.ndarray, rise: np.ndarray, threshold: float) -> float | None:
    """On one side, outwards from the best value: where the rise last passes the threshold."""
    values, roots = values[~np.isnan(rise)], np.sqrt(np.maximum(rise[~np.isnan(rise)], 0))
    inside = np.flatnonzero(roots <= np.sqrt(threshold))[-1]
    if inside == len(values) - 1:
        return None
    pair = slice(inside, inside + 2)
    return float(np.interp(np.sqrt(threshold), roots[pair], values[pair]))


def is_flat(values: np.ndarray, rise: np.ndarray, size: float) -> bool:
    """On one side, outwards from the best value."""
    values, rise = values[~np.isnan(rise)], rise[~np.isnan(rise)]
    level = np.cumprod(np.abs(rise) < FLAT_RISE).astype(bool)
    return bool((np.abs(values - values[0])[level] >= FLAT_REACH * size).any())
