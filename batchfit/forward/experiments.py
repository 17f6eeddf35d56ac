"""What a model of any kind predicts for some experiments, at given values."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import numpy as np

from batchfit.compiling import evaluate
from batchfit.errors import BatchfitWarning
from batchfit.forward.stochastic import noisy_path
from batchfit.forward.with_events import Forward
from batchfit.models.model import Model, Parameters
from batchfit.problem.events.timeline import features
from batchfit.problem.grid import knots
from batchfit.problem.measurements import Channels, Series, input_ends


class Runs:
    """Experiments of one model, run from given values. `free` states have no value of their own."""

    def __init__(
        self, model: Model, channels: Channels, series: Sequence[Series], values: Parameters
    ) -> None:
        self.model, self.channels, self.series, self.values = model, channels, series, values
        self.eventful = bool(features(model, channels, [one.data for one in series]))
        if self.eventful:
            self._forward = Forward(model, channels, series, values)
            self.series = self._forward.series

    def free(self, experiment: int) -> list[str]:
        if self.eventful:
            return self._forward.free(experiment)
        given = {*self.model.initial, *self.series[experiment].data.initial}
        recalled = getattr(self.model, "history", None) is not None
        return [state for state in self.model.states if state not in given and not recalled]

    def measured(
        self, experiment: int, p: Parameters, free: Mapping[str, float]
    ) -> tuple[np.ndarray, bool]:
        """The channels at each row, and whether all that were measured are finite. If they are
        not, a warning says in which experiment, and why."""
        series, (states, read, fault) = self.series[experiment], self(experiment, p, free)
        if not (lost := ~np.isfinite(read) & ~np.isnan(series.y)).any():
            return read, True
        row, channel = np.argwhere(lost)[0]
        when, name = series.data.t[row], series.data.name or f"experiment {experiment}"
        if fault is None and np.isfinite(states[row]).all():
            column = list(self.channels)[channel]
            fault = f'the measurement of "{column}" is not finite at t = {when:g}.'
        fault = fault or f"the solution diverges, or the model gives NaN, before t = {when:g}."
        text = f"The simulation of {name} failed at these parameters: {fault}"
        warnings.warn(text, BatchfitWarning, stacklevel=4)
        return read, False

    def __call__(
        self, experiment: int, p: Parameters, free: Mapping[str, float], seed: int = 0
    ) -> tuple[np.ndarray, np.ndarray, str | None]:
        """At each row: the states and the channels, NaN once it has failed; and why, if known."""
        model, series = self.model, self.series[experiment]
        if self.eventful:
            names = {name for event in (*model.events, *series.data.events) for name in event.names}
            if all(p[name] == self.values[name] for name in names - series.data.constants.keys()):
                return self._forward.run(experiment, p, free)
            own = series._replace(cuts=np.zeros(0), timeline=None)
            return Forward(model, self.channels, [own], p).run(0, p, free)
        data, times = series.data, knots(model, series)
        given = {**free, **data.initial}
        with jax.enable_x64(True):
            x0 = [
                given[s] if s in given else model.initial_value(s, p) if s in model.initial else 0.0
                for s in model.states
            ]
        solve = partial(noisy_path, model, seed=seed) if model.process_noise else model.trajectory
        path = solve(times, np.array(x0, float), p, input_ends(model, data, times))
        states = path[np.searchsorted(times, data.t)]
        if [seen.what for seen in self.channels.values()] == list(model.states):
            return states, states, None

        def read(time: jax.Array, x: jax.Array, now: Parameters) -> jax.Array:
            return model.measure(list(self.channels.values()), time, x, p | now)

        now = {
            n: u[:, 0] for n, u in input_ends(model, data, np.append(data.t, data.t[-1])).items()
        }
        now = {name: np.where(np.isnan(data[name]), u, data[name]) for name, u in now.items()}
        return states, evaluate(jax.vmap(read), data.t, states, now), None
