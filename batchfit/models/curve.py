"""Models in closed form: y = f(t, p)."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.errors import InputError, listed
from batchfit.hints import Number, State, UserFunction
from batchfit.models.checks import keys_of
from batchfit.models.model import Ends, Parameters
from batchfit.models.observation import Observation
from batchfit.models.ode import ODE

COLUMN = "y"


class Curve(ODE):
    """A model without states: f(t, p) is the prediction at one time.

    f returns a number; or for several columns a dict by column, or an array in their order.
    observe: the column's name, a list of names, or by column an `Observation` for its noise. Its
        `what` is the column's own name, a key of f's dict, or h(t, y, p) of what f returns. By
        default the columns are f's keys, or else the data's only column, or else "y".
    parameters and inputs are as for an ODE.
    """

    takes_process_noise = False
    closed = True

    def __init__(
        self,
        f: UserFunction,
        *,
        parameters: Mapping[str, object] | None = None,
        observe: str | Sequence[str] | Mapping[str, Any] | None = None,
        inputs: Sequence[str] | Mapping[str, str] = (),
    ) -> None:
        super().__init__(f, parameters=parameters, inputs=inputs)
        observe = keys_of(self) if observe is None else observe
        self.unnamed, observe = not observe, observe or COLUMN
        if not isinstance(observe, Mapping):
            observe = {name: name for name in ([observe] if isinstance(observe, str) else observe)}
        for place, (column, given) in enumerate(observe.items()):
            seen = given if isinstance(given, Observation) else Observation(given)
            if seen.increments:
                raise InputError(
                    f'"{column}" has increments=True, but a Curve has no states to count. Return '
                    "the increment itself from f."
                )
            what = partial(_predicted, f, seen.what, place, len(observe))
            self.observe[column] = replace(seen, what=what)
        self._check_declarations()

    def field(self, t: Number, x: State, p: Parameters) -> State:
        return jnp.zeros_like(x)

    def trajectory(self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: Ends) -> np.ndarray:
        return np.tile(x0, (len(t), 1))

    def with_a_state(self) -> Self:
        """The same with one that stays at zero, as the rows of a fit have no empty arrays."""
        model = copy.copy(self)
        model.states, model.initial = ("",), {"": 0.0}
        return model


def _predicted(
    f: UserFunction, what: Any, place: int, count: int, t: Array, x: Array, p: Parameters
) -> Array:
    y = f(t, p)
    if callable(what):
        return what(t, y, p)
    if isinstance(y, Mapping):
        if what not in y:
            raise InputError(f'observe names "{what}", but the Curve returns {listed(y)}.')
        return y[what]
    if count == 1:
        return y
    if np.shape(y := jnp.asarray(y)) != (count,):
        raise InputError(
            f"The Curve observes {count} columns, but its function returns shape {y.shape}. "
            "Return one number for each, or a dict by column."
        )
    return y[place]
