"""The figures of a fit, which its words, tables and page read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from batchfit.analysis.describing import Column
from batchfit.analysis.uncertainty import Uncertainty
from batchfit.data.coordinates import Coordinates
from batchfit.data.estimate import Estimate, by_sensor
from batchfit.ensemble.route import Route
from batchfit.errors import check_level
from batchfit.events import Event
from batchfit.hints import Json
from batchfit.models.model import Model, Parameters
from batchfit.problem.check import Check, contradicts
from batchfit.problem.problem import Objective
from batchfit.results.findings import DelayScan, ModelError
from batchfit.solvers.status import TIME_LIMIT


class Start(NamedTuple):
    """Where one start ended."""

    cost: float
    status: str
    iterations: int
    parameters: Parameters


class Optimum(NamedTuple):
    """A fit that some starts converged to."""

    cost: float
    sse: float
    starts: int
    parameters: Parameters


class FittedModel(NamedTuple):
    """A model, with the key that its functions and the events' `actions` had during the fit."""

    model: Model
    actions: Sequence[Event]
    key: tuple | None


@dataclass(eq=False)
class FitData:
    _fitted_model = cast(FittedModel | None, None)  # it is no field, so it is not saved

    parameters: Parameters
    sse: float  # squared misfits on the observations' scales, before weights and loss
    cost: float
    status: str
    t: Any = field(repr=False)
    states: Any = field(repr=False)  # data times x states
    state_names: tuple[str, ...]
    members: list[Start] = field(repr=False)
    reached_best: int
    measured: Any = field(repr=False)  # by observed column, in the data's units
    fitted: Any = field(repr=False)  # the same, as the model gives it
    log_channels: tuple[str, ...] = field(repr=False)
    optima: list[Optimum] = field(repr=False)  # the best first
    estimate: Uncertainty | Callable[[], Uncertainty] = field(
        repr=False, metadata={"saved": "uncertainty"}
    )
    notes: tuple[str, ...] = field(default=(), repr=False)
    model: Model | None = field(default=None, repr=False)
    data: Any = field(default=None, repr=False)
    model_error: ModelError | None = field(default=None, repr=False)
    delay_scan: DelayScan | None = field(default=None, repr=False)
    # "at_noise_level" (None if the data cannot tell), the "windows" where it is not, and a "text".
    verdict: Json = field(default_factory=dict, repr=False)
    splice_rounds: int | None = None  # if there was a search, whose answer is the last member
    # None in a folder of the first release.
    objective: Objective | None = field(default=None, repr=False)
    check: Check = field(default_factory=Check, repr=False)
    # By label, each first state that is estimated: its experiment, its state's place and its time.
    free_states: dict[str, tuple[int, int, float]] = field(default_factory=dict, repr=False)
    # With every constant, for the data on their own scale. NaN for a cost that is no likelihood.
    log_likelihood: float = field(default=np.nan, repr=False)
    aic: float = field(default=np.nan, repr=False)
    bic: float = field(default=np.nan, repr=False)
    # By column, the sd on the observation's scale: a number, or else one for each row.
    noise: dict[str, Any] = field(default_factory=dict, repr=False)
    columns: dict[str, Column] = field(default_factory=dict, repr=False)
    # Under a likelihood, like `measured`: the quantile residuals, and the sides of censored values.
    standardised: Any = field(default=None, repr=False)
    censored: Any = field(default=None, repr=False)
    # By experiment, each dose and timed event: the state that it goes to, or "", its start and end.
    doses: list[list[tuple[str, float, float]]] = field(default_factory=list, repr=False)
    route: Route | None = field(default=None, repr=False)  # None in a folder of an earlier release
    # By experiment, as in a Denoised, if sensors took the measurements.
    sensors: list[dict[str, Json]] = field(default_factory=list, repr=False)
    tied: int = field(default=0, repr=False)  # how many of `optima` are `ties`

    @property
    def ties(self) -> list[Optimum]:
        """The other optima that fit as well. The one that is reported is nearest the guess."""
        return self.optima[1 : 1 + self.tied]

    @property
    def noise_errors(self) -> dict[str, float]:
        """The standard error of each entry of `noise` that is one estimated number."""
        errors = dict(zip(self.uncertainty.labels, self.uncertainty.standard_errors, strict=True))
        return {name: float(errors[c.sd]) for name, c in self.columns.items() if c.sd in errors}

    @property
    def contradicted(self) -> bool:
        """Whether an independent simulation gives another misfit."""
        return contradicts(self.check)

    @property
    def converged(self) -> bool:
        """Whether any start converged, the search ended, and the answer is not contradicted."""
        finished = not self.contradicted and self.status != TIME_LIMIT
        return finished and any(one.status == "converged" for one in self.members)

    @property
    def initial_states(self) -> dict[str, tuple[float, float]]:
        """The first states that no `initial` gives, each with its standard error."""
        found = {}
        for label, (experiment, state, t) in self.free_states.items():
            curve = self.uncertainty.curves[experiment]
            at = np.abs(curve.t - t).argmin(), state
            found[label] = float(curve.states[at]), float(curve.state_errors[at])
        return found

    @property
    def uncertainty(self) -> Uncertainty:
        """The covariance of the parameters, and the bands of the states."""
        if callable(self.estimate):
            self.estimate = self.estimate()
        return self.estimate

    @property
    def errors(self) -> Parameters:
        """Standard errors, laid out like `parameters`; NaN for those in `flags`."""
        return self.uncertainty.errors

    @property
    def flags(self) -> dict[str, str]:
        """The parameters that lie on a bound, or that the data do not determine."""
        return self.uncertainty.flags

    @property
    def state_errors(self) -> Any:
        """The standard errors of `states`."""
        errors = [band.state_errors for band in self.uncertainty.bands]
        return errors if isinstance(self.t, list) else errors[0]

    @property
    def residuals(self) -> Any:
        """Data minus model, by column and on the observation's scale."""

        def difference(name: str, y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
            if name not in self.log_channels:
                return y - fitted
            return np.log(y / fitted) / self.columns.get(name, Column()).base

        def differences(measured: dict, fitted: dict) -> dict[str, np.ndarray]:
            return {name: difference(name, y, fitted[name]) for name, y in measured.items()}

        if isinstance(self.t, list):
            return list(map(differences, self.measured, self.fitted))
        return differences(self.measured, self.fitted)

    def _estimate(self, number: int) -> Estimate:
        """Of one experiment."""
        parts = self.t, self.states, self.state_errors, self.measured, self.fitted, self.data
        t, states, errors, measured, fitted, data = (
            part[number] if isinstance(self.t, list) else part for part in parts
        )
        y, fit = (np.column_stack(list(part.values())) for part in (measured, fitted))
        coordinates = getattr(data, "coordinates", None) or Coordinates()
        errors = None if np.isnan(errors).all() else errors
        parts = states, errors, tuple(measured), y, fit, coordinates
        sensors = by_sensor(self.sensors[number] if self.sensors else {}, y, fit)
        return Estimate(t, self.state_names, *parts, sensors)

    def _varying(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The values and the errors of each parameter that varies in space."""
        names = [name for name in self.parameters if name not in self.members[0].parameters]
        return {name: (self.parameters[name], self.errors[name]) for name in names}

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Each parameter's confidence interval; NaN for those in `flags`."""
        check_level(level)
        low, high = (ends.tolist() for ends in self.uncertainty.intervals(level))
        return dict(zip(self.uncertainty.labels, zip(low, high, strict=True), strict=True))
