"""The experiments that `identify` studies, from planned times, from data or from a fit."""

from collections.abc import Mapping, Sequence

import numpy as np

from batchfit.analysis.observability.tangent import Record
from batchfit.data.data import Data
from batchfit.data.labelled import is_labelled
from batchfit.errors import InputError, listed
from batchfit.formats.frames import is_frame
from batchfit.forward.with_events import Forward
from batchfit.models.map import Map
from batchfit.models.model import Model, Observation, Parameters
from batchfit.models.ode import ODE
from batchfit.models.timing import breakpoints_of, timing_of
from batchfit.problem.events.timeline import features
from batchfit.problem.grid import knots
from batchfit.problem.measurements import Series, find_channels, input_ends, to_series
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.records import refuse
from batchfit.problem.serial import is_serial
from batchfit.results.fit import Result
from batchfit.tasks.identify.weighing import fitted_sd
from batchfit.tasks.options import experiments_of


def check_kind(model: object, verb: str) -> None:
    if not isinstance(model, ODE | Map):
        raise InputError(f"{verb} needs an ODE or a Map, but got {type(model).__name__}.")
    named = ["an Observation's correlation"] * is_serial(model.observe)
    refuse(verb, named + ["process_noise"] * bool(model.process_noise))


def channels_named(
    model: Model, observe: object, option: str = "observe"
) -> dict[str, Observation]:
    """The measurements that `observe` names: by default the model's own, else every state."""
    if observe is None:
        return dict(model.observe) or {state: Observation(state) for state in model.states}
    if isinstance(observe, Mapping):
        wanted = {
            c: o if isinstance(o, Observation) else Observation(o) for c, o in observe.items()
        }
        channels = model.observing(wanted).observe
    else:
        offered = {state: Observation(state) for state in model.states} | model.observe
        names = names_in(observe)
        for name in names:
            if name not in offered:
                raise InputError(
                    f'{option} names "{name}", which is neither a state nor a measurement of the '
                    f"model. Choose from: {listed(offered)}."
                )
        channels = {name: offered[name] for name in names}
    if not channels:
        raise InputError(f"{option} is empty. Name at least one of: {listed(model.states)}.")
    return channels


def names_in(given: object) -> list[str]:
    """One name or several, as a list."""
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        return [str(given)]
    return sorted(given) if isinstance(given, set | frozenset) else [str(name) for name in given]


def planned(model: Model, t: object, observe: object) -> tuple[Model, list[Data]]:
    """The model with its measurements named, and experiments whose values only mark their times."""
    first = t[0] if isinstance(t, list | tuple) and t else t
    if (
        isinstance(first, Data)
        or is_frame(first)
        or (is_labelled(first) and getattr(first, "ndim", 2) > 1)
    ):
        return measuring(model, t, observe)
    try:
        times = np.array(t, dtype=float)
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.ndim != 1 or not times.size or not (times > -np.inf).all():
        raise InputError(
            f"t must be the finite times of the measurements, such as np.linspace(0, 10, 50), but "
            f"is {t!r}."
        )
    if model.inputs:
        raise InputError(
            f"The model reads the inputs {listed(model.inputs)}, which times alone do not give. "
            "Pass a Data with those columns as t."
        )
    channels = channels_named(model, observe)
    counted = times > (times.min() if model.t0 is None else model.t0)
    marks = {
        n: np.where(counted | (not seen.increments), 1.0, np.nan) for n, seen in channels.items()
    }
    return model.observing(channels), [Data(times, marks, name="the plan")]


def measuring(model: Model, data: object, observe: object) -> tuple[Model, list[Data]]:
    """The model with the measurements that it has in these data."""
    experiments = experiments_of(model, data)[0]
    if observe is not None:
        model = model.observing(channels_named(model, observe))
    return model.observing(find_channels(model, experiments)), experiments


