"""A field that is one solution of its model needs no weight: its exact fit is the denoising."""

from typing import cast

import numpy as np

from batchfit.analysis.judging import verdict_on
from batchfit.analysis.uncertainty import estimate_uncertainty
from batchfit.data.data import Data
from batchfit.likelihoods.gaussian import Gaussian
from batchfit.links.runge_kutta_grid import OFFSET, channel_groups, group_names
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.objectives.consistency import RKConsistency
from batchfit.problem.problem import Answer
from batchfit.results.denoise import Denoised, WeightTrial
from batchfit.search.fields.answer import exact_answer, read_field
from batchfit.search.fields.exact import FieldOptions
from batchfit.search.starts import SolveOptions
from batchfit.solvers.status import NAMES


def exactly(
    model: Model, data: Data, objective: RKConsistency, options: SolveOptions
) -> Denoised | None:
    offset, pair = bool(objective.offset), len(np.unique(data.t)) < 3
    field_options = FieldOptions(
        objective, Gaussian(objective.loss), objective.correlation, offset, True, pair
    )
    answer = exact_answer(read_field(model, [data], offset), field_options, options)
    return None if answer is None else _result(answer, data)


def _result(answer: Answer, data: Data) -> Denoised:
    layout, row = answer.problem.layout, answer.row
    model, grid, errors = (
        cast(PDE, layout.model),
        layout.grids[0],
        estimate_uncertainty(answer, False),
    )
    parameters = layout.space.named(errors.values)
    offsets = parameters.pop(OFFSET, None)
    names, leaders = group_names(layout), np.unique(channel_groups(layout), return_index=True)[1]
    noise = row["noise"] / np.mean(layout.cases["noise"].weight[0], axis=(0, 1))
    measured, fitted = layout.series[0][0].y, row["fitted"][grid.rows[0]]
    measured, fitted = (
        np.where(layout.log, np.exp(np.where(layout.log, y, 0)), y) for y in (measured, fitted)
    )
    direct = tuple(seen.what for seen in layout.channels.values()) == model.states
    spent, verdict = float(row["freedom"] / np.isfinite(grid.y).sum()), verdict_on(answer)
    return Denoised(
        t=data.t,
        states=model.unflatten(errors.bands[0].states),
        state_errors=model.unflatten(errors.bands[0].state_errors),
        parameters=parameters,
        errors={name: errors.errors[name] for name in parameters},
        noise=dict(zip(names, noise[leaders].tolist(), strict=True)),
        correlation=float(row["correlation"]),
        offsets={} if offsets is None else dict(zip(names, offsets.tolist(), strict=True)),
        weight=np.inf,
        trials=[WeightTrial(np.inf, 1 - spent, spent, 1 + spent)],
        status=NAMES[row["status"]],
        iterations=int(row["iterations"]),
        scheme="etdrk4",
        substeps=int(row["substeps"]),
        backend="matrix-free" if row["wide"] else "blocked",
        doubts=("its best solution leaves a misfit that is no noise",) * bool(np.any(answer.bad)),
        verdict=verdict,
        check=answer.check,
        hidden=False,
        splice_rounds=None,
        name=data.name,
        state_names=model.fields,
        channels=model.fields if direct else tuple(layout.channels),
        measured=model.unflatten(measured) if direct else measured,
        fitted=model.unflatten(fitted) if direct else fitted,
        lengths=model.grid.length,
        waves=int(row["waves"]),
        points=tuple(row["points"].tolist()),
        notes=(*data.notes, *answer.problem.links.notes(0, row)[1:]),
        coordinates=data.coordinates,
    )
