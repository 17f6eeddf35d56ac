"""Run a fitted model at other times, or with other inputs or parameters."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from batchfit.data.data import Data
from batchfit.errors import BatchfitWarning, InputError, listed
from batchfit.events import Dose, Event, Happening, as_events
from batchfit.forward.simulate import Simulation, inputs_at, simulate
from batchfit.hints import Rows
from batchfit.lazy import OnFirstUse
from batchfit.models.functions import model_key
from batchfit.models.model import Model, Parameters
from batchfit.models.pde import PDE
from batchfit.problem.covariances import covariance
from batchfit.problem.events.timeline import features
from batchfit.problem.matching import follows_records, numbered
from batchfit.problem.measurements import input_mode
from batchfit.problem.parameters import ParameterSpace
from batchfit.results.fit_data import FitData
from batchfit.results.onward.forecast import Plan, Spread, built_up, errors_of, spread_of


class Prediction(Simulation):
    """Its errors are worked out when first read. They leave out the measurements' noise."""

    _errors: Any = OnFirstUse()

    @property
    def state_errors(self) -> np.ndarray:
        """The standard errors of `states`."""
        return self._errors[0]

    @property
    def errors(self) -> Rows:
        """The standard errors of each column; NaN where they are unknown."""
        return self._errors[1]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_errors": self._errors}


class Wishes(NamedTuple):
    """The arguments of `Result.predict`."""

    t: ArrayLike
    inputs: Mapping[str, ArrayLike] | None = None
    initial: ArrayLike | Mapping[str, float] | None = None
    experiment: int | str | None = None
    events: Sequence[Happening] | None = None
    parameters: Mapping[str, object] | None = None


def predict(result: FitData, wishes: Wishes) -> Prediction:
    plan = plan_of(result, wishes)
    options: dict[str, Any] = {"inputs": plan.inputs, "events": plan.events, "noise": 0}
    run = simulate(plan.model, plan.times, initial=plan.state, parameters=plan.values, **options)
    prediction = Prediction(run.t[plan.wanted], {n: run[n][plan.wanted] for n in run.columns})
    prediction.states = run.states[plan.wanted]

    def errors() -> tuple[np.ndarray, Rows]:
        if (found := carried(result, wishes)) is None:
            names = (name for name in run.columns if name not in plan.inputs)
            return np.nan * prediction.states, {name: np.nan * prediction[name] for name in names}
        return errors_of(found[0], found[1], process_covariance(result, plan.values))

    prediction._errors = errors
    return prediction


def process_covariance(result: FitData, values: Parameters) -> np.ndarray:
    """Of the white model error that the fit allowed, per unit of time or per iteration."""
    model, objective = cast(Model, result.model), result.objective
    if "model" in (given := getattr(objective, "covariances", None) or {}):
        return covariance("", given["model"], model.states)
    if result.model_error is not None and result.model_error.variance is not None:
        return np.diag(result.model_error.variance)
    p, named = model.values(values), model.process_noise
    each = (named.get(state, 0.0) for state in model.states)
    return np.diag([float(p[v] if isinstance(v, str) else v) ** 2 for v in each])


