"""A function of a fit's parameters, with the error that their covariance gives it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from batchfit.analysis.anchors import root_of
from batchfit.analysis.uncertainty import UNDETERMINED, Uncertainty
from batchfit.errors import InputError, check_level, listed
from batchfit.models.model import Parameters
from batchfit.models.parameter import as_value, flatten, unflatten
from batchfit.results.fit_data import FitData

NUDGE = 1e-3  # standard errors


@dataclass(frozen=True)
class Derived:
    """By linearisation. `error` is NaN if it depends on a parameter that is not determined."""

    value: Any
    error: Any
    _uncertainty: Uncertainty = field(repr=False)
    _prior_share: Any = field(repr=False)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The interval that holds the truth with this probability."""
        check_level(level)
        reach = self._uncertainty.quantile(level, self._prior_share) * self.error
        return self.value - reach, self.value + reach


def derive(result: FitData, g: Callable[[Parameters], object]) -> Derived:
    if not callable(g):
        raise InputError(f'derive needs a function g(p), as in lambda p: 1 / p["k"], not {g!r}.')
    found, known = result.uncertainty, result.model.values() if result.model else {}
    template = {
        name: jax.tree.map(as_value, own) for name, own in result.members[0].parameters.items()
    }
    ends = np.cumsum([len(flatten(own)) for own in template.values()])

    def at(numbers: np.ndarray) -> np.ndarray:
        parts = zip(template.items(), np.split(numbers, ends), strict=False)
        p = known | {name: unflatten(own, part) for (name, own), part in parts}
        try:
            with jax.enable_x64(True):
                return np.asarray(g(p), float)
        except KeyError as error:
            raise InputError(f"derive's function reads {error}, but p has {listed(p)}.") from None

    value, covariance = at(found.values), np.nan_to_num(found.covariance)
    moves = NUDGE * np.diag(np.sqrt(np.diag(covariance)))
    slopes = np.array([at(found.values + d) - at(found.values - d) for d in moves]) / (2 * NUDGE)
    slopes = (
        slopes.reshape(len(moves), value.size)
        / np.where(moves.any(0), np.diag(moves) / NUDGE, 1)[:, None]
    )
    variance = np.sum((root_of(covariance).T @ slopes) ** 2, axis=0)
    share = found.prior_share(slopes).reshape(value.shape)
    error = np.sqrt(variance).reshape(value.shape)
    for k, label in enumerate(found.labels):
        if found.flags.get(label) == UNDETERMINED or (label not in found.flags and not moves[k, k]):
            moved = found.values + NUDGE * (abs(found.values[k]) or 1) * (
                np.arange(len(moves)) == k
            )
            error = np.where(at(moved) == value, error, np.nan)
    return Derived(value[()], error[()], found, share[()])
