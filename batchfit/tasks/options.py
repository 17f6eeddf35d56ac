"""Check the arguments that several verbs share."""

from typing import TypeVar

from batchfit.ensemble.splice import Splice
from batchfit.errors import InputError, check_count, check_seed
from batchfit.models.checks import checked_model
from batchfit.models.model import Model
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.problem import Objective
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
    return checked_model(model), _instance("solver", solver, "settings", GaussNewton())


def checked_objective(objective: Objective | None) -> Objective:
    return _instance("objective", objective, "discretise", Strong4DVar())


def _instance(option: str, value: Option | None, method: str, default: Option) -> Option:
    if value is None:
        return default
    if isinstance(value, type) or not hasattr(value, method):
        raise InputError(
            f"{option} must be an object such as bf.{type(default).__name__}(), but is {value!r}."
        )
    return value
