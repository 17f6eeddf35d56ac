"""All that a call of `basin` asks for, checked before any work starts."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from batchfit.analysis.observed_sets import label
from batchfit.ensemble.runner import Runner
from batchfit.errors import InputError, check_choice, check_count, check_positive, listed
from batchfit.hints import Json
from batchfit.models.model import Model
from batchfit.models.parameter import flatten
from batchfit.objectives.weak import Weak4DVar
from batchfit.problem.measurements import refuse_spatial
from batchfit.search.splice.search import Splice
from batchfit.tasks.basin.guesses import probe, read_plane
from batchfit.tasks.basin.job import Study
from batchfit.tasks.basin.material import Measured, Simulated
from batchfit.tasks.basin.planning import plan
from batchfit.tasks.basin.setting import Setting
from batchfit.tasks.basin.sweep import cells_of, check_size, read_sweep
from batchfit.tasks.options import checked, experiments_of, refuse_all_but_least_squares

TRAJECTORIES = 18
# The paper's, at its noise of 0.2. The others scale with the noise's variance.
THRESHOLDS = {"state": 0.01, "parameter": 0.01 / 8.17, "observation": 0.045, "prediction": 0.5}
UNSCALED, BEST = "parameter", {"best": 1e-3}
OF_TWINS = "noise", "dt", "horizon", "tube_radius", "truth"


@dataclass
class Design:
    model: Model
    base: Setting
    observe: object = None
    trajectories: int | None = None
    guesses: int = 8
    sweep: object = None
    plane: Any = None
    data: object = None
    thresholds: Mapping[str, float] | None = None
    search: Splice | None = None
    folder: Path | None = None

    def __post_init__(self) -> None:
        base = self.base
        model = self.model = checked(self.model, base.solver, self.search, base.seed)[0]
        check_count("guesses", self.guesses)
        if self.trajectories is not None:
            check_count("trajectories", self.trajectories)
        refuse_spatial(model)
        self.experiments = [] if self.data is None else experiments_of(model, self.data)[0]
        refuse_all_but_least_squares("basin", model, self.experiments)
        if model.closed and not self.experiments:
            raise InputError(
                "A twin experiment judges the states, and a Curve has none. Give data=, which may "
                "come from simulate."
            )
        self._check_truth()
        self.axes = read_sweep(model, {} if self.sweep is None else self.sweep)
        self.material: Simulated | Measured
        if self.experiments:
            self.material = Measured(model, self.observe, self.experiments, self.trajectories)
        else:
            count = self.trajectories or (TRAJECTORIES if self.plane is None else 1)
            self.material = Simulated(model, self.observe, count)
        self._probe = functools.cache(lambda g, steps: probe(g, (steps + 1, len(model.states))))
        self._check_size([base.checked(model)])
        self.cells = cells_of(model, base, self.axes, bool(self.experiments), self._probed)
        self._check_cells(settings := [cell.setting for cell in self.cells])
        self._check_size(settings)
        if isinstance(self.material, Measured):
            self.material.cut_for(settings)
        if self.plane is not None:
            self.plane = read_plane(self.material.model, self.plane, self.guesses)

    def _probed(self, setting: Setting) -> str:
        return self._probe(setting.init, setting.steps)

    def _check_truth(self) -> None:
        self.model.check_parameters("truth", self.base.truth)
        if known := [name for name in self.base.truth if name not in self.model.unknowns]:
            raise InputError(
                f"truth gives {listed(known)}, which the model knows. Set it in the model."
            )

    def _problems(self, settings: Sequence[Setting]) -> int:
        each = len(self.material.sets) * (1 if self.search else self.guesses)
        return int(each) * sum(map(self.material.trajectories, settings))

    def _check_size(self, settings: Sequence[Setting]) -> None:
        entries = len(flatten([own.value for own in self.model.unknowns.values()]))
        entries += max(map(len, self._labels))
        check_size(self.axes, self._problems(settings) // len(settings), entries, self.folder)

    def _check_cells(self, settings: Sequence[Setting]) -> None:
        measured, plain = bool(self.experiments), Setting().checked(self.model)
        costs = [own.cost(self.model, measured) for own in settings]
        if any(own.tube_radius for own in settings) and all(own.init != "tube" for own in settings):
            init = self.base.init or "box"
            raise InputError(f'tube_radius needs init="tube" (--init tube), but init is "{init}".')
        if measured:
            given = [n for n in OF_TWINS for s in settings if getattr(s, n) != getattr(plain, n)]
            if given := given + ['init="tube"' for own in settings if own.init == "tube"]:
                raise InputError(f"{given[0]} is for twin experiments. With data, leave it out.")
        else:
            for own in settings:
                own.parameters(self.model)
        if self.plane is not None and any(own.init not in (None, "orbit") for own in settings):
            states = {*self.model.states, *(f"{state}(0)" for state in self.model.states)}
            if (states - self.model.unknowns.keys()).intersection(map(str, self.plane)):
                raise InputError("On a plane of first states each guess is an orbit. Remove init.")
        others = ["data"] * measured + ["plane"] * (self.plane is not None)
        others += [type(own).__name__ for own in costs if not isinstance(own, Weak4DVar)]
        if self.search and others:
            raise InputError(
                f"In a basin study, search=Splice() is for twins under weak 4D-Var, and cannot be "
                f"used with {others[0]}. Remove one of them."
            )

    @property
    def _labels(self) -> list[str]:
        return [label(own, len(self.model.states), self.material.own) for own in self.material.sets]

    @property
    def free(self) -> list[str]:
        """What a later call may change. A search's runs depend on all that went before them."""
        growing = ["sweep", *["guesses"] * (self.plane is None)]
        return ["thresholds", "plan", *growing * (self.search is None)]

    def settings(self) -> Json:
        """By which a checkpoint is known. Its "plan" is what a result needs beside the rows."""
        base, model, material = self.base.checked(self.model), self.model, self.material
        measured, given = bool(self.experiments), dict(self.thresholds or {})
        scaled = [name for name in THRESHOLDS if name != UNSCALED and not measured]
        variance = (base.noise / 0.2) ** 2
        limits = {k: v * variance ** (k in scaled) for k, v in THRESHOLDS.items()}
        limits = BEST if measured else limits
        for measure, limit in given.items():
            check_choice("A key of thresholds", measure, limits)
            check_positive(f"The threshold of {measure}", limit)
        init = self._probed(base) if callable(base.init) else base.init
        names = [*model.states, *material.own]
        return {
            "observe": self._labels,
            "trajectories": getattr(material, "count", self.trajectories),
            "guesses": self.guesses,
            "init": init or ("box" if self.plane is None else "orbit"),
            "objective": base.cost(model, measured),
            "truth": model.values(base.truth),
            **{name: getattr(base, name) for name in ("dt", "steps", "horizon", "noise")},
            "thresholds": limits | given,
            "solver": base.solver,
            "search": self.search,
            "seed": base.seed,
            "tube_radius": base.tube_radius,
            "every": base.every if base.every > 1 else None,
            "plane": self.plane and self.plane.names,
            "sweep": {axis.name: axis.labels for axis in self.axes} or None,
            "plan": {
                "cells": [cell.offset for cell in self.cells],
                "problems": self._problems([cell.setting for cell in self.cells]),
                "names": [", ".join(names[k] for k in own) for own in material.sets],
                "scaled": [name for name in scaled if name not in given],
                "pixels": self.plane and [own.tolist() for own in self.plane.values],
            },
        }

    def studies(self, runner: Runner) -> list[Study]:
        """One for each program; under a search, for each cell."""
        material, cells = self.material, self.cells
        if isinstance(material, Simulated):
            material.simulate(self.base.checked(self.model), [own.setting for own in cells], runner)
        precise = bool(self.experiments) or self.plane is not None
        groups = [[cell] for cell in cells] if self.search else [cells]
        programs = (own for group in groups for own in plan(material, group, precise))
        return [Study(material, own, self.plane) for own in programs]
