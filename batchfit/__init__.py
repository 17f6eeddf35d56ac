"""Fit dynamical models to noisy, partial data, for whole ensembles of guesses at once."""

from typing import Any

from batchfit.forks import watch_forks
from batchfit.lazy import lazy_exports

__version__ = "0.2.0"

# Every public name, and the module that holds it.
_HOMES = {
    "models": "models",
    "ODE": "models.ode",
    "Curve": "models.curve",
    "Map": "models.map",
    "DDE": "models.dde",
    "PDE": "models.pde",
    "Parameter": "models.parameter",
    "Observation": "models.observation",
    "Sensor": "models.observation",
    "Dose": "events",
    "Event": "events",
    "Data": "data.data",
    "Stack": "data.stack",
    "read": "formats.read",
    "read_sbml": "formats.sbml.read",
    "read_petab": "formats.petab.read",
    "write_petab": "tasks.write_petab",
    "Weak4DVar": "objectives.weak",
    "Strong4DVar": "objectives.strong",
    "RKConsistency": "objectives.consistency",
    "GaussNewton": "solvers.gauss_newton",
    "LBFGS": "solvers.lbfgs",
    "Splice": "search.splice.search",
    "connect": "ensemble.hosts",
    "fit": "tasks.fit",
    "fit_many": "tasks.fit_many",
    "sample": "tasks.sample",
    "denoise": "tasks.denoise.verb",
    "basin": "tasks.basin.verb",
    "cost": "tasks.cost",
    "simulate": "forward.simulate",
    "log_likelihood": "tasks.log_likelihood",
    "identify": "tasks.identify.verb",
    "observability": "tasks.observability",
    "nudge": "tasks.nudge",
    "load": "tasks.load",
    "Result": "results.fit",
    "InputError": "errors",
    "BatchfitWarning": "errors",
}
__all__ = list(_HOMES)
__getattr__: Any = lazy_exports(__name__, _HOMES)
watch_forks()


def __dir__() -> list[str]:
    return __all__
