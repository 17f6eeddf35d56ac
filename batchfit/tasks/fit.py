"""Fit a model to one record, from many starts."""

from collections.abc import Sequence

from batchfit.data.data import Data
from batchfit.ensemble.runner import Listener, Runner
from batchfit.errors import check_count
from batchfit.models.model import Model
from batchfit.objectives.measurements import as_experiments
from batchfit.objectives.problem import Objective
from batchfit.objectives.strong import Strong4DVar
from batchfit.solvers.member import Solver
from batchfit.tasks.options import check_seed, checked_model, checked_objective, checked_solver
from batchfit.tasks.result import Result, make_result
from batchfit.tasks.starts import solve_records


def fit(
    model: Model,
    data: Data | Sequence[Data],
    *,
    objective: Objective | None = None,
    solver: Solver | None = None,
    starts: int = 32,
    seed: int = 0,
    progress: Listener | None = None,
) -> Result:
    """Estimate a model's parameters and states from one experiment, or from a list of them.

    The default objective, `Strong4DVar()`, gives the ordinary least-squares fit of the exact model.
    `progress(label, done, total)` is called as starts finish.
    """
    check_count("starts", starts)
    check_seed(seed)
    model, solver = checked_model(model), checked_solver(solver)
    objective = checked_objective(objective, Strong4DVar())
    experiments = as_experiments(model, data)
    runner = Runner(progress=progress)
    (solved,) = solve_records(model, [experiments], objective, solver, starts, seed, runner)
    return make_result(solved, listing=not isinstance(data, Data))
