"""Solve a model forwards, and measure it as an experiment would."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from batchfit.data.data import Data
from batchfit.device import current_name, takes_device
from batchfit.errors import InputError, check_seed, listed
from batchfit.events import Happening
from batchfit.forward.batch import run_batch
from batchfit.forward.experiments import Runs
from batchfit.forward.measuring import measured, noisy_arrays
from batchfit.forward.sensing import sensed
from batchfit.models.checks import check_model, checked_model
from batchfit.models.map import Map
from batchfit.models.model import Model, Observation, Parameters
from batchfit.models.ode import ODE, TOLERANCE
from batchfit.models.pde import PDE
from batchfit.problem.matching import numbered
from batchfit.problem.measurements import Channels, Series


class Simulation(Data):
    """Simulated measurements, ready for `fit`, with the noise-free `states` beside them."""

    states: np.ndarray  # times x states
    device = "cpu"  # where it was computed


class Simulations(list[Simulation]):
    """One for each set of parameters. `states` and a column's name give arrays with these first."""

    @property
    def t(self) -> np.ndarray:
        return self[0].t

    @property
    def columns(self) -> tuple[str, ...]:
        return self[0].columns

    @property
    def states(self) -> np.ndarray:
        return np.array([one.states for one in self])

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return np.array([one[key] for one in self])
        return super().__getitem__(key)


