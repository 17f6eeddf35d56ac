"""The decisions of a field's exact fit, each from plain numbers.

Sizes are shares of the field's spread, and costs are in variances of the noise. `age` has, for each
snapshot, its number within its experiment.
"""

import numpy as np

from batchfit.analysis.judging import EXACT

# A rough first state, as of a front, has more waves than a sweep has room for. Up to so many times
# as many, the sweep is still tried first; from the second on, a bad fit is repeated matrix-free.
OVERFULL, CROWDED = 1.5, 1.3
LONGEST_SWEEP = 2e8  # tangents times pixels times intervals, which a long 2-D record exceeds
# The error of the cheap resolution follows the noise, between limits for clean and for noisy data.
ROUGH_SHARE, ROUGH, ROUGHEST = 0.03, 0.004, 0.02
FIRST_MEASUREMENTS = 4  # for each unknown, in the first fit. Sparse sensors need several snapshots.
# One solution cannot span a record in which a nudge grows so much, as Kuramoto-Sivashinsky's.
CHAOTIC, NUDGE = 1e4, 1e-9
OVERFLOWING = 30  # a change from the first snapshot that only an unstable run makes
PREDICTED = 0.1  # of the signal's variance, which a prediction of a travelling wave may miss
POOR = 0.02  # and which a fit may miss, before it counts as a false minimum
LEAST_SIGNAL = 0.1  # of the variance, assumed even where the noise seems to be all of it
NEARLY_ALL = 0.8  # of the record: a horizon beyond this takes the rest too, which saves a run
# A change of the cost that a rough fit ignores: this much, or this share of a large field's count.
SLIGHT, SLIGHT_SHARE = 3.0, 2e-4
NEGLIGIBLE = 0.01 * EXACT  # a change of the field that does not matter, however clean the data
UNDERSTATED = 1.25  # the residuals over a stated sd, from which that sd does not describe them
# Waves are added if those that are needed come this near to the last in use, as when a front
# steepens. They are dropped if under the second share is needed, as after a noisy first snapshot.
NEAR_THE_LAST, SPARE = 1.2, 0.8


def exceeds_sweep(waves: int, room: int, work_per_wave: float) -> bool:
    """Whether the first state's waves are too many, or too dear, for a sweep with so much room."""
    return waves > OVERFULL * room or min(waves, room) * work_per_wave > LONGEST_SWEEP


def rough_error(noise: float) -> float:
    """The error that the cheap resolution may have."""
    return float(np.clip(ROUGH_SHARE * noise, ROUGH, ROUGHEST))


def slight_change(count: int) -> float:
    """The change of the cost that a rough fit to so many measurements ignores."""
    return max(SLIGHT, SLIGHT_SHARE * count)


def first_horizon(age: np.ndarray, counts: np.ndarray, unknowns: int) -> int:
    """The last snapshot of the first fit, given each snapshot's count of measurements."""
    seen = np.cumsum(np.bincount(age, counts))
    return int(np.clip(np.searchsorted(seen, FIRST_MEASUREMENTS * unknowns), 1, age.max()))


@np.errstate(all="ignore")
def is_chaotic(plain: np.ndarray, nudged: np.ndarray, waves: int) -> bool:
    """Whether two runs part too far, whose first waves each differ by up to NUDGE."""
    change = np.sqrt(np.mean((nudged - plain) ** 2, axis=1))
    calm = np.logical_and.accumulate(np.abs(plain - plain[0]).max(axis=1) < OVERFLOWING)
    # The last of a run that is about to overflow says nothing.
    growth = change[: calm.sum() if calm.all() else calm.sum() // 2].max(initial=0)
    return bool(growth > CHAOTIC * NUDGE * np.sqrt(waves / 2))


def next_horizon(age: np.ndarray, squares: np.ndarray, noise: float, least: int) -> int:
    """The last snapshot, from `least` on, that a fit with these squared residuals foresees.

    A snapshot is lost if the last quarter of the record up to it misses by more than PREDICTED,
    and by more than four standard errors of the noise's variance.
    """
    squares = np.minimum(squares, 100)  # a failed run is infinite
    counts = np.cumsum(np.bincount(age, np.isfinite(squares).sum(axis=(1, 2))))
    totals = np.cumsum(np.bincount(age, np.nansum(squares, axis=(1, 2))))
    ages = np.arange(len(counts))
    recent = (totals - totals[3 * ages // 4]) / np.maximum(counts - counts[3 * ages // 4], 1)
    chance = 4 * noise * np.sqrt(8 / np.maximum(counts, 1))
    lost = recent - noise > PREDICTED * max(1 - noise, LEAST_SIGNAL) + chance
    if lost[least]:
        return least
    later = lost & (ages > least)
    horizon = int(np.argmax(later)) - 1 if later.any() else int(ages[-1])
    return horizon if horizon < NEARLY_ALL * ages[-1] else int(ages[-1])


def is_poor(misfit: float, residuals: float, correlation: float) -> bool:
    """Whether a fit is a false minimum, by the variances of its smooth misfit and its residuals."""
    signal = max(1 - residuals + misfit, LEAST_SIGNAL)
    return misfit > POOR * signal * (1 - correlation) / (1 + correlation)


def agree(change: float, distance: float) -> bool:
    """Whether two resolutions give one answer, by the cost and the size of their difference."""
    return change <= 1 or distance <= NEGLIGIBLE


def exceeds_stated(noise: np.ndarray, count: int) -> bool:
    """Whether residuals of these sizes, over the stated sds, are clearly too large."""
    return bool(np.any(noise > UNDERSTATED + 3 / np.sqrt(count)))


def waves_to_use(modes: np.ndarray, used: int, needed: int, reach: int) -> tuple[int, bool]:
    """How many waves the fit goes on with, and whether they are more than before.

    `reach` is the number that are `needed` with a margin, and `modes` has each wave's number.
    """
    more = bool(reach > used and NEAR_THE_LAST * modes[needed - 1] >= modes[used - 1])
    return reach if more or reach < SPARE * used else used, more