def fitted(model: Model, result: Result) -> tuple[list[Parameters], list[np.ndarray]]:
    """Each experiment's parameters and states in a fit."""
    if not all(hasattr(result, part) for part in ("parameters", "states", "state_names", "data")):
        raise InputError(
            f"result must be what `fit` returns, but is {type(result).__name__}. For an experiment "
            "that is only planned, give its times or its Data as t=."
        )
    if result.data is None:
        raise InputError("This result no longer holds its data. Fit again, and identify that.")
    if tuple(result.state_names) != model.states:
        raise InputError(
            f"The result has the states {listed(result.state_names)}, but the model has "
            f"{listed(model.states)}. Give the model that was fitted."
        )
    model.check_parameters("The result", result.parameters)
    if isinstance(result.data, Data):
        return [dict(result.parameters)], [np.asarray(result.states)]
    own = {name for name, declared in model.unknowns.items() if not declared.shared}
    parameters = [
        {name: value[k] if name in own else value for name, value in result.parameters.items()}
        for k in range(len(result.data))
    ]
    return parameters, [np.asarray(states) for states in result.states]


def build(
    model: Model,
    experiments: Sequence[Data],
    fix: Sequence[str],
    result: Result | None,
    extra: Mapping[str, Observation],
) -> tuple[list[Record], Forward | None]:
    """A record for each experiment, with its own constants and initial values; and their events.

    The `extra` channels are not measured.
    """
    fit = None if result is None else fitted(model, result)
    names = [data.name or "" for data in experiments]
    if len(names) > 1 and len({*names, ""}) <= len(names):
        names = [f"experiment {k + 1}" for k in range(len(names))]
    ParameterSpace(model, len(experiments)).constants(experiments)  # checks them
    every, channels = [], model.observe | dict(extra)
    for k, data in enumerate(experiments):
        series = to_series(model, model.observe, data)
        if result is not None and result.censored is not None:
            series = series._replace(sd=fitted_sd(model, result, k, series))
        room = {"pad_width": ((0, 0), (0, len(extra))), "constant_values": np.nan}
        every.append(Series(data, *(np.pad(a, **room) for a in (series.y, series.sd))))  # type: ignore[call-overload]
    forward = None
    if features(model, channels, experiments):
        forward = Forward(model, channels, every, model.values(), model.unknowns)
    found = []
    for k, series in enumerate(forward.series if forward else every):
        data = series.data
        values = model.values(data.constants | (fit[0][k] if fit else {}))
        own = (forward.model if forward else model).with_parameters({n: values[n] for n in fix})
        own.initial = own.initial | data.initial
        if forward:
            own.initial |= dict.fromkeys(np.array(model.states)[series.line.steady].tolist(), 0.0)
        t, rows = _times(own, series, values)
        seen = ~np.isnan(series.y)
        counts, weights = np.zeros((2, len(t), seen.shape[1]))
        np.add.at(counts, rows, seen)
        np.add.at(weights, rows, np.where(seen, 1 / series.sd**2, 0.0))
        states = np.full((len(t), len(own.states)), np.nan)
        if fit and result and forward:
            states[0] = np.resize(result.uncertainty.curves[k].states[0], len(own.states))
        elif fit:
            states[rows] = fit[1][k]
        inputs, name = input_ends(model, data, t), names[k] if len(names) > 1 else ""
        first, path = states[0 if forward else rows[0]], states if fit else None
        found.append(Record(own, values, t, rows, first, counts, weights, inputs, path, name, k))
    return found, forward


def _times(model: Model, series: Series, values: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Those of a record, and the place of each row among them."""
    t = knots(model, series)
    if series.timeline:
        t = t[t >= series.line.opening]
    elif not model.discrete and (timing := timing_of(model, values)).has():
        (marks,) = breakpoints_of(model, timing, {}, t[None, [0, -1]], p=values)
        t = np.union1d(t, marks.cuts(t))
    rows = np.searchsorted(t, series.t)
    if isinstance(model, Map):  # a time for every iteration, measured or not
        reached = np.append(0, np.cumsum(model.iterations(t, series.data.label)))
        t, rows = np.interp(np.arange(reached[-1] + 1), reached, t), reached[rows]
    return t, rows
