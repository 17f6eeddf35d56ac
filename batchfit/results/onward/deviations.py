"""The errors of a prediction from a denoised record, by simulations from moved values."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from batchfit.errors import BatchfitWarning
from batchfit.forward.simulate import Simulation
from batchfit.hints import Rows
from batchfit.models.model import Parameters
from batchfit.results.onward.forecast import NUDGE


class Deviation(NamedTuple):
    """A column of the root of the covariance of one time's states and the parameters."""

    state: np.ndarray
    parameters: Parameters


def errors_by(
    run: Callable[[np.ndarray, Parameters], Simulation],
    state: np.ndarray,
    values: Parameters,
    deviations: list[Deviation],
) -> tuple[np.ndarray, Rows]:
    """Of the states and of the columns. Those of a complex field count both its parts."""

    def read(sign: float, own: Deviation) -> tuple[np.ndarray, Rows]:
        changes = {name: own.parameters[name] for name in values.keys() & own.parameters.keys()}
        moved = jax.tree.map(lambda a, b: a + sign * b, {k: values[k] for k in changes}, changes)
        found = run(state + sign * own.state, values | moved)
        return found.states, {name: found[name] for name in found.columns}

    here = read(0.0, Deviation(0 * state, {}))
    if not deviations:
        text = "This result holds no covariance, as after loading, so its predictions lack errors."
        warnings.warn(text, BatchfitWarning, stacklevel=5)
        return jax.tree.map(lambda own: np.full(own.shape, np.nan), here)

    def spread(middle: np.ndarray, *moved: np.ndarray) -> np.ndarray:
        return np.sqrt(sum(np.abs(own - middle) ** 2 for own in moved)) / NUDGE

    return jax.tree.map(spread, here, *(read(NUDGE, own) for own in deviations))
