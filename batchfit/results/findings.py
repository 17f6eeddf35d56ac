"""What a fit finds besides states and parameters: its model error, and its scan of the delays."""

from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from batchfit.ensemble.route import Route
from batchfit.hints import Json
from batchfit.problem.problem import Answer
from batchfit.results.error_curve import ErrorCurve

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False)
class ModelError:
    """u = dx/dt - f in the middle of each step of the model's grid; for a map, x[n+1] - f.

    If the data was a list, `t` and `u` have one entry per experiment. `curve` and `variance` come
    with alpha="auto". `variance` is that of white model error for which alpha is the right weight:
    by state, per unit of time, or per iteration of a map.
    """

    t: Any = field(repr=False)
    u: Any = field(repr=False)  # times x states
    state_names: list[str]
    alpha: float
    variance: np.ndarray | None = None
    curve: ErrorCurve | None = field(default=None, repr=False)

    def lines(self) -> list[str]:
        if self.curve is None or self.variance is None:
            return []
        low, high = self.variance.min(), self.variance.max()
        size = f"{low:.3g}" if high < 1.05 * low else f"{low:.3g} to {high:.3g}, by state"
        digits = 3 + int(-np.log10(1 - self.alpha))
        return [
            f"alpha = {self.alpha:.{digits}g} has the least out-of-sample error, "
            f"with noise of sd {self.curve.noise:.3g}.",
            f"If the model error is white, its variance is {size}.",
        ]

    def to_dict(self) -> Json:
        """All but u, which is as long as the record."""
        if self.curve is None or self.variance is None:
            return {"alpha": self.alpha}
        variance = dict(zip(self.state_names, self.variance.tolist(), strict=True))
        return {"alpha": self.alpha, "variance": variance, "curve": self.curve.to_dict()}

    def plot(self) -> "Figure":
        """The model error against time and, with alpha="auto", the errors against alpha."""
        from batchfit.report.model_error_plots import model_error_figure

        t, u = (part if isinstance(part, list) else [part] for part in (self.t, self.u))
        return model_error_figure(t, u, self.state_names, self.curve)


@dataclass(eq=False)
class DelayScan:
    """The lowest weak 4D-Var cost with the unknown delays held at each candidate."""

    names: list[str]
    candidates: np.ndarray = field(repr=False)  # candidates x delays
    cost: np.ndarray = field(repr=False)
    refined: np.ndarray  # the fit's delays

    def profile(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """One delay's candidates, and the lowest cost at each over the other delays."""
        column = self.candidates[:, self.names.index(name)]
        values = np.unique(column)
        return values, np.array([np.fmin.reduce(self.cost[column == value]) for value in values])

    def lines(self) -> list[str]:
        lines = []
        for name in self.names:
            values, cost = self.profile(name)
            cost = np.pad(np.nan_to_num(cost, nan=np.inf), 1, constant_values=np.inf)
            valleys = np.flatnonzero((cost[1:-1] < cost[:-2]) & (cost[1:-1] <= cost[2:]))
            best, *others = valleys[np.argsort(cost[1 + valleys])]
            line = f"Of {len(values)} values of {name} from {values[0]:g} to {values[-1]:g}, "
            line += f"{values[best]:.4g} fitted best"
            if others:
                excess = cost[1 + others[0]] / max(cost[1 + best], 1e-300)
                line += f"; the next valley, at {values[others[0]]:.4g}, "
                line += f"costs {excess:.3g} times as much"
            lines.append(line + ".")
        return lines

    def to_dict(self) -> Json:
        return {part.name: np.asarray(getattr(self, part.name)).tolist() for part in fields(self)}

    def plot(self) -> "Figure":
        """The cost against each delay."""
        from batchfit.report.model_error_plots import delay_figure

        return delay_figure(self.names, [self.profile(name) for name in self.names], self.refined)


class Findings(NamedTuple):
    """What the searches around a fit found, beside its answer."""

    splice_rounds: int | None = None
    delay_scan: DelayScan | None = None
    curve: ErrorCurve | None = None
    variance: np.ndarray | None = None
    route: Route | None = None
    notes: tuple[str, ...] = ()


def model_error(answer: Answer, found: Findings, listing: bool) -> ModelError | None:
    if "model_error" not in answer.rows:
        return None
    layout, alpha = answer.problem.layout, answer.problem.shared["schedule"].alpha[-1]
    t, h, _, experiment = (a[:: layout.stride] for a in layout.grids[answer.record].points[:4])
    steps = [(experiment == k) & (h > 0) for k in range(layout.space.experiments)]
    times = [(t if layout.model.discrete else t + h / 2)[own] for own in steps]
    errors = [answer.row["model_error"][own] for own in steps]
    error = ModelError(
        times, errors, [*layout.model.states], float(alpha), found.variance, found.curve
    )
    return error if listing else replace(error, t=times[0], u=errors[0])
