"""The answer of a field's 4D-Var, as `denoise` gives it."""

from dataclasses import replace

import jax
import numpy as np

from batchfit.hints import Json
from batchfit.results.denoise import Denoised, WeightTrial
from batchfit.results.onward.deviations import Deviation
from batchfit.search.field_4dvar.answer import FieldAnswer, Picture
from batchfit.search.field_4dvar.drawn import drawn_changes
from batchfit.search.field_4dvar.posterior import DRAWS
from batchfit.search.field_4dvar.solve import afterwards, errors_of
from batchfit.solvers.status import TIME_LIMIT
from batchfit.tasks.fields.channels import (
    Channels,
    coefficient_errors,
    notes_of,
    states_of,
    verdict_of,
)


def as_denoised(answer: FieldAnswer) -> Denoised:
    record, space, errors = answer.record, answer.space, errors_of(answer)
    model, (experiment,) = record.model, record.experiments

    def as_field(picture: Picture) -> np.ndarray:
        return model.unflatten(states_of(record, picture, 0)[experiment.rows])

    theta, variances = space.to_natural(answer.theta), np.diag(answer.covariance)
    sd = np.sqrt(np.where((variances > 0) & (errors is not None), variances, np.nan))
    values = space.named(theta) | dict(answer.found.coefficients)
    stated = space.named(sd * np.where(space.log, theta, space.scale))
    stated |= coefficient_errors(answer, errors)
    state_errors: object = as_field(errors) if isinstance(errors, Picture) else None
    if callable(errors):
        state_errors = lambda: as_field(errors())  # noqa: E731
    names, spent = [column.name for column in record.every], answer.freedom / answer.count
    changes = afterwards(answer, lambda: drawn_changes(answer, DRAWS))

    def deviations(row: int) -> list[Deviation]:
        moves, pictures = changes() if answer.posteriors else (np.zeros(0), [])
        slope, share = np.where(space.log, theta, space.scale), max(len(pictures), 1) ** -0.5
        each = (
            Deviation(as_field(own)[row], space.named(slope * move) | dict(own.coefficients))
            for move, own in zip(moves, pictures, strict=True)
        )
        return jax.tree.map(lambda own: share * own, [*each])

    return Denoised(
        t=experiment.data.t,
        states=as_field(answer.found),
        state_errors=state_errors,  # type: ignore[arg-type]
        parameters={name: values[name] for name in model.unknowns},
        errors={name: stated[name] for name in model.unknowns},
        noise=dict(zip(names, answer.noise, strict=True)),
        correlation=answer.correlation,
        offsets=dict(zip(names, answer.offsets, strict=False)),
        weight=answer.weight,
        learnt=bool(np.isfinite(answer.weight)),
        trials=[WeightTrial(answer.weight, 1 - spent, spent, 1 + spent)],
        status=TIME_LIMIT if errors is None else answer.status,
        iterations=answer.iterations,
        scheme="etdrk4",
        substeps=answer.resolution.substeps,
        backend=answer.backend,
        doubts=_doubts(answer) * (errors is not None),
        verdict=verdict_of(answer),
        check=answer.check,
        hidden=False,
        splice_rounds=None,
        name=experiment.data.name,
        state_names=model.fields,
        lengths=model.grid.length,
        waves=answer.waves,
        points=answer.resolution.points,
        notes=notes_of(answer),
        coordinates=experiment.coordinates,
        **_measurements(answer),
    )._knowing(deviations)


def _doubts(answer: FieldAnswer) -> tuple[str, ...]:
    if np.isfinite(answer.weight):
        text = "no solution fits them, so the estimate and its errors allow it a model error"
        return (text + ", which may bias the coefficients beyond theirs" * bool(len(answer.theta)),)
    return ("its best solution leaves a misfit that is no noise",) * bool(answer.bad.any())


def _measurements(answer: FieldAnswer) -> Json:
    """The result's data and their fit: shaped like the states, or else by channel."""
    record, model = answer.record, answer.record.model
    arrays: dict[str, list] = {
        "measured": [own.y for own in record.every],
        "fitted": answer.found.readings,
    }
    if model.observe:
        channels = Channels(record)
        tables = {name: channels.natural(own, 0) for name, own in arrays.items()}
        return {"channels": channels.names, "sensors": channels.sensors(0), **tables}
    fields = {}
    for name, own in arrays.items():
        columns = [c._replace(y=np.asarray(y)) for c, y in zip(record.every, own, strict=True)]
        planes = replace(record, every=columns).pixels()[record.experiments[0].rows]
        fields[name] = model.unflatten(planes.reshape(len(planes), -1))
    return {"channels": model.fields, **fields}
