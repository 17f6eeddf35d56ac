"""Is an answer a minimum, and do its errors describe it?

The independent simulation is made again a standard error to either side, along the main directions
of the covariance. The cost should rise there by one variance of the noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from batchfit.forward.checking import outside_bounds
from batchfit.hints import Rows
from batchfit.linalg.term import Point
from batchfit.problem.layout import Layout

MOST_DIRECTIONS = 2
FARTHEST = 1.0  # of a move in theta, beyond which the data hardly determine that direction
SHORTEST = 0.3  # in standard errors: a move that a bound cuts shorter shows too little
FALL = 1.0  # in variances of the noise, which is a minimum that lies a standard error away
UNLIKE = 4.0  # the factor on the rise by which the interval on that side is off by two


Cost = Callable[[np.ndarray, Point], np.ndarray]  # of fitted values, by record and move


class Moves(NamedTuple):
    """By record and move. They come in opposite pairs, and the last stays at the answer."""

    theta: np.ndarray
    x: np.ndarray  # the nodes, which follow theta as the data would have them
    states: np.ndarray
    length: np.ndarray  # in standard errors


class Surroundings(NamedTuple):
    """By record and move."""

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
def main_moves(
    layout: Layout, which: np.ndarray, best: Rows, information: np.ndarray, gain: np.ndarray | None
) -> Moves:
    """For the records `which`. `gain` is the nodes' change with theta, if there are any."""
    theta, (lower, upper) = best["theta"][which], layout.shared["bounds"]
    size = np.where(layout.space.log, 1, np.maximum(np.abs(theta), 1))[
        :, None
    ]  # past a small guess
    moves = _main_directions(information * size * size.mT, (theta > lower) & (theta < upper)) * size
    moves = np.pad(moves, ((0, 0), (0, 1), (0, 0)))
    room = np.where(moves > 0, upper - theta[:, None], lower - theta[:, None]) / moves
    length = np.minimum(np.min(room, axis=2, where=moves != 0, initial=np.inf) / 2, 1)
    length = np.minimum(length, FARTHEST / np.abs(moves / size).max(axis=2)) * moves.any(axis=2)
    moves *= length[..., None]
    x, states = (np.repeat(best[name][which, None], moves.shape[1], 1) for name in ("x", "states"))
    if gain is not None:
        shift, scale = np.einsum("rnbt,rmt->rmnb", gain, moves), layout.cases["grid"].scale[which]
        count = len(states[0, 0, :: layout.stride])
        scaled = shift * scale.reshape(len(which), 1, -1, scale.shape[-1])
        states[:, :, :: layout.stride] += scaled[:, :, :count]
        x += shift
    return Moves(theta[:, None] + moves, x, states, length)


@np.errstate(all="ignore")
def survey(
    layout: Layout,
    moves: Moves,
    which: np.ndarray,
    simulate: Callable[[np.ndarray, Rows], Any],
    cost: Cost,
    noisy: np.ndarray,
) -> Surroundings:
    """A pair of moves says nothing if one leaves the states' bounds, or is too sensitive."""
    shape = moves.length.shape
    rows = {"theta": np.concatenate(moves.theta), "states": np.concatenate(moves.states)}
    run = simulate(np.repeat(which, shape[1]), rows)
    costs = cost(run.fitted.reshape(*shape, *run.fitted.shape[1:]), Point(moves.x, moves.theta))
    rise = (costs - costs[:, -1:])[:, :-1]
    void = outside_bounds(layout, run.states, 0).any(axis=1) | run.restarted.any(axis=1)
    void = void.reshape(shape)[:, :-1]
    void = void | void[:, np.arange(shape[1] - 1) ^ 1] | ~np.isfinite(costs[:, -1:])
    rise = np.where(void, 0, np.where(np.isinf(rise), np.nan, rise))
    return Surroundings(rise, (noisy[:, None] & ~void) * moves.length[:, :-1] ** 2)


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
