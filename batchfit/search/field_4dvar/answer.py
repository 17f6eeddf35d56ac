"""What a field's 4D-Var has found, in plain arrays that any verb can make its result of."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from batchfit.errors import InputError, listed
from batchfit.hints import Values
from batchfit.links.field_4dvar.flow import Simulated
from batchfit.links.field_4dvar.unknowns import ERROR, FIRST, OFFSETS
from batchfit.problem.check import Check, checked_status
from batchfit.problem.fields.record import FieldRecord
from batchfit.problem.parameters import ParameterSpace
from batchfit.search.field_4dvar.estimate import Estimate
from batchfit.search.field_4dvar.posterior import Posterior
from batchfit.search.field_4dvar.programs import Resolution
from batchfit.search.field_4dvar.search import Search
from batchfit.solvers.status import CONVERGED, ITERATION_LIMIT, NAMES, NON_FINITE, TIME_LIMIT


class Picture(NamedTuple):
    """A solution, or its standard errors, over all the rows of a record."""

    states: np.ndarray  # times x each experiment's planes x the pixels
    readings: list[Values]  # for `every` column
    coefficients: Mapping[str, Values]

    @classmethod
    def of(cls, record: FieldRecord, found: Simulated) -> "Picture":
        read, unread, kept = iter(found.readings), iter(found.unread), [*map(id, record.columns)]
        readings = [next(read if id(own) in kept else unread) for own in record.every]
        return cls(np.asarray(found.states, float), readings, found.coefficients)


@dataclass(eq=False)
class FieldAnswer:
    """Lists run over the record's `every` column, and have NaN for one without measurements."""

    record: FieldRecord
    space: ParameterSpace
    found: Picture
    posteriors: list[Posterior]  # one for each window; none once the time is up
    windows: list[slice]
    theta: np.ndarray
    covariance: np.ndarray  # of theta; 0 for an entry that a bound holds, NaN if it is unknown
    offsets: list[float]  # empty if there are none
    noise: list[float]
    correlation: float
    log_likelihood: float  # on the observations' scales; NaN if the cost is none
    freedom: float  # that the fit spends
    count: int  # of the measurements, in each window that has them
    weight: float  # the noise's variance over that of the model's error in an interval
    waves: int
    status: str
    iterations: int
    resolution: Resolution
    backend: str
    bad: np.ndarray  # by experiment and row, whether no solution is at the noise level there
    check: Check
    notes: tuple[str, ...]

    @property
    def good(self) -> bool:
        return self.status == NAMES[CONVERGED] and not self.bad.any()

    @property
    def sse(self) -> float:
        each = zip(self.record.every, self.found.readings, strict=True)
        return float(sum(np.nansum((own.y - readings) ** 2) for own, readings in each))


def answer_of(search: Search) -> FieldAnswer:
    """Of a search that has run, with the errors of theta."""
    fit, late = search.fit, search.fit.options.runner.late
    record, unknowns = fit.record, fit.unknowns
    if fit.status == NON_FINITE and not late:
        raise InputError(
            f"The model's solution is not finite on {record.label}, on any grid and with any steps "
            "that are affordable. Check its function and its parameters' guesses. A hidden field "
            'may need a range, as in guess={"v": (1, 2)}.'
        )
    posterior, x, covariance = Posterior(fit), fit.x, np.full((len(fit.anchor),) * 2, np.nan)
    if not late:
        moved, own = x + posterior.skew(), posterior.columns[:, fit.theta]
        if not (late := fit.options.runner.late):
            x, covariance = moved, (own + own.T) / 2
    limited, found = fit.iterations >= search.most_iterations, fit.simulate(x=x)
    check = Check() if late or limited else _check(search)
    status = checked_status(np.asarray(ITERATION_LIMIT if limited else fit.status), check)

    def by_column(values: list[float]) -> list[float]:
        given = dict(zip(map(id, record.columns), values, strict=True))
        return [given.get(id(own), np.nan) for own in record.every]

    each, waving = zip(fit.noise, found.readings, strict=True), len(record.model.fields)
    likelihood = sum(own.log_likelihood(readings, search.last) for own, readings in each)
    answer = FieldAnswer(
        record=record,
        space=unknowns.space,
        found=Picture.of(record, found),
        posteriors=[] if late else [posterior],
        windows=[slice(0, record.times)],
        theta=x[fit.theta],
        covariance=covariance,
        offsets=by_column(x[unknowns.places[OFFSETS]].tolist()) if unknowns.offsets else [],
        noise=by_column([own.estimated for own in fit.noise]),
        correlation=float(np.mean([own.correlation for own in fit.noise])),
        log_likelihood=likelihood
        if search.terms.loss == "l2" and not unknowns.imperfect
        else np.nan,
        freedom=fit.freedom,
        count=fit.count,
        weight=_weight(fit, found),
        waves=round(np.sum(fit.shares * fit.prior.counts * (fit.prior.curves < waving))),
        status=TIME_LIMIT if late else NAMES[int(status)],
        iterations=fit.iterations,
        resolution=fit.fine,
        backend=fit.programs.descents.backend,
        bad=search.bad(),
        check=check,
        notes=(*search.notes, *_notes(fit)),
    )
    fit.programs.forget()
    return answer


def _weight(fit: Estimate, found: Simulated) -> float:
    """The noise is taken as a share of its data's spread, and the error of the states'."""
    if not fit.unknowns.imperfect:
        return np.inf
    error = np.mean(fit.prior.variance[fit.unknowns.places[ERROR]])
    return float(fit.loudness**2 * np.var(found.states) / error)


def _check(search: Search) -> Check:
    resolving = search.resolving
    coarse, fine = resolving.coarse.describe(), search.fit.fine.describe()
    text = f"The answer on {fine} is the same as on {coarse}."
    if not resolving.agrees:
        text = (
            f"A finer simulation does not confirm the fit: it still moves between {coarse} and "
            f"{fine}, and no finer one is affordable. The field may have a jump, or the model too "
            "little damping."
        )
    elif not resolving.ladder.movable and not search.notes:
        text += " No finer grid was tried, since the model's functions are tied to its own."
    return {"agrees": bool(resolving.agrees), "stretches": 1, "text": text}


def _notes(fit: Estimate) -> list[str]:
    own, model = fit.unknowns.places[FIRST], fit.record.model
    declared = model.initial or any(one.data.initial for one in fit.record.experiments)
    unseen = [model.fields[k] for k in np.unique(fit.unknowns.curves[own][fit.curvature.held[own]])]
    smooth = dict.fromkeys(noise.column.name for noise in fit.noise if noise.taps)
    notes = [f"No measurement depends on the mean of {listed(unseen)}, so it stays at its guess."]
    return notes * bool(unseen and not declared) + [
        f"The noise of {listed(smooth)} is smooth in space, and the errors allow for that."
    ] * bool(smooth)
