"""Out-of-sample error against a setting, such as alpha or a gain, and the setting to choose."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from batchfit.analysis.out_of_sample import out_of_sample_error
from batchfit.hints import Json
from batchfit.problem.layout import Layout
from batchfit.problem.noise import by_cross_validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False)
class ErrorCurve:
    """Errors against a setting, each a mean square per measurement in the data's own units.

    out_of_sample = tracking + 2 * sensitivity * noise variance, which estimates the error against
    a fresh set of measurements. The sensitivity is the mean response of a fitted value to its own
    measurement. Columns with different weights are pooled in proportion to those.
    """

    name: str  # "alpha" or "gain"
    values: np.ndarray
    tracking: np.ndarray
    sensitivity: np.ndarray
    out_of_sample: np.ndarray
    chosen: float
    noise: float  # its sd, given or estimated

    def to_dict(self) -> Json:
        return {part.name: np.asarray(getattr(self, part.name)).tolist() for part in fields(self)}

    def plot(self) -> "Figure":
        from batchfit.report.model_error_plots import curve_figure

        return curve_figure(self)


class Scorer:
    """Scores fits of a layout's first record. Without a known sd, the noise is estimated."""

    def __init__(self, layout: Layout) -> None:
        grid = layout.grids[0]
        measured = ~np.isnan(grid.y)
        weight = np.broadcast_to(layout.cases["noise"].weight[0], grid.y.shape)[measured]
        self.count = int(np.sum(weight > 0))
        self.mean_weight = float(np.sum(weight**2) / self.count)
        variances = (weight * grid.sd[measured])[weight > 0] ** 2
        self.known = float(variances[0]) if np.ptp(variances) <= 1e-9 * variances[0] else None

    def curve(
        self, name: str, values: np.ndarray, tracking: np.ndarray, trace: np.ndarray
    ) -> ErrorCurve:
        """From sums over the weighted measurements. It chooses the best of the `values`."""
        freedom = np.maximum(self.count - trace, 1e-9 * self.count)
        variance = self.known or by_cross_validation(tracking, freedom, self.count)
        error = out_of_sample_error(tracking, trace, self.count, variance) / self.mean_weight
        chosen = float(values[np.argmin(np.nan_to_num(error, nan=np.inf))])
        misfit, sd = tracking / self.count / self.mean_weight, np.sqrt(variance / self.mean_weight)
        return ErrorCurve(name, values, misfit, trace / self.count, error, chosen, float(sd))
