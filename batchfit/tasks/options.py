"""Check the arguments that several verbs share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from batchfit.data.data import Data
from batchfit.errors import InputError, check_count, check_seed
from batchfit.formats.read import from_frames
from batchfit.models.checks import checked_model
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.events.timeline import features
from batchfit.problem.measurements import adopt, as_experiments, as_list
from batchfit.problem.problem import Objective
from batchfit.problem.records import refuse, refuse_without_states
from batchfit.problem.spreads import beyond_least_squares
from batchfit.results.fit_data import FitData
from batchfit.results.onward.belief import following
from batchfit.search.splice.search import Splice
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Solver

Option = TypeVar("Option")


def checked(
    model: Model, solver: Solver | None, search: Splice | None, seed: int, **counts: int
) -> tuple[Model, Solver]:
    """What every verb that optimises takes."""
    for option, count in counts.items():
        check_count(option, count)
    if search is not None and not isinstance(search, Splice):
        raise InputError(f"search must be bf.Splice() or None, but is {search!r}.")
    check_seed(seed)
    return checked_model(model), checked_solver(solver)


def checked_solver(solver: Solver | None) -> Solver:
    return _instance("solver", solver, "settings", GaussNewton())


def checked_objective(objective: Objective | None) -> Objective:
    return _instance("objective", objective, "discretise", Strong4DVar())


def experiments_of(model: Model, data: object) -> tuple[list[Data], bool]:
    """From whatever a verb takes as data; and whether that stands for a list."""
    data = from_frames(data)
    return as_experiments(model, data), isinstance(data, list | tuple)


def record_of(model: Model, data: object) -> tuple[list[Data], bool]:
    """The same for a fit, which also takes what only 4D-Var on waves can."""
    if not isinstance(model, PDE) or not model.spatial:
        return experiments_of(model, data)
    given = as_list(model, data := from_frames(data))
    return given if model.sensors else [adopt(model, one) for one in given], isinstance(
        data, list | tuple
    )


def with_background(
    model: Model, experiments: Sequence[Data], objective: Any, background: object
) -> tuple[Model, Objective, Any]:
    """The model and the objective under a background; and a start, if that is a result."""
    own = getattr(objective, "background", None)
    if background is not None and (own is not None or not hasattr(objective, "background")):
        raise InputError(
            "background needs Strong4DVar or Weak4DVar, without a background of its own."
        )
    if (given := own if background is None else background) is None:
        return model, objective, None
    start = None
    refuse_without_states(model, "background")
    if isinstance(given, FitData):
        model, given, start = following(given, model, experiments)
    return model, replace(objective, background=given), start


def refuse_all_but_least_squares(verb: str, model: Model, experiments: Sequence[Data] = ()) -> None:
    named = features(model, model.observe, experiments) + beyond_least_squares(model.observe, [])
    named += ["process_noise"] * bool(model.process_noise)
    refuse(verb, named + ["censored data"] * any(data.censored for data in experiments))


def _instance(option: str, value: Option | None, method: str, default: Option) -> Option:
    if value is None:
        return default
    if isinstance(value, type) or not hasattr(value, method):
        raise InputError(
            f"{option} must be an object such as bf.{type(default).__name__}(), but is {value!r}."
        )
    return value
