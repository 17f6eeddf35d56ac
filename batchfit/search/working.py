"""The least-squares problem that a fit under a likelihood resembles near its answer.

Each measurement is replaced by one that lies its quantile residual from the fit, under the sd that
would say as much. The grid's refinement and the independent check then need to know no more.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from batchfit.analysis.standardised import Standardised
from batchfit.data.data import Data
from batchfit.hints import Rows
from batchfit.likelihoods.gaussian import Gaussian
from batchfit.models.model import Model, Observation
from batchfit.problem.case import Weights
from batchfit.problem.check import Check
from batchfit.problem.measurements import Series
from batchfit.problem.problem import Answer, Problem
from batchfit.problem.records import Records

NOISELESS = 1e-5  # of a measurement: the integration need not be finer than for this noise


def without_likelihood(model: Model, records: Records) -> tuple[Model, list[list[Data]]]:
    """For a search by least squares: under the rough sds, with limits for censored values."""
    if not records.has_likelihood:
        return model, [records.data(k) for k in range(len(records.series))]

    def plain(series: Series) -> Data:
        y = np.where(records.log, np.exp(np.where(records.log, series.y, 0)), series.y)
        values, sd = (
            dict(zip(records.channels, a.T, strict=True))
            for a in (y, series.sd * np.where(records.log, y, 1))
        )
        inputs = {name: series.data[name] for name in model.inputs}
        return series.data.replace(values=values | inputs, sd=sd, censored=None)

    channels = {name: Observation(s.what, scale=s.scale) for name, s in records.channels.items()}
    return model.observing(channels), [list(map(plain, record)) for record in records.series]


@np.errstate(all="ignore")  # a failed member holds infinities
def as_least_squares(problem: Problem, best: Rows) -> tuple[Problem, Rows]:
    """`best` has a row for each record."""
    layout = problem.layout
    found = Standardised(layout, slice(None), best, NOISELESS)
    weight, z = 1 / found.resolution, np.clip(found.residuals(), -1e6, 1e6)
    weight = np.where((weight > 0) & np.isfinite(weight + found.y), weight, 1e-100)
    y, present = found.fitted + z / weight, ~np.isnan(found.y)
    y = np.where(np.isfinite(y) & present, y, found.y)
    unit = np.max(found.size * weight, axis=(1, 2, 3), where=present, initial=1.0)
    defaults = (np.full(len(y), value) for value in (1.0, 1.0, 0.0, 0.0))
    cases = layout.cases | {"y": y, "noise": Weights(weight, unit, *defaults)}
    links = replace(problem.links, layout=replace(layout, cases=cases))
    count = present.sum(axis=(1, 2, 3))
    cost = np.maximum(np.sum(np.where(present, z, 0) ** 2, axis=(1, 2, 3)), count)
    cost = np.where(np.isfinite(best["cost"]), cost, np.nan)
    best = best | {"cost": cost, "noise": np.sqrt(cost / count)}
    return replace(problem, links=links, likelihood=Gaussian()), best


def by_problem(answers: Sequence[Answer]) -> Iterator[tuple[Problem, Rows, np.ndarray, list[int]]]:
    """For each problem among the answers: a best row for every record, the records that have an
    answer, and the places of those."""
    groups = dict[Problem, list[int]]()
    for k, answer in enumerate(answers):
        groups.setdefault(answer.problem, []).append(k)
    for problem, places in groups.items():
        which, rows = (
            np.array([answers[k].record for k in places]),
            [answers[k].row for k in places],
        )
        source = np.zeros(len(problem.layout.series), int)
        source[which] = np.arange(len(which))
        best = {name: np.array([row[name] for row in rows])[source] for name in rows[0]}
        yield problem, best, which, places


def checks_of(answers: Sequence[Answer]) -> list[Check]:
    """What the independent simulation says of each."""
    checks = dict[int, Check]()
    for problem, best, which, places in by_problem(answers):
        if problem.layout.has_likelihood:
            problem, best = as_least_squares(problem, best)
        checks |= zip(
            places, problem.links.checked(problem.likelihood, best, which)[0], strict=True
        )
    return [checks[k] for k in range(len(answers))]