@takes_device(whole=True)
def simulate(
    model: Model,
    t: ArrayLike,
    *,
    initial: ArrayLike | Mapping[str, float] | str | None = None,
    parameters: Mapping[str, object] | Sequence[Mapping[str, object]] | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    events: Sequence[Happening] = (),
    before: Mapping[str, object] | None = None,
    noise: float | Mapping[str, float] | bool | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Any:
    """The model's observed columns (by default, its states) at the times `t`.

    initial: the state at the model's `t0`, or else at t[0]: an array, a dict by name, or "steady".
        A state that is given neither here nor in the model is drawn from its `guess` range.
    parameters: values by name. An unknown that is not given takes its guess. A list of such
        dicts, or values with one more axis in front, give a list with a simulation for each.
        `initial` may then have a row for each too.
    inputs: by name, an input's value at each time.
    events, before: as in `Data`.
    noise: the sd of the noise on each observation's scale, or a dict of them by column. By default
        a column has noise if that is part of the model: it has another distribution than the
        normal, or its sd is a parameter or a function. True also uses an sd that is a number, and
        0 gives the predictions themselves. A noisy value beyond a limit is set to that limit.
    device: "cpu" or "gpu". "auto" is the CPU.
    """
    check_seed(seed)
    model, options = checked_model(model), (inputs, events, before, noise, seed)
    if (each := _batch_of(model, parameters)) is not None:
        return simulate_batch(model, t, initial, each, *options)
    return _simulate(model, t, initial, cast(Mapping, parameters), *options)


def _batch_of(model: Model, parameters: Any) -> list[Mapping] | None:
    """An array that the model can take as one value, such as one for each state, is no batch."""
    if isinstance(parameters, list | tuple):
        if not parameters or not all(isinstance(own, Mapping) for own in parameters):
            raise InputError("parameters must be a dict by name, or a list of such dicts.")
        return [*parameters]
    own, given = model.values(), model.values(parameters)
    arrays = {name: v for name, v in given.items() if isinstance(own[name], np.ndarray)}
    longer = {
        n: v for n, v in arrays.items() if np.ndim(v) > own[n].ndim and n not in model.varying
    }
    if not longer:
        return None
    with contextlib.suppress(InputError):
        check_model(model.with_parameters(longer))
        return None
    if len(counts := {len(value) for value in longer.values()}) > 1:
        sizes = listed(f"{name} has {len(value)}" for name, value in longer.items())
        raise InputError(f"A batch needs as many values of each parameter, but {sizes}.")
    return [given | {name: v[k] for name, v in longer.items()} for k in range(counts.pop())]


def simulate_batch(
    model: Model,
    t: ArrayLike,
    initial: Any,
    each: Sequence[Mapping[str, object]],
    inputs: Mapping[str, ArrayLike] | None,
    events: Sequence[Happening],
    before: Mapping[str, object] | None,
    noise: Any,
    seed: int,
    tolerance: float = TOLERANCE,
    strict: bool = True,
) -> Simulations:
    """Unless it is `strict`, a run that fails gives NaN."""
    rows = isinstance(initial, np.ndarray | list) and np.size(initial) == len(each) * len(
        model.states
    )
    firsts: Any = np.reshape(initial, (len(each), -1)) if rows else [initial] * len(each)
    seeds = np.random.default_rng(seed).integers(2**31, size=len(each)).tolist()
    if model.process_noise or type(model).step not in (ODE.step, Map.step):
        return Simulations(
            _simulate(model, t, first, p, inputs, events, before, noise, own)
            for first, p, own in zip(firsts, each, seeds, strict=True)
        )
    series, channels = _experiment(model, t, firsts[0], inputs, events, before)
    values, random = [*map(model.values, each)], np.random.default_rng(seed)
    if not rows:
        steady = cast(
            tuple, model.states if series.data.steady is True else series.data.steady or ()
        )
        known, given = {*model.initial, *model.steady, *steady}, series.data.initial
        drawn = {
            s: np.nan if s in known or s in given else _drawn(model, s, random)
            for s in model.states
        }
        firsts = [[*(drawn | given).values()]] * len(each)
    batch = run_batch(model, channels, series, values, np.array(firsts, float), tolerance)
    found = Simulations()
    for k, (p, states, read, fault) in enumerate(zip(values, *batch, strict=True)):
        if strict:
            _check_run(series.data.t, states, fault, f" of run {k}")
        found.append(_measured(model, channels, series, p, states, read, noise, random))
    return found


def _experiment(
    model: Model,
    t: ArrayLike,
    initial: Any,
    inputs: Mapping[str, ArrayLike] | None,
    events: Sequence[Happening],
    before: Mapping[str, object] | None,
) -> tuple[Series, Channels]:
    given = inputs_at(model, t, inputs)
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
    channels = {} if isinstance(model, PDE) and model.sensors else model.observe
    channels = channels or {state: Observation(state) for state in model.states}
    marks = np.zeros((len(given.t), len(channels)))
    return Series(given, marks, marks), channels


def _simulate(
    model: Model,
    t: ArrayLike,
    initial: Any,
    parameters: Mapping[str, object] | None,
    inputs: Mapping[str, ArrayLike] | None,
    events: Sequence[Happening],
    before: Mapping[str, object] | None,
    noise: Any,
    seed: int,
) -> Simulation:
    p, random = model.values(parameters), np.random.default_rng(seed)
    series, channels = _experiment(model, t, initial, inputs, events, before)
    runs = Runs(model, channels, [series], p)
    free = {state: _drawn(model, state, random) for state in runs.free(0)}
    states, clean, fault = runs(0, p, free, seed)
    _check_run(series.data.t, states, fault)
    return _measured(model, channels, runs.series[0], p, states, clean, noise, random)


def _check_run(t: np.ndarray, states: np.ndarray, fault: str | None, which: str = "") -> None:
    if fault is not None:
        raise InputError(f"At these parameters{which}, {fault}")
    if not np.isfinite(states).all():
        when = t[np.argmin(np.isfinite(states).all(axis=1))]
        raise InputError(
            f"The solution{which} is not finite at t = {when:g}: "
            "it diverges, or the model gives NaN. Check the parameters and the initial state."
        )


def _measured(
    model: Model,
    channels: Channels,
    series: Series,
    p: Parameters,
    states: np.ndarray,
    clean: np.ndarray,
    noise: Any,
    random: np.random.Generator,
) -> Simulation:
    given = series.data
    recorded = {name: given[name] for name in model.inputs}
    if isinstance(model, PDE) and model.sensors:
        read = sensed(model, model.grid, given.t, states, p, recorded)
        columns = noisy_arrays(model.observe, read, noise, random)
    else:
        noise = model.by_entry(noise) if isinstance(noise, Mapping) else noise
        p = p | dict.fromkeys(model.inputs, 1.0)
        noisy = np.where(
            np.isnan(series.y), 0, measured(channels, given.t, clean, p, noise, random)
        )
        columns = model.joined(dict(zip(channels, noisy.T, strict=True)))
    before = given.before or None
    simulation = Simulation(given.t, columns | recorded, events=given.events, before=before)
    if given.steady or model.steady:
        simulation.initial, simulation.steady = given.initial, given.steady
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
