"""Profiles of a fit's parameters, with grids and starts from the linear analysis."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from batchfit.analysis.observability.dependency import pivoted
from batchfit.analysis.observability.intervals import Profile
from batchfit.analysis.observability.study import Study
from batchfit.analysis.observability.unknowns import UnknownsLayout
from batchfit.chain.losses import CURVATURE, EFFICIENCY
from batchfit.data.data import Data
from batchfit.ensemble.runner import Runner
from batchfit.models.model import Model
from batchfit.models.parameter import flatten
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.roles import noise_parameters
from batchfit.results.fit import Result
from batchfit.results.identify import Identification
from batchfit.search.profiles import Line, polish, profiles
from batchfit.search.starts import read_start

CONFIDENCE = 0.95
LEAST_NOISE = 1e-5  # of the measurements' size: below it, a rise would be the solver's tolerance


def profile_fit(
    model: Model,
    objective: Strong4DVar,
    experiments: Sequence[Data],
    fit: Result,
    study: Study,
    found: Identification,
    names: Sequence[str],
    fix: Sequence[str],
    runner: Runner,
) -> tuple[dict[str, Profile], list[str]]:
    """The profiles of the parameters `names`, and notes. `model` is the one that was fitted."""
    problem = objective.discretise(model, [experiments])
    labels, owners, values = _theta(model, study)
    layout, freedom = problem.layout, max(study.freedom, 1)
    for name in layout.space.noise:
        labels, owners, values = (
            [*labels, name],
            [*owners, name],
            np.append(values, fit.noise[name[3:-1]]),
        )
    of_noise = set(noise_parameters(layout)) - set(fix)
    fixed = np.array(
        [a not in found.values and b not in of_noise for a, b in zip(labels, owners, strict=True)]
    )
    pivots = _places(found, study.pivots(), labels)
    estimated = np.isnan(layout.grids[0].sd).all()
    least = (LEAST_NOISE * np.nanmax(np.abs(layout.grids[0].y))) ** 2
    fitted = max(study.weighing.variance or 0.0, least) if estimated else 1.0
    # A checkpoint of the first release has least squares under the plain label, whatever the fit.
    plain = objective.loss == "l2" and objective.background is None and not objective.covariances
    run = runner, "profiling" if plain else "profiling the fit's cost"
    paths, noise = read_start(layout, fit).paths, 0.0 if layout.has_likelihood else np.sqrt(fitted)
    refitter, best = polish(problem, paths, values, fixed, pivots, noise, *run)

    variance = fitted * CURVATURE[objective.loss] / EFFICIENCY[objective.loss]
    threshold = stats.f.ppf(CONFIDENCE, 1, freedom) if estimated else stats.chi2.ppf(CONFIDENCE, 1)
    if layout.has_likelihood and (degrees := fit.uncertainty.degrees) < np.inf:
        # With one estimated sd and nothing else, this is the F test of least squares.
        count = degrees * fit.uncertainty.widening**2
        threshold = count * np.log1p(stats.f.ppf(CONFIDENCE, 1, degrees) / degrees)
    rescale = 1.0
    if estimated and "noise" not in refitter.rows:
        # The exact model's misfits may differ from those of the fit, which the errors are from.
        variance = max(best.cost / freedom, least)
        rescale = np.sqrt(variance / (study.weighing.variance or variance))
    lines = [
        _line(study, found, label, labels, rescale)
        for label, owner in zip(labels, owners, strict=True)
        if owner in names and label in found.values
    ]
    lines += [
        Line(k, fit.uncertainty.standard_errors[k], 1.0 * (np.arange(len(labels)) == k), pivots)
        for k, owner in enumerate(owners)
        if owner in names and owner in of_noise
    ]
    result = profiles(refitter, best, labels, lines, variance, float(threshold))

    notes = []
    errors = np.array([found.errors.get(label, np.nan) for label in labels])
    if (np.abs(best.parameters - values) > errors).any():
        notes.append(
            "The profiles are around the exact model's fit, which lies more than a "
            "standard error from the result."
        )
    if lower := [label for label, entry in result.items() if np.nanmin(entry.rise) < -0.1]:
        better = result[lower[0]].values[np.nanargmin(result[lower[0]].rise)]
        notes.append(
            f"A profile found a better fit, at {lower[0]} = {better:.6g}. Fit again with that "
            "guess, or with more starts."
        )
    return result, notes


def _theta(model: Model, study: Study) -> tuple[list[str], list[str], np.ndarray]:
    """The label, parameter and fitted value of each entry of theta."""
    labels, owners, values = [], [], []
    for name, declared in model.unknowns.items():
        for record in study.records[: 1 if declared.shared else None]:
            fitted = (model.values() | record.values)[name]
            own = "" if declared.shared or len(study.records) == 1 else f" in {record.name}"
            entries = UnknownsLayout({name: fitted}, [name]).labels
            labels += [label + own for label in entries]
            owners += [name] * len(entries)
            values.append(flatten(fitted))
    return labels, owners, np.concatenate(values)


def _line(
    study: Study, found: Identification, label: str, labels: list[str], rescale: float
) -> Line:
    """The others follow this parameter along the null space, or else by their covariance."""
    information, _, null = study.here
    row, rows = list(found.values).index(label), study.pivots()
    if null.involved[row]:
        basis = pivoted(null, rows)
        column = int(np.argmax(np.abs(basis[row])))
        change, rows = information.units * basis[:, column], rows[:column] + rows[column + 1 :]
    else:
        change = np.nan_to_num(found.covariance[row])
    by_label = dict(zip(found.values, change / (change[row] or 1.0), strict=True))
    slopes = np.array([by_label.get(other, 0.0) for other in labels])
    held = _places(found, rows, labels)
    return Line(labels.index(label), rescale * found.errors[label], slopes, held)


def _places(found: Identification, rows: list[int], labels: list[str]) -> list[int]:
    """The entries of theta that are these unknowns. An undeclared initial value has none."""
    wanted = [list(found.values)[row] for row in rows]
    return [labels.index(label) for label in wanted if label in labels]
