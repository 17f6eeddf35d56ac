"""A fit under a likelihood, measurement by measurement, in terms that least squares understands."""

from collections.abc import Callable
from functools import partial

import numpy as np

from batchfit.hints import Rows
from batchfit.models import distributions
from batchfit.problem.layout import Layout
from batchfit.problem.serial import conditional
from batchfit.problem.spreads import FLOOR, is_estimated


class Standardised:
    """Of one record's row, or of some records' rows. Its arrays are like the measurements.

    No estimated sd counts as less than `least` of its measurement.
    """

    def __init__(self, layout: Layout, which: int | slice, row: Rows, least: float = FLOOR) -> None:
        self.channels, noise = list(layout.channels.values()), layout.cases["noise"]
        self.y = np.asarray(layout.cases["y"])[which]
        self.side = np.zeros(self.y.shape) if noise.side is None else np.asarray(noise.side)[which]
        self.fitted = np.broadcast_to(row["fitted"][..., None, :], self.y.shape)
        self.estimated = np.array([is_estimated(layout.model, seen) for seen in self.channels])
        modelled = np.array([seen.modelled_sd for seen in self.channels])
        rough = np.broadcast_to(1 / np.asarray(noise.weight)[which], self.y.shape)
        self.stated = np.broadcast_to(row["spread"][..., None, :], self.y.shape)
        self.size = np.where(layout.log, 1.0, np.abs(np.nan_to_num(self.y)))
        floor = least * self.size + 1e-30 * rough
        spread = np.where(modelled, np.hypot(self.stated, floor), self.stated)
        self.spread = np.where([seen.counts for seen in self.channels] | modelled, spread, rough)
        self._given: tuple = self.fitted, self.spread  # the measurement before, if that matters
        if "correlation" in row:
            grids = layout.grids[which] if isinstance(which, slice) else [layout.grids[which]]
            arrays = [row["correlation"], *self._given, self.y]
            arrays = arrays if isinstance(which, slice) else [own[None] for own in arrays]
            each = [
                conditional(g.points.t, g.points.experiment, *own)
                for g, *own in zip(grids, *arrays, strict=True)
            ]
            self._given = tuple(np.reshape(own, self.y.shape) for own in zip(*each, strict=True))

    def _by_column(self, function: Callable[..., np.ndarray], *more: np.ndarray) -> np.ndarray:
        arrays = *self._given, self.y, self.side, *more
        columns = (function(s, *(a[..., k] for a in arrays)) for k, s in enumerate(self.channels))
        return np.stack(list(columns), axis=-1)

    def residuals(self, randomised: bool = True) -> np.ndarray:
        """Standard normal, if the model is right. A record's draws do not depend on the others."""
        if not randomised:
            return self._by_column(partial(distributions.quantile_residuals, uniform=0.5))
        uniform = np.random.default_rng(0).uniform(size=self.y.shape[-3:])
        return self._by_column(distributions.quantile_residuals, uniform + 0 * self.side)

    @property
    def resolution(self) -> np.ndarray:
        return self._by_column(distributions.resolution)

    @property
    def sd(self) -> np.ndarray:
        found = self._by_column(lambda own, m, s, *_: distributions.standard_deviation(own, m, s))
        return np.where([own.correlation is None for own in self.channels], found, self.spread)

    @property
    def log_densities(self) -> np.ndarray:
        return np.where(np.isnan(self.y), 0, self._by_column(distributions.log_density))
