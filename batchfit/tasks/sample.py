"""Draw from the posterior of a model's parameters and states."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from batchfit.analysis.convergence import effective_size, r_hat
from batchfit.analysis.uncertainty import anchor_points
from batchfit.data.data import Data
from batchfit.device import takes_device
from batchfit.ensemble.route import Route
from batchfit.ensemble.runner import Listener
from batchfit.errors import BatchfitWarning, InputError
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.problem.layout import Layout
from batchfit.problem.problem import Answer, Objective
from batchfit.results.advice import warn_if_contradicted
from batchfit.results.draws import Draws
from batchfit.results.fit import Result, make_result
from batchfit.search.request import Request
from batchfit.search.sampling.chains import Drawn
from batchfit.search.sampling.drawing import draw
from batchfit.search.solve import solve
from batchfit.search.starts import SolveOptions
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
    if isinstance(model, PDE):
        raise InputError("sample cannot draw a PDE's fields. fit and denoise give their errors.")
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
        fit = make_result(cast(Answer, answer), found, listing)
        fit.estimate = fit.uncertainty
        layout, drawn, reason = draw(request, cast(Answer, answer), fit.uncertainty, draws)
        method = "linearised draws" if reason else "Markov chains"
        route = Route(method, reason or "the model is exact", tuple(runner.runs))
        result = _result(layout, drawn, fit, reason, draws, route)
        runner.finish(result, keep=not runner.late)
    warn_if_contradicted([answer])
    for doubt in result.doubts:
        warnings.warn(doubt, BatchfitWarning, stacklevel=3)
    return result


def _result(
    layout: Layout, drawn: Drawn, fit: Result, reason: str, wanted: int, route: Route
) -> Draws:
    space, size, count = layout.space, len(layout.given.states), len(drawn.theta)
    natural, labels = space.to_natural(drawn.theta), space.labels([d.name for d in layout.data(0)])
    parameters = {}
    for name, where in space.slices.items():
        value, copies = space.templates[name], space.copies(name)
        shape = value.shape if isinstance(value, np.ndarray) else (-1,)
        parameters[name] = natural[:, where].reshape(count, *[copies] * (copies > 1), *shape)
    turns, chains = (count, 1) if drawn.chains is None else drawn.chains.shape[:2]
    ess, rhat = np.full(len(labels), float(count)), np.ones(len(labels))
    if drawn.chains is not None and turns >= FEWEST_TURNS:
        ess, rhat = effective_size(drawn.chains) * count / (turns * chains), r_hat(drawn.chains)
    elif drawn.chains is not None:
        ess, rhat = np.nan * ess, np.nan * rhat
    logged = [seen.logged for seen in layout.channels.values()]
    seen = drawn.read[..., len(layout.model.states) :]
    seen[..., logged] = np.exp(seen[..., logged])
    rows, unlisted = layout.grids[0].rows, (list if isinstance(fit.t, list) else lambda own: own[0])
    columns = [
        dict(zip(layout.channels, np.moveaxis(seen[:, own], 2, 0), strict=True)) for own in rows
    ]
    return Draws(
        parameters=parameters,
        states=unlisted([drawn.read[:, own, :size] for own in rows]),
        fitted=unlisted(columns),
        ess=dict(zip(labels, ess.tolist(), strict=True)),
        rhat=dict(zip(labels, rhat.tolist(), strict=True)),
        approximation=reason,
        chains=chains,
        wanted=wanted,
        fit=fit,
        firsts=[drawn.read[:, own[0], :size] for own in anchor_points(layout, 0, False, np.inf)],
        route=route,
    )
