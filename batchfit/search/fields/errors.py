"""Standard errors of a field's exact fit: the fit linearised, under the prior on its waves."""

from typing import NamedTuple

import numpy as np

from batchfit.analysis.linearisation import Probed
from batchfit.chain.chain import Chain
from batchfit.linalg.term import Point, Term
from batchfit.links.waves.spectrum import inverse
from batchfit.problem.case import Case
from batchfit.search.fields.descent import Descent


class Errors(NamedTuple):
    covariance: np.ndarray  # of theta
    spread: np.ndarray  # by point, the sd of the states beside that of the channels
    freedom: float  # that the fit spends on the data


def standard_errors(fit: Descent) -> Errors:
    fit.bounds = fit.base["bounds"]  # only the user's own take away an error
    found = _sampled(fit) if fit.links.wide else _direct(fit)
    factor = fit.problem.likelihood.inflation
    return Errors(factor**2 * found.covariance, factor * found.spread, found.freedom)


def _direct(fit: Descent) -> Errors:
    found, waves = fit.survey(), len(fit.places) - len(fit.theta)
    covariance, free = np.zeros_like(found.normal), np.ix_(*[fit.free(found.gradient)] * 2)
    covariance[free] = inverse((found.normal + np.diag(fit.precision))[free])
    if not np.isfinite(covariance).all():
        return Errors(np.nan * covariance[waves:, waves:], np.nan * found.spread, 0.0)
    size = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    variances, axes = np.linalg.eigh(covariance / size / size[:, None])
    spread = fit.survey((size[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T).spread
    freedom = float(np.sum(covariance * found.normal))
    return Errors(covariance[waves:, waves:], np.sqrt(spread), freedom)


def _sampled(fit: Descent) -> Errors:
    """A few samples cannot tell one pixel's error from another's, so a snapshot's are pooled."""
    problem, model = fit.on_grid(fit.resolution, reverse=True), fit.links.pixels
    case, (lower, upper) = fit.case() | {"schedule": np.ones(3)}, fit.base["bounds"]
    point, held = (
        Point(fit.x.reshape(1, -1), fit.theta),
        (fit.theta <= lower) | (fit.theta >= upper),
    )
    kinds = np.concatenate(
        [np.arange(model.size) * model.planes // model.size, model.planes + fit.kinds]
    )
    groups = np.ravel(kinds + (kinds.max() + 1) * np.arange(len(fit.y))[:, None])

    def terms(case: Case) -> tuple[Chain, Term]:
        weights = problem.schedule.stage_weights(case, problem.likelihood, None)._replace(
            for_errors=True
        )
        return problem.chain_at(case, weights), problem.links.reading(case)

    unit = Probed(terms, case, point, groups, soft=1.0).covariance(case, point, held)
    variances = unit.variances.reshape(len(fit.y), -1)
    spent = variances[:, None, model.size :] * np.isfinite(fit.y) * (fit.weight / fit.sd) ** 2
    memory = (1 + fit.correlation) / (1 - fit.correlation)
    return Errors(unit.theta, np.sqrt(variances), float(spent.sum() / memory))
