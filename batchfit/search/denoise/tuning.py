"""Choose one record's weight and describe its noise, a trial at a time.

The weight moves by factors of ten for as long as the estimated out-of-sample error falls. Errors
can be compared only under one description of the noise, so when the best trial's residuals call
for another, the earlier trials are forgotten. Red noise would otherwise pass for signal, and a
light weight that follows it would win.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from batchfit.analysis.out_of_sample import out_of_sample_error
from batchfit.hints import Rows
from batchfit.objectives.consistency import RKConsistency
from batchfit.problem.noise import by_cross_validation
from batchfit.search.denoise.noise import Noise, Residuals

# Powers of ten, which reach from a wrong model's weight to an exact one's.
FIRST_RUNG, LOWEST_RUNG, HIGHEST_RUNG = 1, -4, 10
SETTLED_RUNG = 3  # below it the fit absorbs much of the noise, so each revision is provisional
MOST_REVISIONS = 8  # of the noise's description, which a wrong model would change for ever
SATURATED = 0.85  # once a heavier weight keeps this much of the sensitivity, little is left to gain
# Shares of the data's degrees of freedom that a fit leaves. Under the first it interpolates, as a
# wrong model's light weight does. From the second on, its residuals show each channel's noise.
INTERPOLATING, TELLING = 0.05, 0.6
NEAR_TIE = 1.25  # the ratio of cross-validation scores that a short record cannot tell apart
MOST_CORRELATION = 0.97  # beyond it, red noise cannot be told from a smooth error of the model
CLEARLY_REDDER = 0.1  # than a field's short waves, which makes its residuals a misfit
ROUGHER = 1.6  # the growth of the residuals' differences with the weight, which shows a wrong model
STRAINED = 0.03  # of the noise's variance: a rise of the error with the weight that shows the same
# The least changes for which the noise is described anew, beside what chance explains: in the
# correlation's arctanh, in the logarithm of one channel's level, and in that of a loss's scale.
OTHER_CORRELATION, OTHER_LEVEL, OTHER_SCALE = 0.07, 0.15, 0.3
FIRST_OFFSET, OTHER_OFFSET = 5, 3  # standard errors of a mean residual, for a biased sensor
LEVELS = 0.03, 30  # the factors by which one revision may change a channel's level


class Trial(NamedTuple):
    weight: float
    residuals: Residuals
    sensitivity: float
    tracking: float
    scatter: float  # the variance of the whitened residuals
    answer: Rows

    @property
    def remaining(self) -> float:
        """The fraction of the data's degrees of freedom that the fit leaves."""
        return max(1 - self.sensitivity / self.residuals.count, 1e-6)


