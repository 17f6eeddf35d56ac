"""What the residuals say about the noise: its level by channel, its correlation and its offset.

The correlation comes from the variogram v[k] = mean (r[n + k] - r[n])^2. For red noise,
v[2] / v[1] = 1 + rho and v[3] / v[1] = 1 + rho + rho^2. Slow changes hardly enter it, so it is
fooled neither by a bias nor by the part of the noise that the fit has absorbed. An error of the
model is smoother than red noise, and shows as an excess in v[3].
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.losses import TUNING, loss_function
from batchfit.problem.noise import by_quantile, from_residuals, memory, whiten_in_time

# The least correlation, and the least excess in v[3] / v[1], that count in a very long record.
LEAST_CORRELATION, SMOOTH = 0.1, 0.05


class Noise(NamedTuple):
    """The entries of a case that describe the noise."""

    gain: np.ndarray  # by channel, the factor on its weight
    shift: np.ndarray  # by channel, its offset
    correlation: float
    sd: float  # of a weighted misfit, which sets the scale of a loss


@dataclass(frozen=True)
class Residuals:
    """Data minus estimate, NaN where nothing is measured."""

    plain: Float[np.ndarray, "points replicates channels"]
    weight: np.ndarray
    steps: Float[np.ndarray, " points"]  # to the next point, in sampling intervals; 0 at a break
    loss: str

    @property
    def count(self) -> int:
        return int(np.isfinite(self.plain).sum())

    def variance(self, values: np.ndarray) -> float:
        """The variance about zero, or NaN if there are no values."""
        values = values[np.isfinite(values)]
        robust = None if self.loss == "l2" else by_quantile
        return float(from_residuals(values, len(values), robust)) if len(values) else np.nan

    def whitened(self, noise: Noise) -> np.ndarray:
        rho = memory(self.steps[:-1], 1, noise.correlation)
        return whiten_in_time(self.plain * self.weight * noise.gain, rho)

    def tracking(self, noise: Noise) -> float:
        """The sum of the losses."""
        loss = loss_function(self.loss, TUNING[self.loss] * noise.sd, np)
        squares: Array = self.whitened(noise) ** 2  # type: ignore[assignment]
        return float(np.nansum(squares if loss is None else loss(squares)))

    def by_group(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The variance of each channel's group."""
        variances = [self.variance(values[..., groups == g]) for g in np.unique(groups)]
        return np.array(variances)[groups]

    def means(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre of each channel's group, and how many measurements that has."""
        centre = np.mean if self.loss == "l2" else np.median
        parts = [self.plain[..., groups == g] for g in np.unique(groups)]
        parts = [part[np.isfinite(part)] for part in parts]
        means = np.array([centre(part) if len(part) else 0.0 for part in parts])
        return means[groups], np.array([max(len(part), 1) for part in parts])[groups]

    def differences(self, lag: int) -> np.ndarray:
        weighted, breaks = self.plain * self.weight, np.cumsum(self.steps == 0) - (self.steps == 0)
        return (weighted[lag:] - weighted[:-lag])[breaks[lag:] == breaks[:-lag]]

    def colour(self, gain: np.ndarray) -> tuple[float, bool]:
        """The correlation, or 0 if insignificant; and whether they are too smooth for it."""
        one, two, three = (self.variance(gain * self.differences(lag)) for lag in (1, 2, 3))
        if not one > 0 or np.isnan(two + three):
            return 0.0, False
        rho, error = two / one - 1, self.count**-0.5
        smooth = three / one - (1 + rho + rho**2) > SMOOTH + 5 * error
        return (rho if rho > max(LEAST_CORRELATION, 3 * error) else 0.0), bool(smooth)

    def of_short_waves(self) -> "Residuals":
        """For pixels: their fourth differences, in which a smooth misfit hardly shows."""
        rough = np.diff(self.plain * self.weight, 4, axis=-1)
        return replace(self, plain=rough, weight=np.ones(1))

    def autocorrelation(self, noise: Noise) -> float:
        """The autocorrelation of the whitened residuals, at lag one."""
        e = self.whitened(noise)
        plus, minus = self.variance(e[1:] + e[:-1]), self.variance(e[1:] - e[:-1])
        return (plus - minus) / (plus + minus) if plus + minus > 0 else 0.0
