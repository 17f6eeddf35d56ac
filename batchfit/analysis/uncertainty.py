"""Standard errors and bands, from the fit linearised at its optimum: covariance = s^2 (J'J)^-1.

s^2 is the variance of a weighted misfit. It follows from the data's sd where one is given, and is
otherwise the sum of their squares over n - k. k is the trace of the matrix that maps the data to
the fit, which for an exact model is the number of unknowns that the data determine. Under
a likelihood, the covariance is the inverse of its information: see `curvature`.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from batchfit import device
from batchfit.analysis.anchors import Anchors, anchor_points, anchors_of, on_curve
from batchfit.analysis.curvature import observed
from batchfit.analysis.jacobians import linearise, obstacles
from batchfit.analysis.lingering import lingering
from batchfit.analysis.standardised import Standardised
from batchfit.hints import Rows
from batchfit.lazy import OnFirstUse
from batchfit.linalg.square_root import Covariance, covariance
from batchfit.linalg.threads import single_blas_thread
from batchfit.models.model import Parameters
from batchfit.models.observation import LAPLACE
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.noise import from_residuals
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.problem import Answer

ON_LOWER, ON_UPPER, UNDETERMINED = "on its lower bound", "on its upper bound", "not determined"
# An error beyond these says nothing: in typical sizes, and for a logarithm.
WIDEST_ERROR, WIDEST_LOG_ERROR = 100.0, 5.0
FROM_RIDGE = 0.1  # the share of a variance from which the data do not bound it


class Band(NamedTuple):
    """One experiment's trajectory, with one standard deviation; NaN where that is unknown."""

    t: np.ndarray
    states: np.ndarray  # times x states
    state_errors: np.ndarray
    fitted: np.ndarray  # times x channels, on each observation's scale
    fitted_errors: np.ndarray


