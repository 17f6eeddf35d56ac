"""Run a fitted model at other times, or with other inputs."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from batchfit.data.data import Data
from batchfit.errors import BatchfitWarning, InputError, listed
from batchfit.events import Dose, Event, Happening, as_events
from batchfit.forward.simulate import Simulation, inputs_at, simulate
from batchfit.models.functions import model_key
from batchfit.models.model import Model, Parameters
from batchfit.models.pde import PDE
from batchfit.problem.events.timeline import features
from batchfit.problem.matching import follows_records, numbered
from batchfit.problem.measurements import input_mode
from batchfit.results.fit_data import FitData


def predict(
    result: FitData,
    t: ArrayLike,
    inputs: Mapping[str, ArrayLike] | None,
    initial: ArrayLike | Mapping[str, float] | None,
    experiment: int | str | None,
    events: Sequence[Happening] | None = None,
) -> Simulation:
    if result.model is None:
        raise InputError(
            "This result was loaded without its model, so it cannot predict. Set result.model "
            "to the model, or call bf.simulate(model, t, parameters=result.parameters)."
        )
    _warn_if_edited(result)
    model, listing = copy.copy(result.model), isinstance(result.t, list)
    number = _number(result.data if listing else [result.data], experiment)
    data = result.data[number] if listing else result.data
    values = data.constants | {
        name: value[number] if listing and not model.unknowns[name].shared else value
        for name, value in result.parameters.items()
    }
    given = inputs_at(model, t, inputs)
    times, states = (own[number] if listing else own for own in (result.t, result.states))
    if not isinstance(model, PDE) or initial is not None or given.t[0] < times[0]:
        times, states, *_ = result.uncertainty.curves[number]  # which are dear for a field
    if events is not None:
        every = result.data if listing else [data]
        records = any(follows_records(one.events) for one in every)
        own = [
            replace(e, recorded=True) if records and isinstance(e, Dose) else e
            for e in as_events(events)
        ]
        data = data.replace(events=numbered(model, own))
    eventful = bool(features(model, model.observe, [data, given]))
    whole = model.delays or eventful  # so that every event is passed, and each count begins aright
    last = 0 if whole else np.searchsorted(times, given.t[0], side="right") - 1
    state: ArrayLike | Mapping[str, float] | None
    start, state = times[max(last, 0)], dict(zip(model.states, states[last], strict=True))
    if initial is not None:
        start = given.t[0]
        fitted = dict(zip(model.states, states[0], strict=True))
        state = fitted | dict(initial) if isinstance(initial, Mapping) else initial
    elif getattr(model, "history", None) is not None:
        state = None
    if given.t[0] < start:
        raise InputError(
            f"The fit begins at t = {start:g}, so it cannot predict {given.t[0]:g}. Give later "
            "times, or the state to begin from, as initial=."
        )

    # The run passes through every recorded time, where an input may change.
    recorded = [name for name in model.inputs if name not in given.columns]
    if recorded and given.t[-1] > data.t[-1]:
        raise InputError(
            f"The record of {listed(recorded)} ends at t = {data.t[-1]:g}, before {given.t[-1]:g}. "
            f'Give a value for each time, as in inputs={{"{recorded[0]}": values}}.'
        )
    end = given.t[-1] if recorded else given.t[0]
    between = np.append(start, data.t[(data.t > start) & (data.t < end)] if model.inputs else [])
    times = np.concatenate([given.t, np.setdiff1d(between, given.t) if model.inputs else []])
    model.t0, model.inputs = start, {name: input_mode(model, data, name) for name in model.inputs}
    series = {name: _input(model, name, times, data, given) for name in model.inputs}
    happenings = _from(start, [*model.events, *data.events], model.values(values))
    model.events, model.steady = (), ()
    if len(times) > len(given.t) and any(seen.increments for seen in model.observe.values()):
        raise InputError(
            "A prediction of counts per interval needs the inputs at its own times, from the "
            f'start on. Give them, as in inputs={{"{next(iter(model.inputs))}": values}}.'
        )
    options: dict[str, Any] = {"inputs": series, "events": happenings, "noise": 0}
    run = simulate(model, times, initial=state, parameters=values, **options)
    wanted = np.isin(run.t, given.t)
    prediction = Simulation(given.t, {name: run[name][wanted] for name in run.columns})
    prediction.states = run.states[wanted]
    return prediction


def _warn_if_edited(result: FitData) -> None:
    if (fitted := result._fitted_model) is None or fitted.model is not result.model:
        return
    if model_key(fitted.model, fitted.actions).parts != fitted.key:
        warnings.warn(
            "The model's functions, or something that they read, changed after the fit. This "
            "prediction uses them as they are now, with the parameters that were fitted before.",
            BatchfitWarning,
            stacklevel=4,
        )


def _from(start: float, events: Sequence[Happening], p: Parameters) -> list[Happening]:
    """Without those that are given before the start."""
    if any(isinstance(event, Event) and event.action is None for event in events):
        raise InputError(
            "This result was loaded without the functions of its data's events. Give them again, "
            "as in predict(t, events=data.events)."
        )

    def later(times: Sequence) -> list:
        return [t for t in times if (p[t] if isinstance(t, str) else t) >= start]

    return [e if e.at is None else replace(e, at=later(e.at)) for e in events]


def _input(model: Model, name: str, times: np.ndarray, data: Data, given: Data) -> np.ndarray:
    """At `times`, which begin with those of `given`."""

    def sampled(source: Data, at: np.ndarray) -> np.ndarray:
        present = np.isfinite(source[name])
        t, u = source.t[present], source[name][present]
        if model.inputs[name] == "linear":
            return np.interp(at, t, u)
        return u[np.maximum(np.searchsorted(t, at, side="right") - 1, 0)]

    if name not in given.columns:
        return sampled(data, times)
    others = times[len(given.t) :]
    rest = np.where(others < given.t[0], sampled(data, others), sampled(given, others))
    return np.concatenate([given[name], rest])


def _number(experiments: list[Data], experiment: Any) -> int:
    names = [data.name for data in experiments]
    if experiment is None and len(names) == 1:
        return 0
    if isinstance(experiment, str) and experiment in names:
        return names.index(experiment)
    if hasattr(experiment, "__index__") and 0 <= experiment < len(names):
        return int(experiment)
    named = f", or one of the names {listed(filter(None, names))}" * any(names)
    raise InputError(
        f"experiment must be a number from 0 to {len(names) - 1}{named}, but is {experiment!r}."
    )
