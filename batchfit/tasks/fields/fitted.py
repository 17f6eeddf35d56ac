"""The answer of a field's 4D-Var, as `fit` gives it."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from batchfit.analysis.describing import Column
from batchfit.analysis.uncertainty import Band, Uncertainty, parameter_covariance, parameter_fields
from batchfit.data.data import Data
from batchfit.hints import Json
from batchfit.linalg.square_root import Covariance
from batchfit.models.functions import model_key
from batchfit.problem.fields.record import Experiment
from batchfit.problem.problem import Objective
from batchfit.results.findings import Findings
from batchfit.results.fit import Result
from batchfit.results.fit_data import FittedModel, Optimum, Start
from batchfit.search.field_4dvar.answer import FieldAnswer, Picture
from batchfit.search.field_4dvar.solve import errors_of
from batchfit.tasks.fields.channels import (
    Channels,
    coefficient_errors,
    notes_of,
    states_of,
    verdict_of,
)


def as_result(answer: FieldAnswer, found: Findings, listing: bool, objective: Objective) -> Result:
    """The errors of a large field's states are worked out when they are first read."""
    record, model, channels = answer.record, answer.record.model, Channels(answer.record)
    experiments = [*enumerate(record.experiments)]
    kept = np.array(
        [
            bool(model.observe) or any(name in own.data.values for _, own in experiments)
            for name in channels.names
        ]
    )
    names = [name for name, wanted in zip(channels.names, kept, strict=True) if wanted]

    def each(make: Callable[[int, Experiment], object]) -> Any:
        made = [make(*one) for one in experiments]
        return made if listing else made[0]

    def by_channel(arrays: list) -> Any:
        return each(lambda k, _: dict(zip(names, channels.natural(arrays, k).T[kept], strict=True)))

    uniform = answer.space.named(answer.space.to_natural(answer.theta), listing)
    values, sse = uniform | dict(answer.found.coefficients), answer.sse
    result = Result(
        parameters={name: values[name] for name in model.unknowns},
        sse=sse,
        cost=sse,
        status=answer.status,
        t=each(lambda _, own: own.data.t.copy()),
        states=each(lambda k, own: states_of(record, answer.found, k)[own.rows]),
        state_names=model.states,
        members=[Start(sse, answer.status, answer.iterations, uniform)],
        reached_best=1,
        measured=by_channel([own.y for own in record.every]),
        fitted=by_channel(answer.found.readings),
        log_channels=tuple(np.array(channels.names)[channels.logged].tolist()),
        optima=[Optimum(sse, sse, 1, uniform)] * (answer.status == "converged"),
        estimate=_uncertainty(answer, channels, kept, listing),
        notes=notes_of(answer),
        model=model,
        data=each(lambda _, own: _on_its_grid(own)),
        verdict=verdict_of(answer),
        objective=objective,
        check=answer.check | {"sse": sse, "waves": answer.waves},
        **_likelihood(answer, channels, names),
        route=found.route,
        doses=[[] for _ in experiments],
        sensors=[channels.sensors(k) for k, _ in experiments if model.sensors],
    )
    result._fitted_model = FittedModel(model, (), model_key(model).parts)
    return result


def _on_its_grid(own: Experiment) -> Data:
    data = copy.copy(own.data)
    data.coordinates = own.coordinates
    return data


def _likelihood(answer: FieldAnswer, channels: Channels, names: list[str]) -> Json:
    """Each noise level that is not stated counts as an unknown."""
    record, observe = answer.record, answer.record.model.observe
    logged = (own for own in record.every if own.channels and observe[own.channels[0]].logged)
    value = answer.log_likelihood - sum(np.nansum(own.y) for own in logged)
    unknowns = answer.freedom + sum(own.sd is None for own in record.columns)
    levels = np.ma.masked_invalid(answer.noise).reshape(-1, len(channels.groups)).mean(axis=0)
    each = zip(channels.groups, np.ma.filled(levels, np.nan).tolist(), strict=True)
    noise = {name: level for group, level in each for name in group}
    columns = {name: Column(observe[name].base) for name in names if name in observe}
    return {
        "log_likelihood": value,
        "aic": 2 * unknowns - 2 * value,
        "bic": float(np.log(answer.count) * unknowns - 2 * value),
        "noise": {name: noise[name] / columns.get(name, Column()).base for name in names},
        "columns": columns,
    }


def _uncertainty(
    answer: FieldAnswer, channels: Channels, kept: np.ndarray, listing: bool
) -> Uncertainty:
    record, space, errors = answer.record, answer.space, errors_of(answer)
    values = space.to_natural(answer.theta)
    unit = Covariance(answer.covariance, np.zeros(len(values)), np.zeros(0))
    matrix, undetermined = parameter_covariance(space, values, unit, 1.0)
    labels = space.labels([own.data.name for own in record.experiments])
    fields = parameter_fields(space, labels, values, matrix, undetermined, listing)
    stated = fields.pop("errors") | coefficient_errors(answer, errors)

    @functools.cache
    def curves() -> list[Band]:
        pictures, found = (answer.found, errors() if callable(errors) else errors), []
        for k, own in enumerate(record.experiments):
            states, fitted = zip(
                *(_flat(p, answer.found, channels, k) for p in pictures), strict=True
            )
            arrays = own.t, *states, *(table[:, kept] for table in fitted)
            found.append(Band(*(array[: own.rows.stop] for array in arrays)))
        return found

    def bands() -> list[Band]:
        each = zip(curves(), record.experiments, strict=True)
        return [Band(*(array[own.rows] for array in curve)) for curve, own in each]

    return Uncertainty(
        errors={name: stated[name] for name in record.model.unknowns},
        **fields,
        noise=float(np.nanmean(answer.noise)),
        degrees=max(answer.count - answer.freedom, 1.0),
        notes=[],
        bands=bands,  # type: ignore[arg-type]
        curves=curves,  # type: ignore[arg-type]
    )


def _flat(
    picture: Picture | None, found: Picture, channels: Channels, experiment: int
) -> tuple[np.ndarray, np.ndarray]:
    """Its states and its channels, or NaN in the shapes of those that are `found`."""
    own, factor = (found, np.nan) if picture is None else (picture, 1.0)
    states = states_of(channels.record, own, experiment)
    return factor * states, factor * channels.table(own.readings, experiment)
