"""The joint covariance of a fit's states and parameters at some times, for forecasts from there."""

from typing import NamedTuple

import numpy as np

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
    count = int(np.clip(MOST_ENTRIES // entries, 2, None))
    return points[np.unique(np.linspace(0, len(points) - 1, min(count, len(points))).astype(int))]


def root_of(covariance: np.ndarray) -> np.ndarray:
    """R, with R R' the covariance, however its entries' units differ and whatever its rank."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))
