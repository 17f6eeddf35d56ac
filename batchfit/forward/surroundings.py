"""Is an answer a minimum, and do its errors describe it?

The independent simulation is made again a standard error to either side, along the main directions
of the covariance. The misfit should rise there by one variance of the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from batchfit.forward.checking import noise_of
from batchfit.forward.resimulation import Simulated
from batchfit.hints import Rows
from batchfit.problem.layout import Layout

MOST_DIRECTIONS = 2
FARTHEST = 1.0  # of a move in theta, beyond which the data hardly determine that direction
SHORTEST = 0.3  # in standard errors: a move that a bound cuts shorter shows too little
FALL = 1.0  # in variances of the noise, which is a minimum that lies a standard error away
UNLIKE = 4.0  # the factor on the rise by which the interval on that side is off by two


class Surroundings(NamedTuple):
    """By record and move. Moves come in opposite pairs."""

    theta: np.ndarray
    rise: np.ndarray  # in variances of the noise; NaN where the simulation fails
    foreseen: np.ndarray  # by the errors; 0 for a move that says nothing but whether it is finite

    @property
    def falls(self) -> np.ndarray:
        return np.any((self.rise < -FALL) & (self.foreseen > 0), axis=1)

    @property
    def undefined(self) -> np.ndarray:
        return np.isnan(self.rise)

    @property
    def pressed(self) -> np.ndarray:
        """Whether the misfit slopes down towards where the model is undefined."""
        steep = (self.rise > self.foreseen + FALL) & (self.foreseen > 0)
        return np.any(self.undefined & steep[:, np.arange(steep.shape[1]) ^ 1], axis=1)

    @property
    def unlike(self) -> np.ndarray:
        outside = (self.rise > UNLIKE * self.foreseen) | (UNLIKE * self.rise < self.foreseen)
        return outside & (self.foreseen > SHORTEST**2)


@np.errstate(all="ignore")  # a failed member holds infinities
def survey(
    layout: Layout, simulate: Callable[..., Simulated], which: np.ndarray, best: Rows, squares: bool
) -> Surroundings:
    """For the records `which`. Unless the cost is their sum of `squares`, no rise is foreseen."""
    y, weight = layout.cases["y"][which], layout.cases["noise"].weight[which]
    noise, noiseless = noise_of(layout, best)
    tolerance = np.clip(1e-4 * noise / layout.cases["noise"].unit, 1e-14, 1e-7)
    theta, (lower, upper) = best["theta"][which], layout.shared["bounds"]
    free = (theta > lower) & (theta < upper)
    sd = noise[which] if squares else np.ones(len(which))
    moves = _main_directions(best["information"][which] / sd[:, None, None] ** 2, free)
    room = np.where(moves > 0, upper - theta[:, None], lower - theta[:, None]) / moves
    length = np.minimum(np.min(room, axis=2, where=moves != 0, initial=np.inf) / 2, 1)
    length = np.minimum(length, FARTHEST / np.abs(moves).max(axis=2))

    def misfit(fitted: np.ndarray) -> np.ndarray:
        apart = np.where(y == y, weight * (fitted[..., None, :] - y), 0)
        return np.sum(apart**2, axis=(-3, -2, -1)) / noise[which] ** 2

    moved, here = theta[:, None] + length[..., None] * moves, best["fitted"][which]
    every = np.concatenate(moved.swapaxes(0, 1))
    there = simulate(np.resize(which, len(every)), best, tolerance, np.inf, theta=every).fitted
    rise = (misfit(there.reshape(-1, *here.shape)) - misfit(here)).T
    telling = squares & ~noiseless[which, None] & moves.any(axis=2)
    return Surroundings(moved, np.where(np.isinf(rise), np.nan, rise), telling * length**2)


def _main_directions(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """By record, moves of one standard error: the longest of those that the data determine."""
    usable = (
        free[:, None] & free[..., None] & np.isfinite(information).all(axis=(1, 2))[:, None, None]
    )
    curvatures, vectors = np.linalg.eigh(np.where(usable, information, 0))
    determined = curvatures > np.maximum(FARTHEST**-2, 1e-14 * curvatures[:, -1:])
    moves = vectors * np.where(determined, curvatures**-0.5, 0)[:, None] * free[..., None]
    chosen = np.argsort(~determined, axis=1, kind="stable")[:, None, :MOST_DIRECTIONS]
    moves = np.take_along_axis(moves, chosen, axis=2).swapaxes(1, 2)
    return np.stack([moves, -moves], axis=2).reshape(len(moves), -1, moves.shape[2])
