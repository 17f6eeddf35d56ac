"""Draw from the posterior of a model's parameters and states."""

import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from batchfit.analysis.anchors import anchor_points
from batchfit.analysis.convergence import effective_size, r_hat
from batchfit.data.data import Data
from batchfit.device import takes_device
from batchfit.ensemble.route import Route
from batchfit.ensemble.runner import Listener
from batchfit.errors import BatchfitWarning, InputError
from batchfit.hints import Json
from batchfit.models.model import Model
from batchfit.problem.layout import Layout
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.problem import Objective
from batchfit.results.advice import warn_if_contradicted
from batchfit.results.draws import Draws
from batchfit.results.fit import Result, make_result
from batchfit.search.field_4dvar.answer import FieldAnswer
from batchfit.search.request import Request
from batchfit.search.sampling.chains import Drawn
from batchfit.search.sampling.drawing import draw
from batchfit.search.solve import solve
from batchfit.search.starts import SolveOptions
from batchfit.tasks.fields.fitted import as_result
from batchfit.tasks.fields.sampled import drawn_fields
from batchfit.tasks.options import checked, checked_objective, record_of, with_background
from batchfit.tasks.running import deadline_of, open_runner

FEWEST_TURNS = 4  # of the chains, for their diagnostics


@takes_device()
def sample(
    model: Model,
    data: Data | Sequence[Data],
    *,
    draws: int = 1000,
    start: Any = None,
    objective: Objective | None = None,
    background: Result | tuple | None = None,
    starts: int = 32,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 60.0,
    progress: Listener | None = None,
    device: str = "auto",
    time_limit: float | None = None,
) -> Draws:
    """Fit the model, and draw from the posterior around every optimum that the fit found.

    The draws of an exact ODE come from Markov chains. Others are approximate, and say so.
    start: the result of a `fit` or `denoise`, from which the first of the `starts` begins.
    time_limit: seconds, after which it returns the draws so far.
    The other arguments are those of `fit`.
    """
    deadline = deadline_of(time_limit)
    model, solver = checked(model, None, None, seed, starts=starts, draws=draws)
    objective = checked_objective(objective)
    if getattr(objective, "loss", "l2") != "l2":
        raise InputError(
            'A robust loss is no likelihood, so sample cannot use it. Use distribution="laplace".'
        )
    experiments, listing = record_of(model, data)
    model, objective, forecast = with_background(model, experiments, objective, background)
    start = forecast if start is None else start
    settings = {"objective": objective, "draws": draws, "starts": starts, "seed": seed}
    if start is not None:
        settings["start"] = [getattr(start, name, None) for name in ("t", "states", "parameters")]
    saving = checkpoint, checkpoint_every, progress
    with open_runner("sample", model, experiments, settings, *saving, deadline=deadline) as runner:
        options = SolveOptions(solver, starts, seed, runner)
        request = Request(model, [experiments], objective, options, start)
        ((answer, found),) = solve(request)
        if isinstance(answer, FieldAnswer):
            fit, space = as_result(answer, found, listing, objective), answer.space
            parts, reason = drawn_fields(answer, draws), "the model is a PDE"
        else:
            fit = make_result(answer, found, listing)
            layout, drawn, reason = draw(request, answer, fit.uncertainty, draws)
            parts, space = _parts(layout, drawn), layout.space
        fit.estimate, method = fit.uncertainty, "linearised draws" if reason else "Markov chains"
        route = Route(method, reason or "the model is exact", tuple(runner.runs))
        result = _result(space, parts, fit, reason, draws, route)
        runner.finish(result, keep=not runner.late)
    warn_if_contradicted([answer])
    for doubt in result.doubts:
        warnings.warn(doubt, BatchfitWarning, stacklevel=3)
    return result


def _parts(layout: Layout, drawn: Drawn) -> Json:
    """As those of `drawn_fields`."""

    @cache
    def paths() -> Json:
        logged = [seen.logged for seen in layout.channels.values()]
        states, seen = np.split(drawn.read(), [len(layout.model.states)], axis=2)
        seen = np.where(logged, np.exp(np.where(logged, seen, 0)), seen).transpose(2, 0, 1)
        states, rows = states[..., : len(layout.given.states)], layout.grids[0].rows
        return {
            "states": [states[:, own] for own in rows],
            "fitted": [dict(zip(layout.channels, seen[..., own], strict=True)) for own in rows],
            "firsts": [states[:, own[0]] for own in anchor_points(layout, 0, False, np.inf)],
        }

    return {"theta": drawn.theta, "chains": drawn.chains, "paths": paths}


def _result(
    space: ParameterSpace, parts: Json, fit: Result, reason: str, wanted: int, route: Route
) -> Draws:
    listing, natural = isinstance(fit.t, list), space.to_natural(parts["theta"])
    labels = space.labels([data.name for data in (fit.data if listing else [fit.data])])
    parameters, count, whole = {}, len(natural), parts.get("chains")
    for name, where in space.slices.items():
        value, copies = space.templates[name], space.copies(name)
        shape = value.shape if isinstance(value, np.ndarray) else (-1,)
        parameters[name] = natural[:, where].reshape(count, *[copies] * (copies > 1), *shape)
    for name, own in parts.get("coefficients", {}).items():
        parameters[name] = own
        labels += [f"{name}{list(at)}" for at in np.ndindex(own.shape[1:])]
    turns, chains = (count, 1) if whole is None else whole.shape[:2]
    ess, rhat = np.full(len(labels), float(count)), np.ones(len(labels))
    if whole is not None and turns >= FEWEST_TURNS:
        ess, rhat = effective_size(whole) * count / (turns * chains), r_hat(whole)
    elif whole is not None:
        ess, rhat = np.nan * ess, np.nan * rhat
    own_ones = slice(None) if listing else 0
    return Draws(
        parameters=parameters,
        states=lambda: parts["paths"]()["states"][own_ones],
        fitted=lambda: parts["paths"]()["fitted"][own_ones],
        firsts=lambda: parts["paths"]()["firsts"],
        count=count,
        ess=dict(zip(labels, ess.tolist(), strict=True)),
        rhat=dict(zip(labels, rhat.tolist(), strict=True)),
        approximation=reason,
        chains=chains,
        wanted=wanted,
        fit=fit,
        route=route,
    )
