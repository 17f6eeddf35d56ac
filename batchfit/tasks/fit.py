"""Fit a model to one record, from many starts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from batchfit.data.data import Data
from batchfit.ensemble.runner import Listener
from batchfit.ensemble.splice import Splice
from batchfit.errors import check_count
from batchfit.models.model import Model
from batchfit.objectives.measurements import as_experiments
from batchfit.objectives.problem import Objective
from batchfit.objectives.strong import Strong4DVar
from batchfit.solvers.member import Solver
from batchfit.tasks.choices import solve_choosing
from batchfit.tasks.options import (
    check_search,
    check_seed,
    checked_model,
    checked_objective,
    checked_solver,
)
from batchfit.tasks.result import Result, make_result
from batchfit.tasks.running import open_runner


def fit(
    model: Model,
    data: Data | Sequence[Data],
    *,
    objective: Objective | None = None,
    solver: Solver | None = None,
    starts: int = 32,
    start: Any = None,
    search: Splice | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 60.0,
    progress: Listener | None = None,
) -> Result:
    """Estimate a model's parameters and states from one experiment, or from a list of them.

    The default objective, `Strong4DVar()`, gives the ordinary least-squares fit of the exact model.
    start: the result of an earlier `fit` or `nudge`, from which the first start begins.
    search: `Splice()` joins the good stretches of many members, and adds its answer as a start.
    checkpoint: a folder in which progress is saved every `checkpoint_every` seconds, and from
        which the same call resumes.
    progress: called as `progress(label, done, total)` while starts finish.
    """
    check_count("starts", starts)
    check_search(search)
    check_seed(seed)
    model, solver = checked_model(model), checked_solver(solver)
    objective = checked_objective(objective, Strong4DVar())
    experiments = as_experiments(model, data)
    settings = {"objective": objective, "solver": solver, "starts": starts, "seed": seed}
    settings["search"] = search
    if start is not None:
        settings["start"] = [getattr(start, name, None) for name in ("t", "states", "parameters")]
    saving = checkpoint, checkpoint_every, progress
    with open_runner("fit", model, experiments, settings, *saving) as runner:
        records = [experiments]
        (solved,) = solve_choosing(
            model, records, objective, solver, starts, seed, runner, start, search
        )
        result = make_result(solved, listing=not isinstance(data, Data))
        result.estimate = result.uncertainty  # now, before the model's globals can change
        return runner.finish(result)
