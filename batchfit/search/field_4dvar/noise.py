"""One column's noise, from its residuals: its level, its memory in time, and its smoothness.

Noise does not obey the equation, and a misfit does. So what is smooth in space counts as noise only
if it lasts no longer than the roughest part of the residuals.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from batchfit.analysis.judging import EXACT
from batchfit.analysis.whiteness import Structure, correlation_in_time, structure
from batchfit.chain.losses import TUNING
from batchfit.hints import Values
from batchfit.links.field_4dvar.whitening import (
    ORDER,
    Along,
    Filter,
    predecessors,
    shifted,
    whitened,
)
from batchfit.problem.fields.record import Column
from batchfit.problem.noise import by_quantile, memory
from batchfit.search.denoise.noise import Residuals
from batchfit.search.denoise.tuning import CLEARLY_REDDER, MOST_CORRELATION
from batchfit.search.fields.decisions import UNDERSTATED

FEWEST_SNAPSHOTS = 6  # from which the noise's colour shows
CORNER = 0.25  # in sds, within which the loss "l1" is a parabola, so that its weights settle
OUTLIER = 3  # in sds
CREDIT = 10  # measurements that the earlier level counts for, when sparse sensors leave few over
ROUGHEST = 4  # the order of the differences between pixels in which a misfit hardly shows
PATCHES = 10  # independent ones in a snapshot of smooth noise, at the least
NUGGET = 1e-3  # of smooth noise's variance is taken to be white, so that no wave counts as exact
# Noise is smooth along an axis if a pixel's neighbours foretell this share of its variance, and
# raise twice the log-likelihood by this much.
FORETOLD, SIGNIFICANT = 0.1, 30


@dataclass(frozen=True, eq=False)
class Noise:
    column: Column
    t: np.ndarray
    rank: int  # of the grid
    level: float  # the sd, or its factor on the one that is stated
    correlation: float = 0.0
    taps: tuple[np.ndarray, ...] = ()  # by axis, if it is smooth in space
    loss: str = "l2"
    trust: np.ndarray | None = None
    shown: float = np.nan  # the level by the residuals alone

    @cached_property
    def sd(self) -> np.ndarray | float:
        """As it is stated, or else 1."""
        return 1.0 if self.column.sd is None else self.column.sd

    @cached_property
    def spread(self) -> float:
        """The measurements' own sd or size, in the level's unit."""
        y = self.column.y[np.isfinite(self.column.y)]
        size = y.std() or np.abs(y).max() or 1.0
        return float(
            size * np.mean((self.sd + 0 * self.column.y)[np.isfinite(self.column.y)] ** -2.0) ** 0.5
        )

    @property
    def estimated(self) -> float:
        """The typical sd, in the data's unit, that the residuals show."""
        stated = np.mean((self.sd + 0 * self.column.y)[np.isfinite(self.column.y)])
        return float(np.nan_to_num(self.shown, nan=self.level) * stated)

    def filter(self, horizon: int) -> Filter:
        y, gaps = self.column.y, np.diff(self.t, prepend=self.t[0])
        by_row = (-1, *[1] * (y.ndim - 1))
        measured = np.isfinite(y) & (np.arange(len(y)) <= horizon).reshape(by_row)
        rho = memory(gaps, np.median(gaps[gaps > 0]), self.correlation).reshape(by_row)
        axes = enumerate(self.taps, -len(self.taps))
        trust = np.ones(y.shape) if self.trust is None and self.loss != "l2" else self.trust
        return Filter(
            measured / (self.level * self.sd),
            rho * (measured & shifted(measured, 1, 0)) if self.correlation else None,
            tuple(
                Along(taps, np.where(measured, predecessors(measured, a), -1)) for a, taps in axes
            ),
            trust,
        )

    def white(self, readings: Values, horizon: int) -> np.ndarray:
        """The whitened residuals up to the horizon, with NaN for gaps."""
        y = self.column.y
        found = whitened(self.filter(horizon), _bounded(y, readings))
        return np.where(np.isnan(y), np.nan, found)[: horizon + 1]

    def structure(self, readings: Values, horizon: int) -> Structure:
        """The residuals' structure, over the data's spread. A robust loss excuses outliers."""
        white = (self if self.trust is None else replace(self, trust=None)).white(readings, horizon)
        if self.loss != "l2":
            white = np.where(np.abs(white) > OUTLIER, np.nan, white)
        white = white * (self.level / self.spread)
        pixels = self.column.on_pixels and not self.taps
        shape = self.column.y.shape[-self.rank :] if pixels else (1,)
        return structure(np.clip(white, -1e6, 1e6).reshape(len(white), -1, *shape))

    def seen(self, readings: Values, horizon: int, spent: float) -> float:
        """The level that the residuals show, if the fit has `spent` this share of their freedom."""
        plain = self.plain(readings, horizon)
        plain = plain[~np.isnan(plain)]
        if not (count := len(plain)):
            return self.level
        variance = np.mean(plain**2) if self.loss == "l2" else by_quantile(plain, count) ** 2
        credit = CREDIT * spent
        total = count * variance + credit * self.level**2
        return float(np.sqrt(total / (count * (1 - spent) + credit)))

    def plain(self, readings: Values, horizon: int) -> np.ndarray:
        y = self.column.y
        return (np.where(np.isnan(y), np.nan, _bounded(y, readings)) / self.sd)[: horizon + 1]

    def judged(self, readings: Values, horizon: int, spent: float, red: bool) -> "Noise":
        """As the residuals show it. With `red`, its correlation in time is estimated too."""
        seen, found = self.seen(readings, horizon, spent), self
        measured = np.isfinite(self.column.y[: horizon + 1])
        if measured.reshape(len(measured), -1).any(axis=1).sum() >= FEWEST_SNAPSHOTS:
            found = self._coloured(self.plain(readings, horizon), red)
        found = replace(found, shown=seen)
        if self.column.sd is not None:
            found = replace(found, level=seen if seen > UNDERSTATED else 1.0)
        else:  # a misfit that is tiny but not white comes from discretisation
            least = EXACT * self.spread
            white = seen > least or not found.structure(readings, horizon).bad.any()
            found = replace(found, level=max(seen, least * (1e-3 if white else 1)))
        return found if self.loss == "l2" else found._reweighted(readings, horizon)

    def _reweighted(self, readings: Values, horizon: int) -> "Noise":
        """With the weights that make the loss a sum of squares at these residuals."""
        size = np.nan_to_num(np.abs(replace(self, trust=None).white(readings, horizon)))
        trust = np.ones(self.column.y.shape)
        trust[: horizon + 1] = np.sqrt(_weights(self.loss, size) * _calibration(self.loss))
        return replace(self, trust=trust)

    def log_likelihood(self, readings: Values, horizon: int) -> float:
        """Of normal noise, on the observation's scale."""
        own, measured = self.filter(horizon), np.isfinite(self.column.y)
        factors = [own.weight, *(np.asarray(taps)[known, 0] for taps, known in own.space)]
        factors += [] if own.memory is None else [(1 - own.memory**2) ** -0.5]
        logs = sum(np.log(np.asarray(factor)[measured]).sum() for factor in factors)
        return logs - np.nansum(self.white(readings, horizon) ** 2 + np.log(2 * np.pi)) / 2

    def _coloured(self, plain: np.ndarray, red: bool) -> "Noise":
        if self.loss != "l2":  # outliers would hide any correlation
            plain = np.clip(plain, -OUTLIER * self.level, OUTLIER * self.level)
        steps = 1.0 * (np.diff(self.t[: len(plain)], append=np.inf) > 0)

        def memory_of(values: np.ndarray) -> float | None:
            """The correlation by the variogram; None if they change smoothly, as no noise does."""
            rho, smooth = Residuals(values, np.ones(1), steps, "l2").colour(np.ones(1))
            return None if smooth or rho > MOST_CORRELATION else rho

        if not self.column.on_pixels:
            return replace(self, correlation=memory_of(plain) or 0.0) if red else self
        rough = np.diff(plain, ROUGHEST - 1, axis=-1)  # `correlation_in_time` takes one more
        rho = min(correlation_in_time(rough), MOST_CORRELATION)
        if rho and memory_of(rough) is None:
            rho = 0.0
        chance = 2 / np.sqrt(PATCHES * np.prod(plain.shape[: -self.rank]))
        lasting = _lag_one(plain) > min(rho + CLEARLY_REDDER + chance, MOST_CORRELATION)
        taps = () if lasting else smoothness(plain, self.rank)
        return replace(self, correlation=rho if red else self.correlation, taps=taps)