def carried(
    result: FitData, wishes: Wishes, bends: bool = False
) -> tuple[Plan, Spread, np.ndarray] | None:
    """The run from the anchor that comes before the wanted times, and its `spread_of`. None if
    the result has no such anchor."""
    model, found, listing = (
        cast(Model, result.model),
        result.uncertainty,
        isinstance(result.t, list),
    )
    experiments = result.data if listing else [result.data]
    if not found.anchors or (model.delays and result.free_states):  # an estimated history
        return None
    own = found.anchors[number := experiment_number(experiments, wishes.experiment)]
    k = max(np.searchsorted(own.t, np.min(np.asarray(wishes.t)), side="right") - 1, 0)
    k = 0 if wishes.initial is not None or result.check.get("stretches") == 1 else k
    origin, matrix = (own.t[k], own.states[k]), own.covariance(k)
    if wishes.parameters and wishes.initial is None:  # they hold from where the prediction begins
        start = np.array([plan_of(result, wishes).model.t0])
        at, until = np.flatnonzero(own.t == start), Wishes(start, experiment=number)
        if not (
            there := (own.states[at[0]], own.covariance(at[0]))
            if len(at)
            else joint_at(result, until)
        ):
            return None
        origin, matrix = (start[0], there[0]), there[1]
    plan, space = plan_of(result, wishes, origin), ParameterSpace(model, len(experiments))
    if not np.isfinite(matrix).all():
        return None
    size, fixed = len(model.states), np.zeros(len(matrix), bool)
    if wishes.initial is not None:
        given = wishes.initial if isinstance(wishes.initial, Mapping) else model.states
        fixed[:size] = [state in given for state in model.states]
    for name in space.slices.keys() & (wishes.parameters or {}).keys():
        fixed[size:][space.slices[name]] = True

    def named(numbers: np.ndarray) -> Parameters:
        return of_experiment(model, space.named(numbers, True), number) | dict(
            wishes.parameters or {}
        )

    return plan, *spread_of(
        plan, np.where(fixed | fixed[:, None], 0, matrix), found.values, named, bends
    )


def joint_at(
    result: FitData, wishes: Wishes, bend: float = 0.0
) -> tuple[np.ndarray, np.ndarray] | None:
    """At one time: the state, and its covariance with the parameters. The second order of the
    forecast counts `bend` times."""
    if (found := carried(result, wishes, bool(bend))) is None:
        return None
    (plan, spread, second), size = found, len(result.state_names)
    root = np.hstack([spread.states[:, 0], spread.parameters])
    matrix = root.T @ root
    matrix[:size, :size] += bend * second[:, 0].T @ second[:, 0] / max(len(second), 1)
    if (noise := process_covariance(result, plan.values)).any():
        matrix[:size, :size] += built_up(plan, noise)[1][0]
    return spread.middle[0], matrix


def of_experiment(model: Model, parameters: Parameters, number: int) -> Parameters:
    return {n: v if model.unknowns[n].shared else v[number] for n, v in parameters.items()}


def plan_of(
    result: FitData, wishes: Wishes, origin: tuple[float, np.ndarray] | None = None
) -> Plan:
    """From an `origin`, a time and a state; by default the last that the fit has before then."""
    t, inputs, initial, experiment, events, parameters = wishes
    if result.model is None:
        raise InputError(
            "This result was loaded without its model, so it cannot predict. Set result.model "
            "to the model, or call bf.simulate(model, t, parameters=result.parameters)."
        )
    _warn_if_edited(result)
    model, listing = result.model.without_process_noise(), isinstance(result.t, list)
    number = experiment_number(result.data if listing else [result.data], experiment)
    data = result.data[number] if listing else result.data
    values = of_experiment(model, result.parameters, number) if listing else result.parameters
    values = data.constants | values | dict(parameters or {})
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
    within = bool(parameters) and given.t[0] < times[-1]  # another past, and not only a future
    last = 0 if whole or within else np.searchsorted(times, given.t[0], side="right") - 1
    start, first = origin or (times[max(last, 0)], states[last])
    state: np.ndarray | None = np.array(first)
    if isinstance(initial, Mapping):
        model.check_states("initial", initial)
        own_first = dict(zip(model.states, first if origin else states[0], strict=True)) | dict(
            initial
        )
        start, state = given.t[0], np.array([*own_first.values()], float)
    elif initial is not None:
        start, state = given.t[0], np.ravel(initial)
    elif getattr(model, "history", None) is not None:
        state = None
    elif parameters and start == times[0]:  # a first state that they decide follows them
        state = _declared(model, data, model.values(values), np.array(first))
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
    return Plan(model, times, np.isin(np.sort(times), given.t), state, values, series, happenings)


def _declared(model: Model, data: Data, p: Parameters, first: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        for k, state in enumerate(model.states):
            if state in model.initial and state not in data.initial:
                first[k] = model.initial_value(state, p)
    return first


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


def experiment_number(experiments: list[Data], experiment: Any) -> int:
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
