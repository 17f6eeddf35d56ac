"""The signs that a model does not describe the data. Each needs both size and significance."""

from collections.abc import Sequence

import numpy as np

from batchfit.analysis.judging import EXACT
from batchfit.analysis.verdict import bad_points
from batchfit.errors import listed
from batchfit.search.denoise.tuning import Tuner

# Beside what chance explains: the correlation that whitening may leave, and the residuals' size
# over a stated sd. A long record of a nearly right model would otherwise always be doubted.
LEFT_CORRELATION, LARGER = 0.1, 1.2
OFF_CENTRE = 6  # standard errors of a mean residual, which many channels do not reach by chance
NOISELESS = 1e-12  # the variance that integration alone leaves in exact data


@np.errstate(all="ignore")  # a failed member holds infinities
def bad_points_of(tuner: Tuner, model_cost: np.ndarray, lag: float) -> np.ndarray | None:
    """Which points of a record's segments, end to end, are above the noise level."""
    trial = tuner.trials[tuner.best]
    # A light weight lets the fit follow some noise, and that is paid for as model error.
    absorbed = tuner.variance * trial.sensitivity / len(model_cost)
    residuals, model_cost = trial.residuals, model_cost - absorbed
    unit = tuner.variance if tuner.given_sd else 1.0
    whitened, robust = residuals.whitened(tuner.noise) / np.sqrt(unit), residuals.loss != "l2"
    return bad_points(whitened, model_cost / unit, lag, tuner.given_sd, EXACT, robust)


def off_centre(tuner: Tuner) -> np.ndarray:
    """By channel, whether its group's residuals clearly do not average to zero."""
    residuals, rho = tuner.trials[tuner.best].residuals, tuner.noise.correlation
    means, counts = residuals.means(tuner.groups)
    variances = residuals.by_group(residuals.plain, tuner.groups) * (1 + rho) / (1 - rho)
    return np.abs(means) > OFF_CENTRE * np.sqrt(variances / counts)


def doubts(tuner: Tuner, names: Sequence[str], leaders: np.ndarray) -> tuple[str, ...]:
    """`leaders` holds one channel of each group, and `names` the groups' names."""
    trial = tuner.trials[tuner.best]
    residuals, noise, variance = trial.residuals, tuner.noise, tuner.variance
    if not trial.scatter > NOISELESS:
        return ()
    found, chance = [], residuals.count**-0.5
    if strain := tuner.strain:
        amount = f"by {100 * strain:.0f}%" if np.isfinite(strain) else "without limit"
        found.append(f"ten times the weight raises the out-of-sample error {amount}")
    if not found and tuner.distrusted:
        found.append("the residuals grow with the weight, which noise does not")
    if (left := residuals.autocorrelation(noise)) > LEFT_CORRELATION + 4 * chance:
        found.append(f"the residuals keep a correlation of {left:.2f} from one sample to the next")
    if tuner.given_sd and (ratio := np.sqrt(trial.scatter / variance)) > LARGER + 3 * chance:
        found.append(f"the residuals are {ratio:.3g} times the sd that was given")
    if biased := [name for name, off in zip(names, off_centre(tuner)[leaders], strict=True) if off]:
        found.append(f"the residuals of {listed(biased)} do not average to zero (try offset=True)")
    return tuple(found)
