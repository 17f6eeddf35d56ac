"""A PEtab problem as an ODE and its experiments.

A condition sets constants and first values. What it changes later, or at the end of the settling,
is changed by an event; a constant that such an event changes becomes a state.
"""

import math
import os
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from batchfit.data.data import Data
from batchfit.errors import InputError, check_choice
from batchfit.events import Event
from batchfit.formats.petab.columns import Place, lay_columns, observation
from batchfit.formats.petab.parameters import read_parameters
from batchfit.formats.petab.settings import Phase, Settings
from batchfit.formats.petab.tables import Period, read_tables
from batchfit.formats.sbml.document import read_system
from batchfit.formats.sbml.equations import IDLE, Equations
from batchfit.formats.sbml.events import Events, action, inlined
from batchfit.formats.sbml.trees import TIME, Tree, parts, reached
from batchfit.hints import Number
from batchfit.models.model import Parameters
from batchfit.models.ode import ODE


def read_petab(path: str | os.PathLike[str], *, guess: str | None = None) -> tuple[ODE, list[Data]]:
    """The model and the experiments of a PEtab problem, of version 1 or 2, given its YAML file.

    Parameters keep their ids, and their values are on the linear scale. Starts come from the bounds
    or the initialisation priors. With guess="nominal", the first begins at the nominal values.
    """
    problem = PetabProblem(path, guess)
    return problem.model, problem.data


