"""Whether a record's offsets must be fitted together with its parameters.

The tuner takes offsets from the residuals' means. But unknown parameters can absorb nearly all of a
bias, and leave means that look like chance. The score test allows for that: it asks how far the
cost would fall in one Gauss-Newton step with the offsets among the unknowns. Without a bias, that
fall over the noise's variance is chi-squared, with a degree of freedom for each offset.
"""

from dataclasses import replace

import numpy as np

from batchfit.analysis.linearisation import Linearisation
from batchfit.chain.losses import CURVATURE, TUNING
from batchfit.hints import Rows
from batchfit.linalg.square_root import Windows, covariance
from batchfit.links.runge_kutta import DATA_TERMS
from batchfit.links.runge_kutta_grid import OFFSET
from batchfit.problem.problem import row_of
from batchfit.search.denoise.errors import ErrorBars
from batchfit.search.denoise.tuning import SETTLED_RUNG, Tuner
from batchfit.search.denoise.verdict import NOISELESS, doubts, off_centre

FALSE_ALARMS = 1e-3  # for a record without a bias
TRUSTED_RUNG = 5  # a model that is best at this weight holds, even if a heavier one does worse


def shows_bias(bars: ErrorBars, record: int, best: Rows) -> bool:
    """`best` has a row for each segment."""
    from scipy.special import chdtri

    tuner, layout = bars.rounds.tuners[record], bars.layout
    free = tuner.objective.offset is None and tuner.objective.weight is None
    if not free or not len(layout.space.guess) or OFFSET in layout.model.parameters:
        return False
    if not (tuner.trials[tuner.best].scatter > NOISELESS and np.isfinite(best["cost"]).all()):
        return False
    if tuner.noise.shift.any() or off_centre(tuner).any():
        return True
    falls = [_fall(bars, record, k, row_of(best, k)) for k in range(bars.rounds.segments)]
    freedom = len(falls) * (tuner.groups.max() + 1)
    return bool(sum(falls) > tuner.variance * chdtri(freedom, FALSE_ALARMS))


def offsets_help(plain: Tuner, fitted: Tuner) -> bool:
    """Offsets rest on the model alone, so they stay only if it holds with them."""
    old, new = plain.trials[plain.best], fitted.trials[fitted.best]
    heaviest = fitted.best == max(fitted.trials)
    settled = fitted.best >= SETTLED_RUNG or new.sensitivity < fitted.enough
    names = [str(group) for group in fitted.groups]
    if not ((heaviest and settled) or fitted.best >= TRUSTED_RUNG):
        return False
    if doubts(fitted, names, np.arange(len(names))):
        return False
    # The tuner's own offsets are degrees of freedom too.
    spent = old.sensitivity + plain.noise.shift.any() * (plain.groups.max() + 1)
    rival = old._replace(tracking=old.residuals.tracking(fitted.noise), sensitivity=spent)
    return fitted.error(new) < fitted.error(rival) + 2 * fitted.doubt(new, rival)


def _fall(bars: ErrorBars, record: int, segment: int, row: Rows) -> float:
    """What the offsets add to the fall of one segment's cost. Zero without a factorisation."""
    case, point, held = bars.place(record, segment, row)
    if not isinstance(method := bars.method(case, point), Linearisation):
        return 0.0
    tuner, root = bars.rounds.tuners[record], np.sqrt(CURVATURE[bars.loss])
    slopes = root * _offset_slopes(tuner, bars.rounds.segments, segment)
    slopes = bars.rounds.links.as_misfits(slopes.swapaxes(1, 2)).swapaxes(1, 2)
    count, terms = slopes.shape[-1], []
    for name, (first, span, jacobian), residual in method.terms(case, point)[:-1]:
        columns = np.zeros((*residual.shape, count))
        if name in DATA_TERMS:
            columns = slopes[span - 1 :][: len(residual)]
            if bars.loss != "l2":  # outliers pull no harder than under Huber's loss
                limit = TUNING["huber"] * tuner.noise.sd
                residual = np.clip(residual / root, -limit, limit) / root
        terms.append(Windows(first, span, np.dstack([jacobian, columns, residual])))
    if not all(np.isfinite(term.jacobian).all() for term in terms):
        return 0.0
    # With the residuals as a last column, the inverse's corner holds the step and its covariance.
    held = np.pad(held, (0, count + 1))
    nothing = Windows(0, 1, np.zeros((1, 1, point.x.shape[1] + len(held))))
    corner = covariance(terms, nothing, len(point.x), point.x.shape[1], held).theta
    corner = corner[-count - 1 :, -count - 1 :]
    step = corner[:-1, -1] / corner[-1, -1]
    spread = corner[:-1, :-1] - np.outer(step, corner[:-1, -1])
    size = np.sqrt(np.abs(np.diag(spread)))
    return float(step / size @ np.linalg.pinv(spread / np.outer(size, size)) @ (step / size))


def _offset_slopes(tuner: Tuner, segments: int, segment: int) -> np.ndarray:
    """Of the whitened misfits, in each group's offset: nodes x misfits x groups."""
    residuals = tuner.trials[tuner.best].residuals
    slopes = [
        replace(residuals, plain=0 * residuals.plain + (tuner.groups == g)).whitened(tuner.noise)
        for g in np.unique(tuner.groups)
    ]
    own = np.split(np.nan_to_num(np.stack(slopes, axis=-1)), segments)[segment]
    return own.reshape(len(own), -1, len(slopes))
