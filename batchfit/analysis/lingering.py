"""Noise that lingers from one sample to the next, so that they say less than they seem to."""

import numpy as np

from batchfit.analysis.judging import EXACT, judge
from batchfit.analysis.standardised import Standardised
from batchfit.analysis.verdict import FALSE_ALARMS
from batchfit.problem.check import contradicts
from batchfit.problem.problem import Answer

MOST_CORRELATION = 0.9
LEAST_CORRELATION = 0.1  # which widens the errors by a tenth


@np.errstate(all="ignore")  # a point without measurements has no mean
def lingering(answer: Answer) -> tuple[float, list[str]]:
    """The factor on the standard errors, and the note that says why.

    It is that of a mean under first-order autoregressive noise. A misfit that such noise does not
    explain is left to the verdict.
    """
    problem, layout, record, row = answer.problem, answer.problem.layout, answer.record, answer.row
    if not problem.schedule.exact or problem.likelihood.robust or contradicts(answer.check):
        return 1.0, []
    grid = layout.grids[record]
    plain = grid.y - row["fitted"][:, None]
    noisy = (
        np.nanmax(np.abs(plain), axis=(0, 1), initial=0)
        > EXACT * layout.scales[record].channel_spread
    )
    inexact = np.abs(plain) > 10 * EXACT * np.abs(grid.y)  # for values that span many decades
    noisy |= 10 * inexact.sum(axis=(0, 1)) > np.sum(plain == plain, axis=(0, 1))
    z = plain * layout.cases["noise"].weight[record]
    z = Standardised(layout, record, row).residuals() if layout.has_likelihood else z
    z = np.nansum(z, axis=1) / np.sqrt(np.sum(z == z, axis=1))
    each = [own[own == own] for rows in map(np.unique, grid.rows) for own in z[rows].T[noisy]]
    if not (rho := _correlation(each)):
        return 1.0, []
    if _objects(answer):
        smooth = _correlation([own[1:] - rho * own[:-1] for own in each]) > rho / 2
        if smooth or rho > MOST_CORRELATION or _objects(answer, _whitened(answer, rho)):
            return 1.0, []
    rho = min(rho, MOST_CORRELATION)
    factor = float(np.sqrt((1 + rho) / (1 - rho)))
    return factor, [
        f"The residuals are autocorrelated, at {rho:.2f} from one sample to the next. So the "
        f"standard errors are {factor:.2f} times those for independent noise."
    ]


def _correlation(each: list[np.ndarray]) -> float:
    """From one sample of these series to the next; zero if it is slight, or may be chance."""
    from scipy.special import ndtri

    each = [own for own in each if len(own) > 2 and own.any()]
    pairs = max(sum(len(own) - 1 for own in each), 1)
    rho = sum((len(own) - 1) * (own[1:] @ own[:-1]) / (own @ own) for own in each) / pairs
    return rho if rho > max(LEAST_CORRELATION, -ndtri(FALSE_ALARMS) / np.sqrt(pairs)) else 0.0


def _objects(answer: Answer, y: np.ndarray | None = None) -> bool:
    bad = judge(answer.problem, answer.record, answer.row, y)
    return bad is not None and bool(bad.any())


def _whitened(answer: Answer, rho: float) -> np.ndarray:
    """The measurements, less what each one's noise has kept of the one before."""
    grid, fitted = answer.problem.layout.grids[answer.record], answer.row["fitted"][:, None]
    noise = (grid.y - fitted).reshape(len(grid.y), -1)
    for rows in map(np.unique, grid.rows):
        for column in noise.T:
            own = rows[~np.isnan(column[rows])]
            column[own[1:]] = (column[own[1:]] - rho * column[own[:-1]]) / np.sqrt(1 - rho**2)
    return fitted + noise.reshape(grid.y.shape)
