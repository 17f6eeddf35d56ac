"""Whether a fit is at the noise level throughout, judged without the truth.

The truth has no model error, and its residuals are the noise. Over a window, the sum of the squared
block means of those residuals is chi-squared, with one degree of freedom per block and channel. A
right fit costs no more than the truth, even with its model error added; a wrong stretch leaves a
slow misfit or model error that exceeds it. Block means ignore the fast part of the noise, which
makes the test far sharper than one of the plain sum of squares.
"""

import numpy as np

from batchfit.chain.losses import SD_PER_MEDIAN
from batchfit.hints import Json, Number
from batchfit.problem.noise import from_differences

FALSE_ALARMS = 2e-3  # for a whole record of white noise
BLOCKS_PER_WINDOW = 8
LEAST_EXCESS = 1.25  # with thousands of channels, less would be significant but not matter
OUTLIER = 3 * SD_PER_MEDIAN  # three sd, in medians of the absolute residual
FEWEST_DIFFERENCES = 12  # to estimate a channel's noise level from


def bad_points(
    residuals: np.ndarray, model_cost: Number, lag: float, known: bool, floor: Number, robust: bool
) -> np.ndarray | None:
    """Which points lie in windows above the noise level; None if there is too little to tell.

    residuals: points x replicates x channels, weighted; NaN where nothing is measured.
    model_cost: by point, in the units of the squared residuals.
    lag: the points per correlation time.
    known: the weights are 1 / sd. Otherwise the noise level is estimated, but not below `floor`.
    robust: outliers are expected, and count as three sd.
    """
    from scipy.special import fdtri

    present = ~np.isnan(residuals)
    measured = present.any(axis=(0, 1))
    if robust:
        reach = OUTLIER * np.ma.median(np.ma.masked_invalid(np.abs(residuals)), (0, 1)).filled(0)
        residuals = np.clip(residuals, -reach, reach)
    variance, freedom = np.ones(len(measured)), np.full(len(measured), 1e9)
    if not known:
        columns = residuals.reshape(-1, len(measured)).T
        variance, counts = np.array([from_differences([r[~np.isnan(r)]], 1) for r in columns]).T
        measured &= counts >= FEWEST_DIFFERENCES
        freedom = counts * 2 / 3
        variance = np.maximum(variance, np.square(floor)) + 1e-300
    if not measured.any():
        return None
    z = np.where(present, residuals, 0)[..., measured] / np.sqrt(variance[measured])
    points = len(z)
    block = int(np.clip(round(lag / 2), 1, max(1, points // BLOCKS_PER_WINDOW)))
    starts = np.arange(0, points, block)
    counts = np.add.reduceat(present[..., measured].sum(axis=1), starts)
    sums = np.add.reduceat(z.sum(axis=1), starts)
    model = np.add.reduceat(np.broadcast_to(model_cost, points), starts)
    model = np.maximum(model, 0) / variance[measured].mean()
    slow = np.sum(sums**2 / np.maximum(counts, 1), axis=1) + model, np.sum(counts > 0, axis=1)
    # A stated sd can also be contradicted by the size of the residuals.
    plain = np.add.reduceat(np.sum(z**2, axis=(1, 2)), starts), counts.sum(axis=1)

    window = np.ones(min(BLOCKS_PER_WINDOW, len(starts)))
    exceeds = np.zeros(len(starts) - len(window) + 1, bool)
    confidence = 1 - FALSE_ALARMS / len(exceeds)
    for squares, degrees in [slow, plain][: 1 + known]:
        squares, degrees = (np.convolve(a, window, "valid") for a in (squares, degrees))
        ratio = fdtri(np.maximum(degrees, 1), freedom[measured].sum(), confidence)
        limit = degrees * np.maximum(ratio, LEAST_EXCESS)
        exceeds |= ~(squares <= limit) & (degrees > 0)
    return np.repeat(np.convolve(exceeds, window) > 0, block)[:points]


def verdict(
    bad: np.ndarray | None, t: np.ndarray, experiment: np.ndarray, exact: bool = False
) -> Json:
    """As plain data: "at_noise_level", the "windows" where it is not, and a sentence."""
    if bad is None:
        text = "There are too few measurements to tell whether the fit is at the noise level."
        text += " Stating their sd would tell."
        return {"at_noise_level": None, "windows": [], "text": text}
    breaks = np.flatnonzero((np.diff(bad) != 0) | (np.diff(experiment) != 0)) + 1
    windows = [
        {"experiment": int(experiment[run[0]]), "start": float(t[run[0]]), "end": float(t[run[-1]])}
        for run in np.split(np.arange(len(bad)), breaks)
        if bad[run[0]]
    ]
    text = "The misfit is" if exact else "The misfit and the model error are"
    text += " at the noise level throughout."
    if windows:
        label = "{start:.10g} to {end:.10g}"
        places = [
            label.format(**w) + (f" (experiment {w['experiment'] + 1})" if experiment.any() else "")
            for w in windows[:5]
        ]
        more = f", and {len(windows) - 5} more" if len(windows) > 5 else ""
        text = f"The fit is not at the noise level for t from {', '.join(places)}{more}."
    return {"at_noise_level": not windows, "windows": windows, "text": text}
