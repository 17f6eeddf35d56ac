"""The options of a basin study that a sweep may vary."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

from batchfit.errors import (
    BatchfitWarning,
    InputError,
    check_choice,
    check_count,
    check_positive,
    check_seed,
    listed,
)
from batchfit.models.map import Map
from batchfit.models.model import Model, Parameters
from batchfit.objectives.consistency import RKConsistency
from batchfit.objectives.strong import Strong4DVar
from batchfit.objectives.weak import Weak4DVar
from batchfit.problem.problem import Objective
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.lbfgs import LBFGS
from batchfit.solvers.member import Solver
from batchfit.tasks.options import checked_objective, checked_solver

INITS = ["box", "orbit", "tube"]
TUBE_RADIUS = 15 / 23  # of the box's width, as in the Lorenz-96 study
OBJECTIVES = {"weak": None, "strong": Strong4DVar(), "consistency": RKConsistency()}
SOLVERS: dict[str, Solver] = {"gauss-newton": GaussNewton(), "lbfgs": LBFGS()}
OF_WEAK = {"alpha": 0.5, "scheme": "trapezoid", "weights": None}  # with their defaults
OF_OBJECTIVES = [*OF_WEAK, "step", "weight", "substeps", "form", "loss", "smoothness"]


@dataclass(frozen=True)
class Setting:
    noise: float = 0.2
    steps: int = 1500
    dt: float | None = None
    every: int = 1
    horizon: int = 300
    init: str | Callable | None = None
    tube_radius: float | None = None
    objective: Objective | None = None
    solver: Solver = SOLVERS["gauss-newton"]
    seed: int = 0
    truth: Mapping[str, object] = field(default_factory=dict)
    changes: Mapping[str, object] = field(default_factory=dict)  # to the objective's options

    def changed(self, key: str, value: Any) -> "Setting":
        """`key` is an option's name, or "p:" and a parameter's."""
        if key.startswith("p:"):
            return replace(self, truth={**self.truth, key[2:]: value})
        if key in OF_OBJECTIVES:
            return replace(self, changes={**self.changes, key: value})
        return replace(self, **{key: named(key, value)})

    def checked(self, model: Model) -> "Setting":
        """With the interval that suits the model."""
        for name, least in {"steps": 1, "every": 1, "horizon": 0}.items():
            check_count(name, getattr(self, name), least)
        for name in ("noise", "dt", "tube_radius"):
            if getattr(self, name) is not None or name == "noise":
                check_positive(name, getattr(self, name))
        check_seed(self.seed)
        if self.init is not None and not callable(self.init):
            check_choice("init", self.init, INITS)
        if isinstance(model, Map) and self.dt not in (None, model.dt):
            raise InputError(
                f"dt is {self.dt:g}, but the map's own is {model.dt:g}. Leave it out. To measure "
                "only some iterations, use every."
            )
        return replace(self, dt=self.dt or (model.dt if isinstance(model, Map) else 0.01))

    def cost(self, model: Model, measured: bool) -> Objective:
        """The objective. That of twins is by default the paper's, in the model's own units."""
        objective: Any = self.objective or (Strong4DVar() if model.closed else None)
        if objective is None:
            step = None if measured or model.discrete else self.dt
            objective = Weak4DVar(0.5, "trapezoid", None if measured else {}, step=step)
        own = {part.name for part in fields(objective)} if is_dataclass(objective) else set()
        if foreign := [name for name in self.changes if name not in own]:
            raise InputError(
                f"{listed(foreign)} is no option of {type(objective).__name__}. To compare "
                "objectives, give each its own options, as in bf.Weak4DVar(alpha=0.9)."
            )
        objective = replace(objective, **self.changes) if self.changes else objective
        if getattr(objective, "automatic", False):
            text = 'A basin study does not choose alpha, so "auto" ends at 0.9. Sweep it instead.'
            warnings.warn(text, BatchfitWarning, stacklevel=2)
        return objective

    def parameters(self, model: Model) -> Parameters:
        """Their true values."""
        unknowns = model.unknowns.items()
        if vague := [n for n, p in unknowns if p.guess is None and n not in self.truth]:
            raise InputError(
                f"A twin experiment needs the true value of {listed(vague)}. Give the Parameter a "
                f'guess, or say truth={{"{vague[0]}": VALUE}} (--truth {vague[0]}=VALUE).'
            )
        return model.values(self.truth)


OPTIONS = [own.name for own in fields(Setting) if own.name not in ("truth", "changes")]


def named(option: str, value: Any) -> Any:
    """An objective or a solver may be given by the word that the command line has for it."""
    if option not in ("objective", "solver"):
        return value
    if isinstance(value, str):
        words: dict[str, Any] = OBJECTIVES if option == "objective" else SOLVERS
        check_choice(option, value, words)
        return words[value]
    return checked_solver(value) if option == "solver" else value and checked_objective(value)
