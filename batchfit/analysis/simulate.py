"""Solve a model forwards, and measure it as an experiment would."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from batchfit.compiling import evaluate
from batchfit.data.data import Data
from batchfit.device import current_name, takes_device
from batchfit.errors import InputError, check_seed, listed
from batchfit.models.checks import checked_model
from batchfit.models.model import Model, Observation, Parameters
from batchfit.problem.measurements import input_ends


class Simulation(Data):
    """Simulated measurements, ready for `fit`, with the noise-free `states` beside them."""

    states: np.ndarray  # times x states
    device = "cpu"  # where it was computed


@takes_device(whole=True)
def simulate(
    model: Model,
    t: ArrayLike,
    *,
    initial: ArrayLike | Mapping[str, float] | None = None,
    parameters: Mapping[str, object] | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    noise: float | Mapping[str, float] = 0.0,
    seed: int = 0,
    device: str = "auto",
) -> Simulation:
    """The model's observed columns (by default, its states) at the times `t`.

    initial: the state at the model's `t0`, or else at t[0]: an array, or a dict by name. A state
        that is given neither here nor in the model is drawn from its `guess` range.
    parameters: values by name. An unknown that is not given takes its guess.
    inputs: by name, an input's value at each time.
    noise: the sd of Gaussian noise on each observation's scale, or a dict of them by column.
    device: "cpu" or "gpu". "auto" is the CPU.
    """
    check_seed(seed)
    model, random = checked_model(model), np.random.default_rng(seed)
    given = inputs_at(model, t, inputs)
    p = model.values(parameters)
    start = given.t[0] if model.t0 is None else model.t0
    if start > given.t[0]:
        raise InputError(
            f"The model starts at t0 = {start:g}, so t must not begin at {given.t[0]:g}."
        )
    times = np.union1d(start, given.t)
    x0 = initial_state(model, initial, p, random)
    path = model.trajectory(times, x0, p, input_ends(model, given, times))
    if not np.isfinite(path).all():
        when = times[np.argmin(np.isfinite(path).all(axis=1))]
        raise InputError(
            f"The solution is not finite at t = {when:g}: "
            "it diverges, or the model gives NaN. Check the parameters and the initial state."
        )
    states = path[np.searchsorted(times, given.t)]
    recorded = {name: given[name] for name in model.inputs}
    channels = model.observe or {state: Observation(state) for state in model.states}

    def read(time: jax.Array, x: jax.Array, now: Parameters) -> jax.Array:
        return model.measure(list(channels.values()), time, x, p | now)

    clean = evaluate(jax.vmap(read), given.t, states, recorded) if model.observe else states
    errors = _noise_levels(noise, list(channels)) * random.standard_normal(clean.shape)
    log = np.array([observation.scale == "log" for observation in channels.values()])
    noisy = np.where(log, clean * np.exp(np.where(log, errors, 0)), clean + errors)
    simulation = Simulation(given.t, dict(zip(channels, noisy.T, strict=True)) | recorded)
    simulation.states = states
    simulation.device = current_name()
    return simulation


def inputs_at(model: Model, t: ArrayLike, inputs: Mapping[str, ArrayLike] | None) -> Data:
    """The times, checked and sorted, with a column for each input that is given."""
    if inputs is not None and (not isinstance(inputs, Mapping) or set(inputs) - set(model.inputs)):
        raise InputError(
            f"inputs must be a dict by name, and the model's inputs are: {listed(model.inputs)}. "
            f"It was given {listed(inputs) if isinstance(inputs, Mapping) else type(inputs)}."
        )
    t = np.atleast_1d(t)
    columns = {n: np.full(t.shape, u) if np.ndim(u) == 0 else u for n, u in (inputs or {}).items()}
    return Data(t, columns or {"the time": t}, name="the simulation")


def initial_state(
    model: Model, given: Any, p: Parameters, random: np.random.Generator
) -> np.ndarray:
    if getattr(model, "history", None) is not None:
        if given is not None:
            raise InputError("The model's history sets its initial state. Remove initial.")
        return np.zeros(len(model.states))
    if given is not None and not isinstance(given, Mapping):
        if np.size(given) != len(model.states):
            raise InputError(
                f"initial must have one value for each of the {len(model.states)} states "
                f"({listed(model.states)}), but has shape {np.shape(given)}."
            )
        given = dict(zip(model.states, np.ravel(given), strict=True))
    given = given or {}
    model.check_states("initial", given)
    values = []
    for state in model.states:
        if state in given:
            values.append(given[state])
        elif state in model.initial:
            with jax.enable_x64(True):
                values.append(float(model.initial_value(state, p)))
        else:
            low, high = model.guess.get(state, model.bounds.get(state, (np.nan, np.nan)))
            if not np.isfinite(high - low):
                raise InputError(
                    f'{state} has no initial value. Give one, as in initial={{"{state}": 1.0}}, or '
                    f'a range to draw it from, as in the model\'s guess={{"{state}": (0, 1)}}.'
                )
            values.append(random.uniform(low, high))
    return np.array(values, float)


def _noise_levels(noise: object, columns: list[str]) -> np.ndarray:
    if isinstance(noise, Mapping) and set(noise) <= set(columns):
        noise = [noise.get(column, 0.0) for column in columns]
    try:
        levels = np.broadcast_to(np.asarray(noise, float), len(columns))
        if np.all(np.isfinite(levels) & (levels >= 0)):
            return levels
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"noise must be a standard deviation, or a dict of them for {listed(columns)}, "
        f"but is {noise!r}."
    )
