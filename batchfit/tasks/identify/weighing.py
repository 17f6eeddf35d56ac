"""How the fit that `identify` is given weighed its data: its loss, its noise and its priors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from batchfit.analysis.observability.study import Study, Weighing
from batchfit.chain.losses import EFFICIENCY
from batchfit.data.data import Data
from batchfit.models.distributions import resolution
from batchfit.models.model import Model
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.covariances import covariance, read_background
from batchfit.problem.measurements import Series, to_series
from batchfit.problem.noise import by_median, from_residuals
from batchfit.results.fit import Result

CARRIED = "loss", "background", "covariances"


def exact_objective(result: Result) -> tuple[Strong4DVar, list[str]]:
    """The exact model's fit with as much of the result's objective as carries over, and notes.

    A folder of the first release has its objective only as a description.
    """
    described = getattr(result, "provenance", {}).get("settings", {}).get("objective")
    objective = getattr(result, "objective", None)
    options = described or {} if objective is None else vars(objective)
    kept = {name: options[name] for name in CARRIED if options.get(name) is not None}
    notes = []
    if not options or (objective is None and "with hash" in str(kept)):  # arrays too long to list
        kept = {"loss": kept.get("loss", "l2")}
        notes = [
            f'This result does not hold its objective, so the errors are for loss="{kept["loss"]}" '
            "with no background and no covariances. If it had others, fit again."
        ]
    noise = kept.pop("covariances", {}).get("data")
    return Strong4DVar(**kept, covariances=None if noise is None else {"data": noise}), notes


def _noise_matrix(objective: Strong4DVar, result: Result) -> tuple[list[str], np.ndarray]:
    if not objective.covariances:
        return [], np.zeros((0, 0))
    columns = list(result.measured[0] if isinstance(result.t, list) else result.measured)
    return columns, covariance('The covariance "data"', objective.covariances["data"], columns)


def with_noise(model: Model, objective: Strong4DVar, result: Result) -> Model:
    """The model whose measurements have the sd that the objective's covariance gives them."""
    columns, matrix = _noise_matrix(objective, result)
    sds = dict(zip(columns, np.sqrt(np.diag(matrix)), strict=True))
    return model.observing({n: replace(o, sd=sds.get(n, o.sd)) for n, o in model.observe.items()})


def fitted_sd(model: Model, result: Result, number: int, series: Series) -> np.ndarray:
    """By row and channel, what each measurement is worth under the fit's likelihood."""
    sd, listing = series.sd.copy(), isinstance(result.t, list)
    for k, (name, seen) in enumerate(model.observe.items()):
        if (noise := result.noise.get(name)) is None:
            continue
        own = seen.base * (noise[number] if isinstance(noise, list) else noise)
        m = (result.fitted[number] if listing else result.fitted)[name]
        m, y, side = np.log(m) if seen.logged else m, series.y[:, k], series.sides[:, k]
        sd[:, k] = np.hypot(own, 0.1) if seen.counts else resolution(seen, m, own, y, side)
    return sd


def weighing_of(
    study: Study, model: Model, experiments: Sequence[Data], objective: Strong4DVar, result: Result
) -> Weighing:
    assert study.along_fit is not None
    if result.censored is not None:  # every measurement has its own weight
        given = objective.background and read_background(objective.background, model.states)[1]
        return Weighing(
            background=np.diag(given) if given is not None and given.ndim == 1 else given
        )
    logged = [observation.logged for observation in model.observe.values()]
    parts, weighted = [], False
    for data, record, line in zip(experiments, study.records, study.along_fit.lines, strict=True):
        y, series = line.y[record.rows, : len(logged)], to_series(model, model.observe, data)
        y = np.where(logged, np.log(np.maximum(y, 1e-300)), y) - series.y
        parts.append((y / [seen.base for seen in model.observe.values()])[~np.isnan(y)])
        weighted |= bool(np.isfinite(series.sd).any())
    residuals, robust, variance = np.concatenate(parts), objective.loss != "l2", None
    if study.freedom > 0:
        freedom = max(study.freedom, robust * len(residuals) / 2)
        estimate = from_residuals(residuals, freedom, by_median if robust else None)
        variance = max(float(estimate), 1e-100)

    columns, matrix = _noise_matrix(objective, result)
    picks = np.array([[name == column for column in columns] for name in study.channels], float)
    sd = np.sqrt(np.diag(matrix))
    correlation = picks @ (matrix / np.outer(sd, sd)) @ picks.T
    np.fill_diagonal(correlation, 1)
    background = None
    if objective.background is not None:
        root = read_background(objective.background, model.states)[1]
        root = np.diag(root) if root.ndim == 1 else root
        background = root if weighted else root / np.sqrt(variance or 1)  # beside unit weights
    inflation = EFFICIENCY[objective.loss] ** -0.5
    return Weighing(variance, inflation, correlation if columns else None, background)