@dataclass(eq=False)
class Uncertainty:
    """The arrays have one entry for each of `labels`: every number among the unknowns."""

    errors: Parameters  # laid out like the parameters
    labels: list[str]
    values: np.ndarray
    covariance: np.ndarray  # NaN for what is flagged
    lower: np.ndarray
    upper: np.ndarray
    log: np.ndarray
    flags: dict[str, str]
    noise: float  # the sd of a weighted misfit
    degrees: float  # of freedom of `noise`; infinite if the data's sd was given
    notes: list[str]
    # By experiment, at the data's times; and at the integrator's steps. Those of a large field are
    # computed when they are first read.
    bands: list[Band] = OnFirstUse()  # type: ignore[assignment]  # noqa: RUF009
    curves: list[Band] = OnFirstUse()  # type: ignore[assignment]  # noqa: RUF009
    widening: float = 1.0  # of the intervals, because maximum likelihood understates an sd
    anchors: list[Anchors] = field(default_factory=list)  # by experiment, if there are any
    prior_precision: np.ndarray | None = None  # of each number, from its prior
    priors: dict[str, str] = field(default_factory=dict)  # by label, in words

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"bands": self.bands, "curves": self.curves}

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlations(self) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.covariance / np.outer(self.standard_errors, self.standard_errors)

    def quantile(self, level: float = 0.95, prior_share: Any = 0.0) -> Any:
        """How many standard errors either side hold the truth with this probability.

        The share of a variance that rests on priors does not depend on the estimated noise.
        """
        from scipy.special import ndtri, stdtrit

        own = float(stdtrit(min(self.degrees, 1e12), (1 + level) / 2)) * self.widening
        return (
            (1 - prior_share) * own**2 + prior_share * float(ndtri((1 + level) / 2)) ** 2
        ) ** 0.5

    def prior_share(self, slopes: np.ndarray) -> np.ndarray:
        """Of the variance of each function whose slopes by the numbers are a column."""
        if self.prior_precision is None:
            return np.zeros(slopes.shape[1])
        moved = np.nan_to_num(self.covariance) @ slopes
        return np.minimum(self.prior_precision @ moved**2 / (np.sum(slopes * moved, 0) + 1e-300), 1)

    def intervals(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Symmetric in the logarithm for `log=True`, and cut off at the bounds."""
        shares = 0.0 if self.prior_precision is None else self.prior_share(np.eye(len(self.values)))
        reach = np.outer([-1, 1], self.quantile(level, shares) * self.standard_errors)
        relative = np.where(self.log, reach, 0) / np.where(self.log, self.values, 1)
        ends = np.where(self.log, self.values * np.exp(relative), self.values + reach)
        low, high = np.clip(ends, self.lower, self.upper)
        return low, high


def estimate_uncertainty(answer: Answer, listing: bool) -> Uncertainty:
    """The uncertainty of its best member, worked out on the CPU whichever verb asks for it."""
    with device.on(device.cpus()[0]):
        return _estimate(answer, listing)


def _estimate(answer: Answer, listing: bool) -> Uncertainty:
    problem, layout, record, row = answer.problem, answer.problem.layout, answer.record, answer.row
    space, grid, case = layout.space, layout.grids[record], problem.case(record)
    values = space.to_natural(row["theta"])
    on_lower, on_upper = values <= space.lower, values >= space.upper
    readings = np.hstack([row["states"], row["fitted"]])[:, None]
    spread = np.full(readings.shape, np.nan)
    matrix = np.full((len(values), len(values)), np.nan)
    undetermined = np.zeros(len(values), bool)
    noise, degrees, widening = np.nan, np.nan, 1.0
    size, (nodes, block) = len(layout.model.states), row["x"].shape

    notes, every, places = obstacles(row), problem.links.shares, None
    anchors, kept = list[Anchors](), anchor_points(layout, record, problem.links.has_nodes)
    if answer.covariance is not None:
        noise, degrees = row["noise"].mean(), np.isfinite(grid.y).sum() - row["freedom"]
        matrix, undetermined = parameter_covariance(space, values, answer.covariance, 1.0)
        spread = np.sqrt(answer.covariance.variances)[:, None]
        anchors = anchors_of(answer, kept, answer.covariance, 1.0)
    elif not notes:
        case, point = problem.links.exacting(case, row)
        linear, jacobian, read, _ = linearise(problem, case, point, row.get("noise"))
        if all(np.isfinite(term.jacobian).all() for term in linear.terms):
            if not problem.links.has_nodes:  # its curves took other steps than the fit
                read = np.concatenate([readings, read[:, 1:]], axis=1)
            readings, held = read, on_lower | on_upper
            with single_blas_thread(compiled=not layout.has_likelihood):  # `observed` calls SciPy
                shown = np.arange(len(layout.given.states))
                sets = np.concatenate(kept)[:, None] * read[0].size + shown
                unit = covariance(linear.terms, jacobian, nodes, block, held, sets)
                variances = unit.variances.reshape(-1, *read.shape[1:])[: len(read)]
                if layout.has_likelihood:
                    noise, (degrees, widening) = 1.0, _freedom(answer, variances[:, 0, size:])
                    if _is_smooth(layout):
                        again = lambda moved: linearise(problem, case, moved, row["noise"]).linear  # noqa: E731
                        unit = observed(again, linear, point, jacobian, held, unit, sets)
                        variances = unit.variances.reshape(variances.shape)
                else:
                    noise, degrees, notes = _noise(case, grid.sd, row, variances[:, 0, size:])
                for shares in () if every is None else every[1:]:
                    more = linearise(problem, case | {"shares": shares}, point, row.get("noise"))
                    own = np.sum((more.readings.jacobian[..., block:] @ unit.root) ** 2, axis=-1)
                    readings = np.hstack([readings, more.values[:, 1:]])
                    variances = np.hstack([variances, own.reshape(read.shape)[:, 1:]])
            if every is not None:
                places = np.append(0, every[:, 1:])
            factor, said = lingering(answer)
            spread, notes = factor * noise * np.sqrt(variances), notes + said
            matrix, undetermined = parameter_covariance(space, values, unit, factor * noise)
            anchors = anchors_of(answer, kept, unit, factor * noise)
            known = row["states"], layout.scales[record].size, undetermined.any()
            spread[..., :size] = without_vague(spread[..., :size], *known)
        else:
            notes = ["No standard errors: the model's derivative is not finite at the best fit."]

    labels = space.labels([data.name for data in layout.data(record)])
    bands, curves = _bands(layout, record, readings, spread, places)
    return Uncertainty(
        **parameter_fields(space, labels, values, matrix, undetermined, listing),
        noise=float(noise),
        degrees=float(degrees),
        notes=notes,
        bands=bands,
        curves=curves,
        widening=widening,
        anchors=anchors,
        prior_precision=space.prior_precision(values) if space.has_priors else None,
    )


def parameter_fields(
    space: ParameterSpace,
    labels: list[str],
    values: np.ndarray,
    matrix: np.ndarray,
    undetermined: np.ndarray,
    listing: bool,
) -> dict[str, Any]:
    """What an `Uncertainty` holds of the parameters. One that is flagged has no error."""
    causes = [values <= space.lower, values >= space.upper, undetermined]
    flags = np.select(causes, [ON_LOWER, ON_UPPER, UNDETERMINED], "")
    matrix = np.where((flags != "") | (flags != "")[:, None], np.nan, matrix)
    return {
        "errors": space.named(np.sqrt(np.diag(matrix)), listing),
        "labels": labels,
        "values": values,
        "covariance": matrix,
        "lower": space.lower,
        "upper": space.upper,
        "log": space.log,
        "priors": {labels[k]: words for k, words in space.priors_in_words().items()},
        "flags": {label: str(flag) for label, flag in zip(labels, flags, strict=True) if flag},
    }


def without_vague(
    errors: np.ndarray, states: np.ndarray, typical: np.ndarray, undetermined: np.bool_
) -> np.ndarray:
    """The states' errors, by point, reading and state, with NaN for those that say nothing.

    If a parameter is `undetermined`, a state that trades off against it is open where it is small.
    """
    vague = errors > WIDEST_ERROR * np.maximum(np.abs(states).max(axis=0), typical)
    return np.where(vague | (undetermined & vague.any(axis=(0, 1))), np.nan, errors)


def _is_smooth(layout: Layout) -> bool:
    """Whether the cost has a curvature, and each node follows from the one before."""
    kinked = any(seen.distribution == LAPLACE for seen in layout.channels.values())
    return not kinked and not layout.model.delays


@np.errstate(all="ignore")
def _freedom(answer: Answer, variances: np.ndarray) -> tuple[float, float]:
    """Of the column whose estimated noise rests on the fewest measurements; and the widening that
    makes the intervals of least squares exact."""
    found = Standardised(answer.problem.layout, answer.record, answer.row)
    informative = ~np.isnan(found.y) & (found.side == 0)
    counts = informative.sum(axis=(0, 1))
    used = np.sum(variances[:, None] / found.resolution**2, axis=(0, 1), where=informative)
    if not (estimated := found.estimated & (counts > 0)).any():
        return np.inf, 1.0
    names = np.array([repr(seen.names or k) for k, seen in enumerate(found.channels)])
    pools = names[estimated, None] == names
    counts, degrees = pools @ counts, np.maximum(pools @ (counts - used), 0.5)
    return float(degrees.min()), float(np.sqrt(counts / degrees)[degrees.argmin()])


def _noise(
    case: Case, sd: np.ndarray, row: Rows, variances: np.ndarray
) -> tuple[float, float, list[str]]:
    """The sd of a weighted misfit, its degrees of freedom, and any doubts about it."""
    present = ~np.isnan(case["y"])
    weight = np.broadcast_to(case["noise"].weight, present.shape)
    misfits = (weight * (row["fitted"][:, None] - case["y"]))[present]
    degrees = present.sum() - np.sum((weight**2 * variances[:, None])[present])
    seen = np.sqrt(from_residuals(misfits, degrees)) if degrees > 0.5 else np.nan
    seen, inflation = row.get("noise", seen), row.get("noise_inflation", 1.0)
    if not np.isnan(sd[present]).any():
        given, notes = np.sqrt(np.mean((weight * sd)[present] ** 2)), []
        if degrees > 0.5 and abs(np.log(seen / given + 1e-300)) > 0.2 + 3 / np.sqrt(degrees):
            notes = [
                f"The misfits are {seen / given:.3g} times the given sd, and the standard errors "
                "rest on that sd. Check it, and the model."
            ]
        return given * inflation, np.inf, notes
    if degrees > 0.5:
        return float(seen * inflation), degrees, []
    return np.nan, np.nan, ["No standard errors: too few measurements to judge the noise. Give sd."]


def parameter_covariance(
    space: ParameterSpace, values: np.ndarray, unit: Covariance, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance in the user's units, and which entries the data leave open."""
    slope = noise * np.where(space.log, values, space.scale)
    matrix = unit.theta * np.outer(slope, slope)
    vague = np.sqrt(np.diag(matrix)) > widest_errors(space, values)
    return matrix, (unit.from_ridge > FROM_RIDGE) | vague


def widest_errors(space: ParameterSpace, values: np.ndarray) -> np.ndarray:
    typical = np.where(space.guessed, np.maximum(abs(values), space.size), np.inf)
    widest = np.minimum(WIDEST_ERROR * typical, space.upper - space.lower)
    return np.where(space.log, WIDEST_LOG_ERROR * values, widest)


def _bands(
    layout: Layout, record: int, values: np.ndarray, errors: np.ndarray, shares: np.ndarray | None
) -> tuple[list[Band], list[Band]]:
    """By experiment, the bands at the data's times and at every reading.

    A point's readings lie at these `shares` of the way to the next, or else equally spaced.
    """
    points, rows = layout.grids[record].points, layout.grids[record].rows
    size, shown = len(layout.model.states), len(layout.given.states)
    parts = values.shape[1]
    start = points.t if points.events is None else points.events["clock"]
    if shares is None:
        t = start[:, None] + points.h[:, None] * np.arange(parts) / parts
    else:
        order = np.argsort(shares)
        t = start[:, None] + points.h[:, None] * shares[order]
        values, errors = values[:, order], errors[:, order]

    def band(where: tuple | np.ndarray) -> Band:
        (x, y), (dx, dy) = (np.hsplit(array[where], [size]) for array in (values, errors))
        return Band(t[where], x[:, :shown], dx[:, :shown], y, dy)

    curves = [band(on_curve(layout, record, k, parts)) for k in range(len(rows))]
    return [band((own, 0)) for own in rows], curves
