"""The answer of a field's 4D-Var, as the user gets it."""

import contextvars
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from batchfit.analysis.verdict import verdict
from batchfit.ensemble import hosts
from batchfit.ensemble.runner import Runner
from batchfit.entries import entry_name
from batchfit.errors import InputError, listed
from batchfit.hints import Json, Values
from batchfit.linalg.threads import single_blas_thread
from batchfit.links.field_4dvar.flow import Simulated
from batchfit.links.field_4dvar.unknowns import FIRST, OFFSETS
from batchfit.problem.check import Check, checked_status
from batchfit.results.denoise import Denoised, WeightTrial
from batchfit.search.field_4dvar.estimate import Estimate
from batchfit.search.field_4dvar.posterior import Posterior
from batchfit.search.field_4dvar.search import Search
from batchfit.solvers.status import ITERATION_LIMIT, NAMES, NON_FINITE, TIME_LIMIT

Spread = Simulated | Callable[[], Simulated] | None  # now, later, or not once the time is up


def answer_of(search: Search) -> Denoised:
    """Of a search that has run, with its errors."""
    data, model, options = search.fit.record.data, search.fit.record.model, search.options
    fit, runner = search.fit, options.runner
    if fit.status == NON_FINITE and not runner.late:
        raise InputError(
            f"The model's solution is not finite on {data.label}, on any grid and with any steps "
            "that are affordable. Check its function and its parameters' guesses. A hidden field "
            'may need a range, as in guess={"v": (1, 2)}.'
        )
    posterior, x, errors = Posterior(fit), fit.x, np.full(len(fit.anchor), np.nan)
    if not runner.late:
        errors, x = posterior.theta_errors, x + posterior.skew()
    spread: Spread = _detached(fit, posterior.spread)
    if not runner.late and (fit.exact or model.varying or runner.checkpoint or hosts.count() > 1):
        spread = posterior.spread()
    if runner.late:
        return _result(search, fit.x, np.nan * errors, None)
    return _result(search, x, errors, spread)


def _detached(fit: Estimate, compute: Callable[[], Simulated]) -> Callable[[], Simulated]:
    """The computation for after the verb has returned: on its device, but without its runner."""
    context = contextvars.copy_context()

    def later() -> Simulated:
        fit.programs.options = fit.programs.options._replace(runner=Runner())
        with single_blas_thread():
            return context.run(compute)

    return later


def _result(search: Search, x: np.ndarray, errors: np.ndarray, spread: Spread) -> Denoised:
    fit, late = search.fit, spread is None
    record, model, space = fit.record, fit.record.model, fit.unknowns.space
    rows = slice(len(record.t) - len(record.data.t), None)
    found, theta = fit.simulate(x=x), space.to_natural(x[fit.theta])

    def as_field(planes: Values) -> np.ndarray:
        return model.unflatten(np.array(planes[rows], float).reshape(len(record.data.t), -1))

    values = space.named(theta) | dict(found.coefficients)
    stated = space.named(errors * np.where(space.log, theta, space.scale))
    for name, own in found.coefficients.items():
        stated[name] = spread.coefficients[name] if isinstance(spread, Simulated) else np.nan * own
    names = [column.name for column in record.columns]
    status = ITERATION_LIMIT if fit.iterations >= search.most_iterations else fit.status
    bad, spent = search.bad(), fit.freedom / fit.count
    check = {} if late or fit.iterations >= search.most_iterations else _check(search)
    state_errors: object = as_field(spread.states) if isinstance(spread, Simulated) else None
    if callable(spread):
        state_errors = lambda: as_field(spread().states)  # noqa: E731
    return Denoised(
        t=record.data.t,
        states=as_field(found.states),
        state_errors=state_errors,  # type: ignore[arg-type]
        parameters={name: values[name] for name in model.unknowns},
        errors={name: stated[name] for name in model.unknowns},
        noise={name: own.estimated for name, own in zip(names, fit.noise, strict=True)},
        correlation=float(np.mean([own.correlation for own in fit.noise])),
        offsets=dict(zip(names, x[fit.unknowns.places[OFFSETS]].tolist(), strict=False)),
        weight=np.inf,
        trials=[WeightTrial(np.inf, 1 - spent, spent, 1 + spent)],
        status=TIME_LIMIT if late else NAMES[int(checked_status(np.asarray(status), check))],
        iterations=fit.iterations,
        scheme="etdrk4",
        substeps=fit.fine.substeps,
        backend=fit.programs.backend,
        doubts=("its best solution leaves a misfit that is no noise",)
        * bool(bad.any() and not late),
        verdict=verdict(bad[rows], record.data.t, np.zeros(len(record.data.t), int), exact=True),
        check=check,
        hidden=False,
        splice_rounds=None,
        name=record.data.name,
        state_names=model.fields,
        lengths=model.grid.length,
        waves=round(np.sum(fit.shares * fit.prior.counts * (fit.prior.curves < len(model.fields)))),
        points=fit.fine.points,
        notes=(*record.notes, *search.notes, *_notes(fit)),
        coordinates=record.coordinates,
        **_measurements(fit, found, rows),
    )


def _measurements(fit: Estimate, found: Simulated, rows: slice) -> Json:
    """The result's data and their fit: shaped like the states, or else by channel."""
    model, columns = fit.record.model, fit.record.columns
    if not model.sensors:
        each = zip(columns, found.readings, strict=True)
        fitted = replace(fit.record, columns=[own._replace(y=np.asarray(y)) for own, y in each])
        planes = (own.pixels()[rows] for own in (fit.record, fitted))
        measured, estimate = (model.unflatten(a.reshape(len(a), -1)) for a in planes)
        return {"channels": model.fields, "measured": measured, "fitted": estimate}

    def flat(arrays: list) -> np.ndarray:
        return np.hstack([own.reshape(len(own), -1) for own in arrays])[rows]

    channels = [entry_name(own.name, at) for own in columns for at in np.ndindex(own.y.shape[1:])]
    sensors = {
        own.name: {
            "shape": own.y.shape[1:],
            "at": own.at[rows] if own.at is not None and own.at.ndim == 3 else own.at,
            "complex": own.complex,
        }
        for own in columns
    }
    arrays = {"measured": flat([own.y for own in columns]), "fitted": flat(found.readings)}
    return {"channels": tuple(channels), "sensors": sensors, **arrays}


def _check(search: Search) -> Check:
    coarse, agrees, fine = (
        search.resolving.coarse,
        search.resolving.agrees,
        search.fit.fine.describe(),
    )
    text = f"The answer on {fine} is the same as on {coarse.describe()}."
    if not agrees:
        text = (
            f"A finer simulation does not confirm the fit: it still moves between "
            f"{coarse.describe()} and {fine}, and no finer one is affordable. The field may have a "
            "jump, or the model too little damping."
        )
    elif not search.resolving.ladder.movable and not search.notes:
        text += " No finer grid was tried, since the model's functions are tied to its own."
    return {"agrees": bool(agrees), "stretches": 1, "text": text}


def _notes(fit: Estimate) -> list[str]:
    own, fields = fit.unknowns.places[FIRST], fit.record.model.fields
    unseen = [fields[k] for k in np.unique(fit.unknowns.curves[own][fit.curvature.held[own]])]
    smooth = [noise.column.name for noise in fit.noise if noise.taps]
    notes = [f"No measurement depends on the mean of {listed(unseen)}, so it stays at its guess."]
    return notes * bool(unseen) + [
        f"The noise of {listed(smooth)} is smooth in space, and the errors allow for that."
    ] * bool(smooth)
