"""The answer of nudging."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.hints import Json
from batchfit.models.model import Parameters
from batchfit.results.error_curve import ErrorCurve
from batchfit.results.saveable import Saveable, Tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False)
class Nudged(Saveable):
    """The run at the chosen gain, which `fit` takes as `start`.

    If the data was a list, `t` and `states` have one entry per experiment.
    """

    gain: float
    parameters: Parameters  # the values that the model's unknowns were given
    t: Any = field(repr=False)
    states: Any = field(repr=False)  # data times x states
    curve: ErrorCurve = field(repr=False)
    state_names: tuple[str, ...] = field(default=(), repr=False)

    def summary(self) -> str:
        curve = self.curve
        return (
            f"Of {len(curve.values)} gains, {self.gain:.4g} has the least out-of-sample error, "
            f"{np.nanmin(curve.out_of_sample):.4g}, with noise of sd {curve.noise:.3g}."
        )

    def to_dict(self) -> Json:
        return {"gain": self.gain, "parameters": self.parameters, "curve": self.curve.to_dict()}

    def tables(self) -> Tables:
        t, states = (a if isinstance(a, list) else [a] for a in (self.t, self.states))
        numbers = np.repeat(range(len(t)), list(map(len, t)))
        columns = {"experiment": numbers} if isinstance(self.t, list) else {}
        columns["t"] = np.concatenate(t)
        for name, column in zip(self.state_names, np.concatenate(states).T, strict=True):
            columns[name + "_" * (name in columns)] = column
        errors = ("tracking", "sensitivity", "out_of_sample")
        gains = {"gain": self.curve.values} | {name: getattr(self.curve, name) for name in errors}
        return {"states": columns, "gains": gains}

    def plot(self) -> "Figure":
        """The errors against the gain."""
        return self.curve.plot()
