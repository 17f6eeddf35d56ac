"""What a verb was asked to solve. It supplies the `Facts` by which a route is chosen."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import cast

import numpy as np

from batchfit.data.data import Data
from batchfit.links.multiple_shooting.grid import is_ode
from batchfit.links.multiple_shooting.links import MultipleShooting
from batchfit.links.single_shooting.layout import is_open, open_state, structure_of
from batchfit.models.model import Model
from batchfit.models.parameter import Parameter
from batchfit.models.pde import PDE
from batchfit.objectives.consistency import RKConsistency
from batchfit.objectives.strong import Strong4DVar
from batchfit.objectives.weak import Weak4DVar
from batchfit.problem.events.timeline import features
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Objective, Problem
from batchfit.problem.records import Records
from batchfit.problem.serial import is_serial
from batchfit.search import legacy
from batchfit.search.route import CONSISTENCY, CUSTOM, STRONG, WEAK
from batchfit.search.splice.search import Splice
from batchfit.search.starts import SolveOptions, read_start
from batchfit.solvers.gauss_newton import GaussNewton

COSTS = {Strong4DVar: STRONG, Weak4DVar: WEAK, RKConsistency: CONSISTENCY}


@dataclass(frozen=True, eq=False)
class Request:
    model: Model
    records: Sequence[Sequence[Data]]
    objective: Objective
    options: SolveOptions
    start: object = None  # an earlier result, for a single record
    search: Splice | None = None
    segments: int = 0  # of a denoising
    second_look: Records | None = None  # at records that single shooting left in doubt

    @cached_property
    def read(self) -> Records:
        """The records as a `Strong4DVar` reads them."""
        return self.second_look or cast(Strong4DVar, self.objective).read(self.model, self.records)

    @cached_property
    def problem(self) -> Problem:
        """The objective's problem with a node at every sample, for all the records."""
        if isinstance(self.objective, Strong4DVar) and "discretise" not in self.chosen:
            return self.objective.by_shooting(self.read)
        return self.objective.discretise(self.model, self.records)

    def origin(self, records: Records) -> Origin | None:
        """The given start, in the terms of these records."""
        if isinstance(self.start, Origin):
            return self.start
        return None if self.start is None else read_start(records, self.start)

    def again(self, which: np.ndarray, starts: int) -> "Request":
        """The request for some records that single shooting left in doubt."""
        records, options = [self.records[k] for k in which], self.options._replace(starts=starts)
        read = self.read.only(which.tolist())
        if self.serial:  # which multiple shooting leaves out, so that it only supplies starts
            plain = {name: replace(own, correlation=None) for name, own in read.channels.items()}
            read = replace(read, channels=plain)
        return replace(self, records=records, options=options, second_look=read)

    def with_first_states(self) -> "Request":
        """With each first state that is unknown as a parameter, for single shooting."""
        model, read = copy.copy(self.model), self.read
        model.initial, series = dict(model.initial), read.series[0]
        for k, state in enumerate(model.states):
            if not any(is_open(read, one, k) for record in read.series for one in record):
                continue
            guess = (read.scales[0].low[k] + read.scales[0].high[k]) / 2
            for seen, y in zip(read.channels.values(), series[0].y.T, strict=True):
                if seen.what == state and len(y := y[y == y]):
                    guess = np.exp(y[0]) if seen.logged else y[0]
            ends, least = model.bounds.get(state, (-np.inf, np.inf)), read.scales[0].size[k] / 100
            guess = np.clip(guess if abs(guess) > least else least, *ends)  # it sets the size too
            model.initial[state] = Parameter(
                guess, lower=ends[0], upper=ends[1], shared=len(series) == 1
            )
        return replace(self, model=model)

    @property
    def kind(self) -> str:
        model = self.model
        if isinstance(model, PDE):  # a subclass may step in a way of its own
            return "a PDE" if type(model) is PDE else "a subclass of PDE"
        if is_ode(model):
            return "an ODE"
        return "a delay equation" if model.delays else "a map" if model.discrete else "custom"

    @property
    def cost(self) -> str:
        return next(
            (own for kind, own in COSTS.items() if isinstance(self.objective, kind)), CUSTOM
        )

    @cached_property
    def chosen(self) -> set[str]:
        objective = self.objective
        given = {"search": self.search is not None, "start": self.start is not None}
        given["solver"] = type(self.options.solver) is not GaussNewton
        if isinstance(objective, Strong4DVar | RKConsistency):
            for own in fields(Strong4DVar if isinstance(objective, Strong4DVar) else RKConsistency):
                value = getattr(objective, own.name)
                given[own.name] = value is not None if own.default is None else value != own.default
        if isinstance(objective, Strong4DVar):
            given[f"stiff={objective.stiff}"] = given.pop("stiff")
            given["discretise"] = type(objective).discretise is not Strong4DVar.discretise
        return {name for name, differs in given.items() if differs}

    @property
    def starts(self) -> int:
        return self.options.starts

    @property
    def states(self) -> int:
        return 0 if self.model.closed else len(self.read.model.states)

    @property
    def unknowns(self) -> int:
        return len(self.read.space.guess)

    @property
    def points(self) -> int:
        return min(cast(PDE, self.model).grid.points)

    @property
    def bounded(self) -> bool:
        return bool(self.model.bounds)

    @property
    def spatial(self) -> list[str]:
        return self.model.spatial

    @property
    def by_pixel(self) -> bool:
        observed = self.model.observe and not cast(PDE, self.model).sensors
        return bool(self.model.initial or observed or any(d.initial for d in self._experiments))

    @property
    def began_otherwise(self) -> bool:
        return legacy.began_otherwise(self.options.runner)

    @property
    def _experiments(self) -> list[Data]:
        return [data for record in self.records for data in record]

    @property
    def stochastic(self) -> bool:
        return bool(self.model.process_noise)

    @property
    def serial(self) -> bool:
        return is_serial(self.second_look.channels if self.second_look else self.model.observe)

    @property
    def has_likelihood(self) -> bool:
        if self.kind == "an ODE":
            return self.read.has_likelihood
        declared = any(seen.beyond_least_squares for seen in self.model.observe.values())
        return declared or any(data.censored for data in self._experiments)

    @cached_property
    def features(self) -> list[str]:
        return features(self.model, self.model.observe, self._experiments)

    @cached_property
    def open_state(self) -> str | None:
        return open_state(self.read)

    @cached_property
    def entries(self) -> int | None:
        return None if (found := structure_of(self.read)) is None else found.entries

    @property
    def size(self) -> int:
        return self.read.size

    @property
    def smooth(self) -> bool:
        links = cast(MultipleShooting, self.problem.links)
        return not (links.stiff or links.switched or links.layout.events)

    @property
    def density(self) -> float:
        return cast(MultipleShooting, self.problem.links).plan.lag

    @property
    def doubted(self) -> bool:
        return self.second_look is not None

    @property
    def began_with_nodes(self) -> bool:
        return legacy.began_with_nodes(self.options.runner)

    @property
    def screened_before(self) -> bool | None:
        return legacy.screened(self.options.runner)
