"""Fit a model to one record, from many starts."""

from collections.abc import Sequence
from pathlib import Path

from batchfit.data.data import Data
from batchfit.device import takes_device
from batchfit.ensemble.runner import Listener, Runner
from batchfit.models.model import Model
from batchfit.problem.problem import Objective
from batchfit.results.advice import warn_if_contradicted
from batchfit.results.fit import Result, make_result
from batchfit.results.nudge import Nudged
from batchfit.search.field_4dvar.answer import FieldAnswer
from batchfit.search.request import Request
from batchfit.search.route import choose_route
from batchfit.search.solve import solve
from batchfit.search.splice.search import Splice
from batchfit.search.starts import SolveOptions
from batchfit.solvers.member import Solver
from batchfit.tasks.fields.fitted import as_result
from batchfit.tasks.options import checked, checked_objective, record_of, with_background
from batchfit.tasks.running import deadline_of, open_runner


@takes_device()
def fit(
    model: Model,
    data: Data | Sequence[Data],
    *,
    objective: Objective | None = None,
    solver: Solver | None = None,
    starts: int = 32,
    start: Result | Nudged | None = None,
    background: Result | tuple | None = None,
    search: Splice | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 60.0,
    progress: Listener | None = None,
    device: str = "auto",
    time_limit: float | None = None,
) -> Result:
    """Estimate a model's parameters and states from one experiment, or from a list of them.

    The default objective, `Strong4DVar()`, gives the ordinary least-squares fit of the exact model.
    start: the result of an earlier `fit` or `nudge`, from which the first start begins.
    background: the result for the record before, whose whole belief about the state at this one's
        first time and about the parameters is the prior; or (mean, sd) of the first state.
    search: `Splice()` joins the good stretches of many members, and adds its answer as a start.
    checkpoint: a folder in which progress is saved every `checkpoint_every` seconds, and from
        which the same call resumes.
    progress: called as `progress(label, done, total)` while starts finish.
    device: "cpu", "gpu", or "auto", which takes a GPU for a job that is large enough.
    time_limit: seconds, after which it returns the best so far, with the status "time limit".
    """
    deadline = deadline_of(time_limit)
    model, solver = checked(model, solver, search, seed, starts=starts)
    objective = checked_objective(objective)
    experiments, listing = record_of(model, data)
    model, objective, forecast = with_background(model, experiments, objective, background)
    start = forecast if start is None else start
    settings = {"objective": objective, "solver": solver, "starts": starts, "seed": seed}
    settings |= {"search": search}
    if start is not None:
        settings["start"] = [getattr(start, name, None) for name in ("t", "states", "parameters")]
    if model.spatial:  # which refuses what it cannot be used with, before a checkpoint is made
        plain = SolveOptions(solver, starts, seed, Runner())
        choose_route(Request(model, [experiments], objective, plain, start, search))
    saving = checkpoint, checkpoint_every, progress
    with open_runner("fit", model, experiments, settings, *saving, deadline=deadline) as runner:
        options = SolveOptions(solver, starts, seed, runner)
        ((answer, found),) = solve(Request(model, [experiments], objective, options, start, search))
        if isinstance(answer, FieldAnswer):
            result = as_result(answer, found, listing, objective)
        else:
            result = make_result(answer, found, listing)
        result.estimate = result.uncertainty  # now, before the model's globals can change
        runner.finish(result, keep=not runner.late)
    warn_if_contradicted([answer])
    return result
