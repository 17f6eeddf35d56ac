"""The joint covariance of a fit's states and parameters at some times, for forecasts from there."""

from typing import NamedTuple

import numpy as np

from batchfit.linalg.square_root import Covariance
from batchfit.problem.events.tables import within_experiment
from batchfit.problem.layout import Layout
from batchfit.problem.problem import Answer

MOST_ANCHORED = 256  # states, up to which their joint covariance is kept
MOST_ENTRIES = 2e5  # of all the anchors of a record


class Anchors(NamedTuple):
    """Of one experiment. The parameters are in the user's units; those on a bound do not vary."""

    t: np.ndarray
    states: np.ndarray
    own: np.ndarray  # times x states x states
    cross: np.ndarray  # times x states x parameters
    parameters: np.ndarray

    def covariance(self, k: int) -> np.ndarray:
        """Of the states at time number k, and then the parameters."""
        return np.block([[self.own[k], self.cross[k]], [self.cross[k].T, self.parameters]])


def thinned(points: np.ndarray, entries: int) -> np.ndarray:
    """As many of these points as are affordable, with the first and the last."""
    count = int(np.clip(MOST_ENTRIES // max(entries, 1), 2, None))
    return points[np.unique(np.linspace(0, len(points) - 1, min(count, len(points))).astype(int))]


def root_of(covariance: np.ndarray) -> np.ndarray:
    """R, with R R' the covariance, however its entries' units differ and whatever its rank."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def anchor_points(
    layout: Layout, record: int, has_nodes: bool, most_states: float = MOST_ANCHORED
) -> list[np.ndarray]:
    """By experiment, the points from which a prediction's errors may begin."""
    size, count = len(layout.given.states), layout.space.experiments
    entries, whole = count * size * (size + len(layout.space.guess)), layout.events or not has_nodes
    if size > most_states:
        return [np.zeros(0, int)] * count
    each = (np.flatnonzero(on_curve(layout, record, k, 1)) for k in range(count))
    return [own[:1] if whole or layout.model.delays else thinned(own, entries) for own in each]


def anchors_of(
    answer: Answer, kept: list[np.ndarray], unit: Covariance, noise: float
) -> list[Anchors]:
    layout, row = answer.problem.layout, answer.row
    if unit.joint is None or not len(kept[0]) or not np.isfinite(noise):
        return []
    space, points = layout.space, layout.grids[answer.record].points
    slope = noise * np.where(space.log, space.to_natural(row["theta"]), space.scale)
    t = points.t if points.events is None else points.events["clock"]
    cuts = np.cumsum([*map(len, kept)])
    parts = (
        np.split(own, cuts) for own in (noise**2 * unit.joint[0], noise * slope * unit.joint[1])
    )
    states = row["states"][:, : len(layout.given.states)]
    matrix = unit.theta * np.outer(slope, slope)
    return [
        Anchors(t[at], states[at], own, cross, matrix)
        for at, own, cross in zip(kept, *parts, strict=False)
    ]


def on_curve(layout: Layout, record: int, experiment: int, parts: int) -> np.ndarray:
    """Which of each point's readings belong to an experiment's curve."""
    points, last = layout.grids[record].points, layout.grids[record].rows[experiment][-1]
    wanted, own = np.zeros((len(points.t), parts), bool), points.experiment == experiment
    wanted[within := own & within_experiment(points)] = True
    if points.events is not None:  # the state before the first events comes first
        opening = np.flatnonzero(own & (points.events["length"] == 0))[0]
        wanted[opening, 0], last = True, opening + 1 + np.sum(within)
    wanted[last, 0] = True
    return wanted
