"""Check the arguments that several verbs share."""

from typing import Any

from batchfit.ensemble.splice import Splice
from batchfit.errors import InputError, check_count
from batchfit.models.checks import check_model
from batchfit.models.model import Model
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Solver


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"The model must be an ODE, Map, DDE or PDE, but is {model!r}. Wrap a function as "
            'bf.ODE(f, states=["x", "y"]), and call a built-in one, as in bf.models.lorenz63().'
        )
    check_model(model)
    return model


def checked_solver(solver: Any) -> Solver:
    return _instance("solver", solver, "settings", GaussNewton())


def checked_objective(objective: Any, default: Any) -> Any:
    return _instance("objective", objective, "discretise", default)


def check_search(search: Any) -> None:
    if search is not None and not isinstance(search, Splice):
        raise InputError(f"search must be bf.Splice() or None, but is {search!r}.")


def check_seed(seed: Any) -> None:
    check_count("seed", seed, least=0)
    if seed >= 2**63:
        raise InputError(f"seed must be below 2**63, but is {seed}.")


def _instance(option: str, value: Any, method: str, default: Any) -> Any:
    if value is None:
        return default
    if isinstance(value, type) or not hasattr(value, method):
        raise InputError(
            f"{option} must be an object such as bf.{type(default).__name__}(), but is {value!r}."
        )
    return value
