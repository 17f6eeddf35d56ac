"""Solve a model forwards, and measure it as an experiment would."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from batchfit.data.data import Data
from batchfit.device import current_name, takes_device
from batchfit.entries import entry_name
from batchfit.errors import InputError, check_seed, listed
from batchfit.events import Happening
from batchfit.forward.experiments import Runs
from batchfit.forward.measuring import measured, noisy_arrays
from batchfit.forward.sensing import sensed
from batchfit.models.checks import checked_model
from batchfit.models.model import Model, Observation, Parameters
from batchfit.models.pde import PDE
from batchfit.problem.matching import numbered
from batchfit.problem.measurements import Series


class Simulation(Data):
    """Simulated measurements, ready for `fit`, with the noise-free `states` beside them."""

    states: np.ndarray  # times x states
    device = "cpu"  # where it was computed


@takes_device(whole=True)
def simulate(
    model: Model,
    t: ArrayLike,
    *,
    initial: ArrayLike | Mapping[str, float] | str | None = None,
    parameters: Mapping[str, object] | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    events: Sequence[Happening] = (),
    before: Mapping[str, object] | None = None,
    noise: float | Mapping[str, float] | bool | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Simulation:
    """The model's observed columns (by default, its states) at the times `t`.

    initial: the state at the model's `t0`, or else at t[0]: an array, a dict by name, or "steady".
        A state that is given neither here nor in the model is drawn from its `guess` range.
    parameters: values by name. An unknown that is not given takes its guess.
    inputs: by name, an input's value at each time.
    events, before: as in `Data`.
    noise: the sd of the noise on each observation's scale, or a dict of them by column. By default
        a column has noise if that is part of the model: it has another distribution than the
        normal, or its sd is a parameter or a function. True also uses an sd that is a number, and
        0 gives the predictions themselves. A noisy value beyond a limit is set to that limit.
    device: "cpu" or "gpu". "auto" is the CPU.
    """
    check_seed(seed)
    model, random = checked_model(model), np.random.default_rng(seed)
    given, p = inputs_at(model, t, inputs), model.values(parameters)
    if model.t0 is not None and model.t0 > given.t[0]:
        raise InputError(
            f"The model starts at t0 = {model.t0:g}, so t must not begin at {given.t[0]:g}."
        )
    given = given.replace(initial=_by_state(model, initial), events=events, before=before)
    given.events = tuple(numbered(model, given.events))
    model.check_states("initial", given.initial)
    if isinstance(model, PDE) and model.open_sides:
        raise InputError(
            "A model with an open boundary cannot be simulated, as its inflow is unknown. "
            "Simulate a larger field, and cut out the window."
        )
    sensors = model.sensors if isinstance(model, PDE) else {}
    channels = {} if sensors else model.observe
    channels = channels or {state: Observation(state) for state in model.states}
    marks = np.zeros((len(given.t), len(channels)))
    runs = Runs(model, channels, [Series(given, marks, marks)], p)
    free = {state: _drawn(model, state, random) for state in runs.free(0)}
    states, clean, fault = runs(0, p, free)
    if fault is not None:
        raise InputError(f"At these parameters, {fault}")
    if not np.isfinite(states).all():
        when = given.t[np.argmin(np.isfinite(states).all(axis=1))]
        raise InputError(
            f"The solution is not finite at t = {when:g}: "
            "it diverges, or the model gives NaN. Check the parameters and the initial state."
        )
    recorded = {name: given[name] for name in model.inputs}
    if isinstance(model, PDE) and sensors:
        read = sensed(model, model.grid, given.t, states, p, recorded)
        columns = noisy_arrays(model.observe, read, noise, random)
    else:
        noise = model.by_entry(noise) if isinstance(noise, Mapping) else noise
        noisy = measured(channels, clean, p | dict.fromkeys(model.inputs, 1.0), noise, random)
        noisy = np.where(np.isnan(runs.series[0].y), 0, noisy)
        columns = _joined(model, dict(zip(channels, noisy.T, strict=True)))
    simulation = Simulation(given.t, columns | recorded, events=given.events, before=before)
    if runs.eventful and (given.steady or model.steady):
        simulation.initial, simulation.steady = given.initial, given.steady
    simulation.states = states
    simulation.device = current_name()
    return simulation


def _joined(model: Model, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With one column for each measurement function that returns an array."""
    for name, shape in model.arrays.items():
        entries = [columns.pop(entry_name(name, at)) for at in np.ndindex(shape)]
        columns[name] = np.stack(entries, axis=1).reshape(-1, *shape)
    return columns


def inputs_at(model: Model, t: ArrayLike, inputs: Mapping[str, ArrayLike] | None) -> Data:
    """The times, checked and sorted, with a column for each input that is given."""
    if inputs is not None and (not isinstance(inputs, Mapping) or set(inputs) - set(model.inputs)):
        raise InputError(
            f"inputs must be a dict by name, and the model's inputs are: {listed(model.inputs)}. "
            f"It was given {listed(inputs) if isinstance(inputs, Mapping) else type(inputs)}."
        )
    t = np.atleast_1d(t)
    columns = {n: np.full(t.shape, u) if np.ndim(u) == 0 else u for n, u in (inputs or {}).items()}
    return Data(t, columns or {"the time": np.zeros(t.shape)}, name="the simulation")


def _by_state(model: Model, given: Any) -> Any:
    if given is not None and getattr(model, "history", None) is not None:
        raise InputError("The model's history sets its initial state. Remove initial.")
    if isinstance(given, Mapping | str | None):
        return given
    if np.size(given) != len(model.states):
        raise InputError(
            f"initial must have one value for each of the {len(model.states)} states "
            f"({listed(model.states)}), but has shape {np.shape(given)}."
        )
    return dict(zip(model.states, np.ravel(given), strict=True))


def initial_state(model: Model, p: Parameters, random: np.random.Generator) -> np.ndarray:
    """The model's own, or else a drawn one."""
    if getattr(model, "history", None) is not None:
        return np.zeros(len(model.states))
    with jax.enable_x64(True):
        values = [
            float(model.initial_value(s, p)) if s in model.initial else _drawn(model, s, random)
            for s in model.states
        ]
    return np.array(values)


def _drawn(model: Model, state: str, random: np.random.Generator) -> float:
    low, high = model.guess.get(state, model.bounds.get(state, (np.nan, np.nan)))
    if not np.isfinite(high - low):
        raise InputError(
            f'{state} has no initial value. Give one, as in initial={{"{state}": 1.0}}, or '
            f'a range to draw it from, as in the model\'s guess={{"{state}": (0, 1)}}.'
        )
    return random.uniform(low, high)
