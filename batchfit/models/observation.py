"""What a column of the data measures, and how."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from batchfit.errors import InputError, check_choice, check_positive
from batchfit.hints import UserFunction

NORMAL, LAPLACE, POISSON, NEGATIVE_BINOMIAL = "normal", "laplace", "poisson", "negative-binomial"
AUTO = "auto"


@dataclass(frozen=True)
class Observation:
    """What a data column measures: a state's name, or a function h(t, x, p).

    scale: with "log" or "log10", model and data are compared as logarithms.
    sd: the noise's standard deviation on that scale: a number, the name of a parameter, a function
        sd(prediction, p), or "auto", which estimates it for this column.
    distribution: "normal", "laplace", or for counts "poisson" or "negative-binomial".
    dispersion: a number or the name of a parameter. A negative binomial of mean m has the variance
        m + m^2 / dispersion.
    increments: the column counts the growth of `what` since its previous row, or since `t0`.
    limits: (lower, upper). A measurement at or beyond one is censored. Either may be None.
    correlation: of normal noise, between two samples that are the median interval apart: a number,
        the name of a parameter, or "auto". It decays exponentially with time.
    """

    what: str | UserFunction
    _: KW_ONLY
    scale: str = "linear"
    sd: Any = None
    distribution: str = NORMAL
    dispersion: float | str | None = None
    increments: bool = False
    limits: tuple[float | None, float | None] | None = None
    correlation: float | str | None = field(default=None, metadata={"described": "unless default"})

    def __post_init__(self) -> None:
        if not isinstance(self.what, str) and not callable(self.what):
            raise InputError(
                f"A column must observe a state's name or a function h(t, x, p), not {self.what!r}."
            )
        check_choice("An Observation's scale", self.scale, ["linear", "log", "log10"])
        kinds = [NORMAL, LAPLACE, POISSON, NEGATIVE_BINOMIAL]
        check_choice("An Observation's distribution", self.distribution, kinds)
        check_choice("An Observation's increments", self.increments, [False, True])
        for option, value in self._values.items():
            if type(value).__name__ == "Parameter":
                raise InputError(
                    f"An Observation's {option} is a Parameter. Declare that among the model's "
                    f'parameters, and give its name here, as in {option}="noise".'
                )
        if self.sd is not None and not self.modelled_sd:
            check_positive("An Observation's sd", self.sd)
        self._check_counts()
        self._check_correlation()
        if self.limits is not None:
            object.__setattr__(self, "limits", self._checked_limits(self.limits))

    @property
    def logged(self) -> bool:
        return self.scale != "linear"

    @property
    def base(self) -> float:
        """A difference on its scale, times this, is one of natural logarithms."""
        return math.log(10) if self.scale == "log10" else 1.0

    @property
    def counts(self) -> bool:
        return self.distribution in (POISSON, NEGATIVE_BINOMIAL)

    @property
    def modelled_sd(self) -> bool:
        return isinstance(self.sd, str) or callable(self.sd)

    @property
    def beyond_least_squares(self) -> str:
        """The option that least squares cannot honour, if there is one."""
        if self.distribution != NORMAL:
            return f'distribution="{self.distribution}"'
        if self.correlation is not None:
            return "an Observation's correlation"
        if self.modelled_sd:
            return f'sd="{self.sd}"' if isinstance(self.sd, str) else "a function as sd"
        return "limits" if self.limits else ""

    @property
    def names(self) -> list[str]:
        """The parameters that it names."""
        return [v for v in self._values.values() if isinstance(v, str) and v != AUTO]

    @property
    def _values(self) -> dict[str, Any]:
        return {"sd": self.sd, "dispersion": self.dispersion, "correlation": self.correlation}

    def _check_correlation(self) -> None:
        if (rho := self.correlation) is None:
            return
        if self.distribution != NORMAL or self.limits:
            raise InputError("correlation is for normal noise without limits. Remove one of them.")
        if not isinstance(rho, str) and not (isinstance(rho, int | float) and 0 <= rho < 1):
            raise InputError(
                "An Observation's correlation must be a number from 0 to below 1, a parameter's "
                f'name or "auto", but is {rho!r}.'
            )

    def _check_counts(self) -> None:
        if self.counts and (self.sd is not None or self.logged):
            raise InputError(
                f'With distribution="{self.distribution}", the counts themselves set the noise, so '
                "an Observation takes neither sd nor a logarithmic scale. Remove it."
            )
        if self.distribution != NEGATIVE_BINOMIAL:
            if self.dispersion is not None:
                raise InputError('dispersion needs distribution="negative-binomial". Add that.')
        elif self.dispersion in (None, AUTO):
            raise InputError(
                "A negative binomial needs a dispersion: a number, or a parameter's name, as in "
                'dispersion="k" with parameters={"k": bf.Parameter(10, log=True)}.'
            )
        elif not isinstance(self.dispersion, str):
            check_positive("An Observation's dispersion", self.dispersion)

    def _checked_limits(self, given: Any) -> tuple[float | None, float | None] | None:
        try:
            low, high = (None if end is None or math.isinf(end) else float(end) for end in given)
            valid = (-math.inf if low is None else low) < (math.inf if high is None else high)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                "An Observation's limits must be (lower, upper), each a number or None, with the "
                f"lower below the upper, as in limits=(0.1, None). They are {given!r}."
            )
        if self.logged and any(end is not None and end <= 0 for end in (low, high)):
            raise InputError(
                f"On a logarithmic scale, limits must be above zero, but are {given!r}. They are "
                "in the data's own units."
            )
        return None if low is None and high is None else (low, high)


@dataclass(frozen=True, eq=False)
class Sensor(Observation):
    """What a data column measures of a PDE: a field by its name, or `what(t, u, grid, p)`.

    The function returns an array whose last axes are the grid's, and must hold on any grid. The
    column has the shape times x its other axes x sensors, or the pixels in place of the sensors.

    at: the positions, as sensors x dimensions, or times x sensors x dimensions if they move. By
        default, the model's pixels.
    width: the sd of a Gaussian footprint, over which each sensor averages.
    sd: of the noise. By default it is the data's, or else estimated.
    """

    _: KW_ONLY
    at: Any = None
    width: float = 0.0
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        if not isinstance(self.what, str) and not callable(self.what):
            raise InputError(
                "A Sensor must measure a field's name or a function what(t, u, grid, p), not "
                f"{self.what!r}."
            )
        super().__post_init__()
        if self.logged or self.increments or self.beyond_least_squares:
            raise InputError(
                "A Sensor takes at, width, and a number as sd. Its noise is normal: to compare "
                "logarithms, take them in its function and of the data."
            )
        if self.width != 0:
            check_positive("A Sensor's width", self.width)
        if self.at is not None:
            try:
                at = np.array(self.at, float)
            except (TypeError, ValueError):
                at = np.zeros(0)
            if not at.size or not 1 <= at.ndim <= 3 or np.isinf(at).any():
                raise InputError(
                    "A Sensor's at must be numbers of shape sensors x dimensions, or times x "
                    f"sensors x dimensions, but is {str(self.at)[:60]}."
                )
            object.__setattr__(self, "at", at)


def noise_name(column: str) -> str:
    """The name under which a fit keeps the sd that it estimates for a column."""
    return f"sd({column})"


def correlation_name(column: str) -> str:
    return f"correlation({column})"


def median_interval(times: Iterable[np.ndarray]) -> float:
    """Between the samples of some experiments, which is the unit of a correlation's decay."""
    intervals = np.concatenate([np.diff(np.unique(t[t < np.inf])) for t in times])
    return float(np.median(intervals)) if len(intervals) else 1.0