class PetabProblem:
    def __init__(self, path: str | os.PathLike[str], guess: str | None = None) -> None:
        check_choice("guess", guess, [None, "nominal"])
        self.path = Path(path).expanduser()
        self.tables = tables = read_tables(self.path)
        self.entries = read_parameters(tables, guess is not None)
        self.system, self.settings = read_system(tables.model), Settings()
        self.starts = {name: _timed(own)[0].time for name, own in tables.experiments.items()}
        self._check_targets()
        self._promote()
        self._set_first_values()
        later = self._later_changes()
        columns, self.places = lay_columns(tables, self.settings)
        start = self.settings.choice("start time", self._phases(lambda name, _: self.starts[name]))
        armed = any(event.armed for event in self.system.events)
        settling = self.settings.choice(
            "settling", self._phases(lambda _, early: armed * early * 1.0)
        )
        parameters = {n: own.value for n, own in self.entries.items()} | self.settings.defaults
        fixed = self.system.first.keys() - self.system.rates.keys() - parameters.keys()
        numbers = {n: self.system.first[n] for n in fixed}
        inlined(self.system, {n: own for n, own in numbers.items() if isinstance(own, float)})
        equations = Equations(self.system, [*parameters], start)
        equations.check([tree for own in later for tree in own.values()], "a condition")
        happenings = Events(equations, [*self.starts.values()])
        events, self.opening = happenings.every(), happenings.opening()
        self.actions = [action(equations, own, conserves=False) if own else None for own in later]
        self.model = ODE(
            equations.field(),
            states=equations.states or [IDLE],
            parameters=parameters,
            observe={name: observation(tables, equations, own) for name, own in columns.items()},
            initial=_first_values(equations, happenings, settling),
            algebraic=[*equations.algebraic],
            events=[event for event in events if event.when],
            t0=start if isinstance(start, float) else None,
        )
        self.timed = [event for event in events if not event.when]
        self.rows: dict[int, int] = {}  # of each measurement in its experiment's data
        self.data = [self._data(name) for name in tables.experiments]

    def _check_targets(self) -> None:
        system, label = self.system, self.path.name
        targets = {n for own in self.tables.experiments.values() for _, c in own for n in c}
        for name in sorted(targets | self.entries.keys()):
            if name in system.rules or name in self.entries and name in {*system.rates, *targets}:
                raise InputError(
                    f"{label} sets {name} in two places, among the model's rules and states, the "
                    "parameter table and the conditions. Keep one."
                )
        for name in targets:
            system.first.setdefault(name, math.nan)

    def _promote(self) -> None:
        """Make a state of each constant that changes once an experiment has begun."""
        system, version = self.system, self.tables.version
        changed, watched = set(), self._watched()
        for periods in self.tables.experiments.values():
            if (
                version == 1 and len(periods) > 1
            ):  # what a condition leaves out is the model's again
                for name in watched & periods[0].changes.keys():
                    changes = {name: system.first[name]} | periods[1].changes
                    periods[1] = periods[1]._replace(changes=changes)
            for number, (_, changes) in enumerate(periods[1:], 1):
                settled = number == 1 and periods[0].time == -math.inf
                for name, tree in changes.items():
                    plain = parts(tree) <= self.entries.keys() and not self._feeds(name)
                    if name in watched or version == 2 and not (settled and plain):
                        changed.add(name)
        system.rates |= dict.fromkeys(sorted(changed - system.rates.keys()), 0.0)
        while feeding := [
            name
            for name, tree in system.first.items()
            if name not in system.rates and name not in self.entries and parts(tree) & changed
        ]:
            system.rates |= dict.fromkeys(feeding, 0.0)
            changed |= set(feeding)

    def _watched(self) -> set[str]:
        """The constants that a trigger reads. Only as states can their change set it off."""
        system = self.system
        found = reached([event.condition for event in system.events], system.rules)
        constants = found & system.first.keys() - system.rates.keys()
        return {name for name in constants if not self._feeds(name)}

    def _feeds(self, name: str) -> bool:
        """Whether a constant's first value is worked out from it."""
        system = self.system
        return any(name in parts(v) for k, v in system.first.items() if k not in system.rates)

    def _phases(self, tree_of: object) -> dict[Phase, Tree]:
        return {
            (name, early): tree_of(name, early)  # type: ignore[operator]
            for name, periods in self.tables.experiments.items()
            for early in (False, True)[: 1 + (periods[0].time == -math.inf)]
        }

    def _set_first_values(self) -> None:
        system, experiments = self.system, self.tables.experiments
        targets = dict.fromkeys(n for own in experiments.values() for _, c in own[:2] for n in c)
        for target in targets:

            def tree_of(name: str, early: bool, target: str = target) -> Tree:
                periods = experiments[name]
                first = periods[0].changes.get(target, system.first[target])
                if early or target in system.rates or periods[0].time > -math.inf:
                    return first
                kept = first if self.tables.version == 2 else system.first[target]
                return periods[1].changes.get(target, kept)

            trees = self._phases(tree_of)
            if lacking := [at for at, tree in trees.items() if tree != tree]:
                raise InputError(f'{self.path.name}: {target} has no value in "{lacking[0][0]}".')
            numbers = target not in system.rates and all(
                isinstance(t, float) for t in trees.values()
            )
            label = (
                target if numbers else f"{'first' if target in system.rates else 'given'} {target}"
            )
            system.first[target] = self.settings.choice(label, trees)

    def _later_changes(self) -> list[dict[str, Tree]]:
        """By period after the first, the new value of each state that some experiment changes."""
        experiments, found = self.tables.experiments, []
        for number in range(1, max(map(len, experiments.values()))):
            own = {n: p[number].changes for n, p in experiments.items() if len(p) > number}
            changed = {target for changes in own.values() for target in changes}
            found.append(
                {
                    target: self.settings.choice(
                        f"{target} in period {number + 1}",
                        {(name, False): own[name].get(target, target) for name in own},
                    )
                    for target in self.system.rates
                    if target in changed
                }
            )
        return found

    def _data(self, name: str) -> Data:
        periods, start = self.tables.experiments[name], self.starts[name]
        own = [k for k, one in enumerate(self.tables.measurements) if one.experiment == name]
        places: list[Place] = [self.places[k] for k in own]
        keys = {(place.time, place.replicate) for place in places}
        if not min(keys)[0] >= start:
            raise InputError(f'{self.path.name}: "{name}" is measured before its start, {start:g}.')
        rows = {key: k for k, key in enumerate(sorted(keys | {(start, 0)}))}
        columns = dict.fromkeys(place.column for place in places)
        values, sd = ({column: np.full(len(rows), np.nan) for column in columns} for _ in "12")
        for k, place in zip(own, places, strict=True):
            self.rows[k] = row = rows[place.time, place.replicate]
            values[place.column][row] = self.tables.measurements[k].value
            sd[place.column][row] = place.sd
        pairs = zip(self.actions, periods[1:], strict=False)
        events = [Event(act, at=period.time) for act, period in pairs if act]
        if self.opening and periods[0].time > -math.inf:
            events = [Event(self.opening, at=start), *events]
        constants, before = self.settings.of(name)
        return Data(
            [time for time, _ in rows],
            values,
            sd={column: own for column, own in sd.items() if not np.isnan(own).all()} or None,
            name=name or self.path.stem,
            constants=constants,
            initial="steady" if periods[0].time == -math.inf else None,
            events=events + self.timed,
            before=before,
        )


def _timed(periods: list[Period]) -> list[Period]:
    return [period for period in periods if period.time > -math.inf]


def _first_values(equations: Equations, events: Events, settling: Tree) -> dict[str, object]:
    """By state, its first value. Where `settling` is not 0, the opening events have acted on it,
    as an experiment begins with its pre-equilibration."""
    values, opening = equations.first_values(), events.opening(chains=True)
    if opening is None or settling == 0.0:
        return values

    def opened(place: int, p: Parameters) -> Number:
        scope = equations.at_start(p).exact
        x = jnp.array([*map(scope, equations.states)], float)
        return jnp.where(scope(settling) > 0, opening(scope(TIME), x, p), x)[place]

    changed = {name for event in events.watched for name in event.changes}
    homes = equations.system.homes
    changed |= {name for name, home in homes.items() if equations.reads([home]) & changed}
    places = enumerate(equations.states)
    return values | {name: partial(opened, place) for place, name in places if name in changed}
