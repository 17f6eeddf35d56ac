"""Offer a field's record to the exact fit, and put what it finds as an answer."""

import os
from dataclasses import replace
from typing import cast

import numpy as np

from batchfit.data.data import Data
from batchfit.linalg.backend import VECTOR_COPIES
from batchfit.linalg.memory import check_memory
from batchfit.linalg.square_root import Covariance
from batchfit.linalg.threads import single_blas_thread
from batchfit.links.runge_kutta_grid import with_offsets
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.problem.check import Check, checked_status
from batchfit.problem.problem import Answer
from batchfit.problem.records import Records, read_records
from batchfit.problem.switches import warn_of_switches
from batchfit.search.fields.errors import standard_errors
from batchfit.search.fields.exact import ExactFit, FieldOptions
from batchfit.search.fields.sizing import StepTrial
from batchfit.search.starts import SolveOptions


def read_field(model: Model, record: list[Data], offset: bool = False) -> Records:
    times, size = sum(len(data.t) for data in record), cast(PDE, model).size
    check_memory(
        VECTOR_COPIES * 8 * times * size, f"A field of {times:,} times and {size:,} states"
    )
    records = read_records(model, [record], plain="The fit of a field's waves")
    return with_offsets(records) if offset else records


def exact_answer(
    records: Records, field_options: FieldOptions, options: SolveOptions
) -> Answer | None:
    """None if the record is no single solution of the model, or not one that this can find."""
    with single_blas_thread():
        search = ExactFit(
            records, field_options, options, os.environ.get("BATCHFIT_BACKEND") == "matrix-free"
        )
        found = search.run()
        if search.crowded and not (found and not search.bad().any()):
            search = ExactFit(records, field_options, options, wide=True)
            found = search.run()
        if not found:
            return None
        warn_of_switches(records, "A fit of this kind of model")
        return _answer(search)


def _answer(search: ExactFit) -> Answer:
    fit, model = search.descent, search.model
    errors = standard_errors(fit)
    fit.freedom = errors.freedom
    states, fitted = np.split(fit.readings(), [model.size], axis=1)
    sse, check = float(np.nansum((fit.y - fitted[:, None]) ** 2)), _check(search)
    row = {
        "x": fit.x.reshape(1, -1),
        "theta": fit.theta,
        "states": states,
        "fitted": fitted,
        "sse": sse,
        "cost": fit.misfit() * np.mean(fit.sd**2),
        "status": checked_status(np.asarray(fit.status), check),
        "iterations": fit.iterations,
        "noise": fit.noise(),
        "correlation": fit.correlation,
        "waves": len(fit.x) * fit.used,
        "wide": fit.links.wide,
        "points": search.reference.points(model),
        "substeps": search.reference.substeps,
        "freedom": errors.freedom,
    }
    waves = f"The first state has {fit.used} waves, under a prior on their spectrum from the data."
    starts = f"It tried {search.screened} draws of the parameters." if search.screened else ""
    notes = f"{waves} {starts}".strip(), *search.notes
    if fit.links.wide and len(fit.theta):
        notes += (
            "With so many waves the prior is fixed from the first snapshot. That can bias a "
            "coefficient by several standard errors, above all one that damps short waves.",
        )
    links = replace(fit.links, points=search.reference.points(model), remarks=notes)
    rows = {name: np.asarray(value)[None] for name, value in row.items()}
    covariance = Covariance(errors.covariance, np.zeros(len(fit.theta)), errors.spread**2)
    check["sse"] = sse
    return Answer(replace(fit.problem, links=links), 0, rows, 0, check, covariance, search.bad())


def _check(search: ExactFit) -> Check:
    coarse, fine = (r.describe(search.model) for r in (search.coarse, search.reference))
    text = f"The answer on {fine} is the same as on {coarse}."
    if not search.agrees:
        text = (
            f"A finer simulation does not confirm the fit: it still moves between {coarse} and "
            f"{fine}, and no finer one is affordable. The field may have a jump, or the model too "
            "little damping."
        )
    elif not search.ladder.movable:
        text += " No finer grid was tried, since the model's function is tied to its own."
    return {"agrees": search.agrees, "stretches": 1, "text": text, "waves": search.descent.used}


def checked_steps(answer: Answer) -> Answer:
    """A field's answer that has a node at every snapshot, with the check of its grid."""
    layout = answer.problem.layout
    if answer.check or type(layout.model) is not PDE or not np.isfinite(answer.row["cost"]):
        return answer
    row, rows = answer.row, answer.rows
    trial = StepTrial(layout)
    trial.aim(answer.record, row["states"], row["theta"])
    check = trial.check(layout.model.grid.points, None, trial.noise(answer.record, row["fitted"]))
    status = checked_status(rows["status"], check)
    return replace(answer, rows=rows | {"status": status}, check=check | {"sse": float(row["sse"])})
