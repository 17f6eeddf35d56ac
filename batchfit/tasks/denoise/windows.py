"""Denoise a field by 4D-Var on its waves: whole, or else in overlapping windows."""

from dataclasses import replace
from typing import cast

import numpy as np

from batchfit.analysis.verdict import verdict
from batchfit.data.data import Data
from batchfit.models.model import Model
from batchfit.models.parameter import flatten, unflatten
from batchfit.models.pde import PDE
from batchfit.objectives.consistency import RKConsistency
from batchfit.problem.field_record import placed, read_field_record
from batchfit.results.denoise import Denoised
from batchfit.search.denoise import segments as segmenting
from batchfit.search.field_4dvar.search import Search
from batchfit.search.starts import SolveOptions
from batchfit.solvers.status import TIME_LIMIT
from batchfit.tasks.denoise.waves import answer_of


def on_waves(
    model: Model, data: Data, objective: RKConsistency, options: SolveOptions, segments: int
) -> Denoised | None:
    """None if the record is no single solution of the model, and weights can take it instead."""
    field, rows, notes = cast(PDE, model), len(data.t), []
    insistent = bool(model.spatial) or len(np.unique(data.t)) < 3
    if segments == 1:
        whole = insistent and rows < 2 * segmenting.SHORTEST
        search = Search(read_field_record(field, data), objective, options, insistent, whole)
        if search.run():
            return answer_of(search)
        if not insistent:
            return None
        each = max((search.span or 0) / (1 + 2 * segmenting.OVERLAP), 1)
        segments = int(np.clip(np.ceil(rows / each), 2, rows // segmenting.SHORTEST))
        notes = [f"The record is chaotic, so it was cut into {segments} overlapping windows."]
    places, parts = segmenting.windows(data, segments), []
    for place in places:
        record = read_field_record(_within(field, rows, place), segmenting.cut(data, place))
        search = Search(record, objective, options, insistent=True, whole=True)
        search.run()
        parts.append(answer_of(search))
    return _joined(parts, places, data, notes)


def _within(model: PDE, times: int, rows: slice) -> PDE:
    """The model for some of a record's rows."""
    observe = dict(model.observe)
    for name, sensor in model.sensors.items():
        if (at := placed(model, name, times)) is not None and at.ndim == 3:
            observe[name] = replace(sensor, at=at[rows])
    model = model.observing(observe)
    model.t0 = None if rows.start else model.t0
    return model


def _joined(parts: list[Denoised], places: list[slice], data: Data, notes: list[str]) -> Denoised:
    """The parameters are the windows' weighted mean. Rows that two of them share count once."""
    first, whole = parts[0], object.__new__(Denoised)
    vars(whole).update(vars(first))  # a copy would compute the errors

    def join(name: str) -> np.ndarray:
        return segmenting.join([getattr(part, name) for part in parts], places)

    cover = np.bincount(np.concatenate([np.arange(own.start, own.stop) for own in places]))
    whole.parameters, whole.errors = {}, {}
    for name, template in first.parameters.items():
        values = np.array([flatten(part.parameters[name]) for part in parts])
        weights = np.nan_to_num(np.array([flatten(part.errors[name]) for part in parts]) ** -2.0)
        total = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        mean = np.where(total > 0, np.sum(weights * values, axis=0) / total, values.mean(axis=0))
        error = np.sqrt(np.sum(cover**2) / cover.sum() / total)
        whole.parameters[name], whole.errors[name] = (
            float(own[0]) if isinstance(template, float) else unflatten(template, own)
            for own in (mean, error)
        )
    whole.t, whole.states, whole.fitted = data.t, join("states"), join("fitted")
    whole.measured = np.empty_like(whole.fitted)
    for part, rows in zip(parts, places, strict=True):
        whole.measured[rows] = part.measured
    for name, own in first.sensors.items():
        if np.ndim(own["at"]) == 3:
            at = segmenting.join([part.sensors[name]["at"] for part in parts], places)
            whole.sensors = whole.sensors | {name: own | {"at": at}}
    worst = next((part for part in reversed(parts) if not part.converged), first)
    doubted = [part for part in parts if part.verdict["windows"]]
    whole.status, whole.check = worst.status, worst.check | {"stretches": len(parts)}
    whole.state_errors = None if worst.status == TIME_LIMIT else lambda: join("state_errors")  # type: ignore[assignment]
    whole.noise = {k: float(np.mean([part.noise[k] for part in parts])) for k in first.noise}
    whole.iterations = sum(part.iterations for part in parts)
    whole.points = max(part.points or () for part in parts)
    whole.doubts = tuple(dict.fromkeys(doubt for part in parts for doubt in part.doubts))
    whole.notes = (*dict.fromkeys(note for part in parts for note in part.notes), *notes)
    bad = np.zeros(len(data.t), bool)
    for window in (window for part in doubted for window in part.verdict["windows"]):
        bad |= (window["start"] <= data.t) & (data.t <= window["end"])
    whole.verdict = verdict(bad, data.t, np.zeros(len(bad), int), exact=True)
    return whole