@dataclass
class Tuner:
    objective: RKConsistency
    noise: Noise
    groups: np.ndarray  # channels that share a noise level
    spread: np.ndarray  # by channel, of the weighted data
    given_sd: bool
    pixels: bool = False  # the channels are those of a field, in order
    enough: float = 0.0  # a sensitivity below which no heavier weight is tried
    highest: int = HIGHEST_RUNG
    rung: int = FIRST_RUNG
    done: bool = False
    trials: dict[int, Trial] = field(default_factory=dict)
    distrusted: bool = False  # the residuals have proved to be the model's error, not red noise
    _unbiased: bool = False
    _revisions: int = 0
    _descending: bool = False
    _roughness: float = np.inf

    @property
    def weight(self) -> float:
        return self.objective.weight or 10.0**self.rung

    @property
    def variance(self) -> float:
        """The variance of a weighted misfit: as given, or else by generalised cross-validation."""
        if self.given_sd:
            return float(self.noise.gain[0] ** 2)
        scatter, remaining = np.array([(t.scatter, t.remaining) for t in self.trials.values()]).T
        return by_cross_validation(scatter, remaining, 1, NEAR_TIE)

    def error(self, trial: Trial) -> float:
        count = trial.residuals.count
        return _or_inf(out_of_sample_error(trial.tracking, trial.sensitivity, count, self.variance))

    def doubt(self, a: Trial, b: Trial) -> float:
        """The standard error of the difference between two trials' errors."""
        spent = _or_inf(abs(a.sensitivity - b.sensitivity))
        return self.variance * np.sqrt(1 + spent) / a.residuals.count if spent < np.inf else 0.0

    @property
    def best(self) -> int:
        """The heaviest rung whose error is within chance of the least."""
        least = min(self.trials.values(), key=self.error)
        return max(
            rung
            for rung, trial in self.trials.items()
            if trial is least
            or self.error(trial) < self.error(least) + 2 * self.doubt(trial, least)
        )

    @property
    def strain(self) -> float:
        """The fraction by which ten times the best weight raises the error, if that is clear."""
        trial, heavier = self.trials[self.best], self.trials.get(self.best + 1)
        if heavier is None:
            return 0.0
        rise = self.error(heavier) - self.error(trial)
        clear = rise > max(STRAINED * self.variance, 8 * self.doubt(trial, heavier))
        return rise / self.error(trial) if clear else 0.0

    def _trial(self, residuals: Residuals, sensitivity: float, answer: Rows) -> Trial:
        scatter = residuals.variance(residuals.whitened(self.noise))
        tracking = residuals.tracking(self.noise)
        return Trial(self.weight, residuals, sensitivity, tracking, scatter, answer)

    def stop(self, residuals: Residuals, sensitivity: float, answer: Rows) -> None:
        """End with the trials so far, or else with this one, which was cut short."""
        self.trials = self.trials or {self.rung: self._trial(residuals, sensitivity, answer)}
        self.done = True

    def record(self, residuals: Residuals, sensitivity: float, answer: Rows) -> None:
        """Take the outcome at `weight` under `noise`, and set them for the next trial."""
        trial = self.trials[self.rung] = self._trial(residuals, sensitivity, answer)
        best, fixed = self.best, self.objective.weight is not None
        revisable = best == self.rung and self._revisions < MOST_REVISIONS and trial.scatter > 0
        if revisable and np.isfinite(sensitivity) and (revised := self._revised(trial)):
            self.noise, self.trials = revised, {}
            self._revisions += 1
            early = self.rung < SETTLED_RUNG and sensitivity > self.enough
            self.rung += bool(early and not (self._descending or self.distrusted))
            return
        lighter, heavier = self.trials.get(best - 1), self.trials.get(best + 1)
        saturated = lighter and self.trials[best].sensitivity > SATURATED * lighter.sensitivity
        enough = self.trials[best].sensitivity < self.enough
        up = not (heavier or enough or best >= self.highest or (saturated and best > SETTLED_RUNG))
        interpolates = not self.trials[best].remaining > INTERPOLATING
        down = lighter is None and best > LOWEST_RUNG and not interpolates
        self.done = fixed or not (up or down)
        loose = (best < SETTLED_RUNG and not enough) or self.strain
        if self.done and loose and self.noise.shift.any():
            # Offsets rest on the model alone, so they go unless it holds.
            self.noise = self.noise._replace(shift=np.zeros_like(self.noise.shift))
            self.rung, self.trials, self.done, self._unbiased = FIRST_RUNG, {}, False, True
        elif not self.done:
            self._descending = down and (self._descending or not up)
            self.rung = best - 1 if self._descending else best + 1

    def _revised(self, trial: Trial) -> Noise | None:
        """Another description of the noise, if the residuals differ clearly from this one."""
        residuals, old, objective = trial.residuals, self.noise, self.objective
        rho, smooth = residuals.colour(old.gain)
        if self.pixels and 8 * (short := residuals.of_short_waves()).count > residuals.count:
            # Red noise is as red in the short waves. What is smooth in space too is a misfit.
            own = short.colour(np.ones(1))[0]
            rho = own if rho > own + CLEARLY_REDDER + 3 * short.count**-0.5 else rho
        rough = residuals.by_group(residuals.differences(1), self.groups)
        if np.any(rough > 0):  # of noise, this is the same at every weight
            roughness = np.exp(np.mean(np.log(rough[rough > 0]))) / trial.remaining**2
            self._roughness = min(self._roughness, roughness)
            self.distrusted |= roughness > ROUGHER * self._roughness
        self.distrusted |= smooth and rho > MOST_CORRELATION
        new = old
        if objective.correlation is None and (self.distrusted or not smooth):
            rho = 0.0 if self.distrusted else min(rho, MOST_CORRELATION)
            change = abs(np.arctanh(rho) - np.arctanh(old.correlation))
            if change > OTHER_CORRELATION + 2 * residuals.count**-0.5:
                new = new._replace(correlation=rho)

        means, counts = residuals.means(self.groups)
        free = objective.offset is None and objective.weight is None
        if free and not (self.distrusted or self._unbiased or smooth):
            memory = (1 + new.correlation) / (1 - new.correlation)
            error = np.sqrt(residuals.by_group(residuals.plain, self.groups) * memory / counts)
            if np.any(np.abs(means) > (OTHER_OFFSET if old.shift.any() else FIRST_OFFSET) * error):
                new = new._replace(shift=old.shift + means)

        if not self.given_sd and trial.remaining > TELLING:
            variances = residuals.by_group(residuals.whitened(new), self.groups)
            level = np.clip(np.nan_to_num(np.sqrt(variances / trial.scatter), nan=1.0), *LEVELS)
            apart = np.abs(np.log(level) - np.log(level).mean())
            if np.any(apart > OTHER_LEVEL + 3 * counts**-0.5):
                gain = old.gain / level
                new = new._replace(gain=gain / np.sqrt(np.mean((gain * self.spread) ** 2)))

        sd = np.sqrt(residuals.variance(residuals.whitened(new)) / trial.remaining)
        scaled = objective.loss != "l2" and not self.given_sd
        rescaled = scaled and abs(np.log(sd / old.sd)) > OTHER_SCALE
        if new is old and not rescaled:
            return None
        return new if self.given_sd else new._replace(sd=sd)


def _or_inf(value: float | np.ndarray) -> float:
    return float(value) if np.isfinite(value) else np.inf