def _weights(loss: str, size: np.ndarray) -> np.ndarray:
    """Those that make the loss a sum of squares, at residuals of these sizes."""
    if loss == "cauchy":
        return 1 / (1 + (size / TUNING[loss]) ** 2)
    return 1 / np.maximum(size / (CORNER if loss == "l1" else TUNING[loss]), 1)


def _calibration(loss: str) -> float:
    """The factor on the weights under which J'J gives the estimate's errors, for normal noise."""
    z = np.linspace(0, 8, 801)
    density, weights = np.exp(-(z**2) / 2), _weights(loss, z)
    slope, squares, mean = (
        np.trapezoid(own * density) / np.trapezoid(density)
        for own in (weights * z**2, (weights * z) ** 2, weights)
    )
    return float(slope**2 / squares / mean)


def _bounded(y: np.ndarray, readings: Values) -> np.ndarray:
    """Data minus readings: 0 in a gap, and huge where a simulation has failed."""
    return np.where(np.isnan(y), 0, y - np.clip(np.nan_to_num(readings, nan=1e50), -1e50, 1e50))


def _lag_one(plain: np.ndarray) -> float:
    products = plain[1:] * plain[:-1]
    squares = np.nansum(np.where(np.isnan(products), 0, plain[1:] ** 2 + plain[:-1] ** 2))
    return float(2 * np.nansum(products) / squares) if squares > 0 else 0.0


def smoothness(residuals: np.ndarray, rank: int) -> tuple[np.ndarray, ...]:
    """The taps of `Along` for each of the last axes, or none if the noise is white in space."""
    measured, found, smooth = ~np.isnan(residuals), [], False
    values = np.nan_to_num(residuals)
    for axis in range(-rank, 0):
        whole = predecessors(measured, axis) == ORDER
        lagged = np.stack([shifted(values, ORDER - k, axis)[whole] for k in range(ORDER + 1)])
        gram = lagged @ lagged.T
        taps = np.zeros((ORDER + 2, ORDER + 1))  # its last row is for gaps
        taps[:-1, 0] = 1
        if whole.sum() > SIGNIFICANT and (size := np.trace(gram) / len(gram)) > 0:
            inverse = np.linalg.inv(np.linalg.cholesky(gram / size + NUGGET * np.eye(len(gram))))
            gain = 2 * np.log(inverse[-1, -1] / inverse[0, 0])
            if gain > max(-np.log(1 - FORETOLD), SIGNIFICANT / whole.sum()):
                smooth = True
                for known, row in enumerate(inverse):
                    taps[known, : known + 1] = row[known::-1]
        found.append(taps)
    return tuple(found) if smooth else ()
