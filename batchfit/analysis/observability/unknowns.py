"""A model's parameters as two vectors, the unknown numbers and the known ones."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.hints import Number, Values
from batchfit.models.model import Model, Observation, Parameters
from batchfit.models.parameter import flatten, unflatten


class UnknownsLayout:
    """Where each number of the parameters `free` lies in the vector of unknowns."""

    def __init__(self, values: Parameters, free: Iterable[str]) -> None:
        self.template = values
        self.sizes = {name: flatten(value).size for name, value in values.items()}
        self.free = list(free)
        self.known = [name for name in values if name not in self.free]
        self.names = [name for name in self.free for _ in range(self.sizes[name])]
        self.labels = [label for name in self.free for label in _labels(name, values[name])]

    def split(self, values: Parameters) -> tuple[np.ndarray, np.ndarray]:
        free, known = ([values[name] for name in names] for names in (self.free, self.known))
        return flatten(free), flatten(known)

    def join(self, free: Values, known: Values) -> Parameters:
        values = {}
        for names, vector in ((self.free, free), (self.known, known)):
            start = 0
            for name in names:
                stop = start + self.sizes[name]
                values[name] = unflatten(self.template[name], vector[start:stop])
                start = stop
        return values


def _labels(name: str, value: object) -> list[str]:
    if isinstance(value, np.ndarray) and value.ndim:
        return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(value.shape)]
    size = flatten(value).size
    return [name] if size == 1 else [f"{name}[{index}]" for index in range(size)]


def readings(
    model: Model, observations: Sequence[Observation], t: Number, x: Array, p: Parameters
) -> Float[Array, " channels"]:
    """What the observations read, each on its own scale."""
    values = model.measure(observations, t, x, p)
    logged = np.array([observation.logged for observation in observations])
    return jnp.where(logged, jnp.log(jnp.where(logged, values, 1.0)), values)


def state_ranges(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Where unknown states are drawn: the model's `guess`, else its bounds, else around one."""
    ranges = []
    for state in model.states:
        lower, upper = model.bounds.get(state, (-np.inf, np.inf))
        if state in model.guess:
            ranges.append(np.clip(model.guess[state], lower, upper))
        elif np.isfinite(upper - lower):
            ranges.append(np.array([lower, upper]))
        elif lower < 0.5 and upper > 1.5:
            ranges.append(np.array([0.5, 1.5]))
        else:
            edge, inward = (lower, 1) if np.isfinite(lower) else (upper, -1)
            ranges.append(np.sort(edge + inward * (abs(edge) or 1) * np.array([0.5, 1.5])))
    low, high = np.array(ranges).T
    return low, high


def far_from_guess(model: Model, x: np.ndarray) -> np.ndarray:
    """For each row of states, whether one lies more than its `guess` range's width outside it."""
    low, high = state_ranges(model)
    ranged = np.array([state in model.guess for state in model.states]) & (high > low)
    return (ranged & (np.abs(x - (low + high) / 2) > 1.5 * (high - low))).any(axis=-1)
