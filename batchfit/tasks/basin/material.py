"""What a study's problems are fitted to: twin experiments, or the segments of measurements.

Either gives, for a setting, the records from which an objective makes its problem, and the entries
that a case needs beside the objective's own.
"""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from batchfit.analysis.observed_sets import Positions, distinct_sets, observed_sets
from batchfit.compiling import evaluate
from batchfit.data.data import Data
from batchfit.ensemble.runner import Runner
from batchfit.errors import InputError, listed
from batchfit.hints import Values
from batchfit.linalg.memory import check_memory
from batchfit.models.model import Model, Observation, Parameters
from batchfit.problem.case import Case
from batchfit.problem.measurements import find_channels
from batchfit.problem.problem import Problem
from batchfit.search.denoise.segments import cut
from batchfit.store.provenance import digest
from batchfit.tasks.basin.setting import Setting
from batchfit.tasks.basin.twins import Twins, make_twins, simulator

TWIN_COPIES = 4  # of each trajectory: its states and errors, on the host and on the device


class Readings(NamedTuple):
    """Trajectories x times x states or channels, through the forecast."""

    truth: np.ndarray
    clean: np.ndarray  # on each observation's scale, with natural logarithms
    errors: np.ndarray  # per unit of noise


class Mesh(NamedTuple):
    """The equal steps on which a guess is made, and where a problem's points lie among them."""

    start: Any
    dt: Any
    count: Any  # of its times
    places: Any  # of the nodes
    rows: Any  # the point of each sample. The last is repeated, up to the longest record's count.
    samples: Any  # by point, the sample that is measured there, or -1


class BasinCase(Case, total=False):
    mesh: Mesh
    twins: Readings
    measured: Values  # given measurements, before a set hides some
    # Of a member.
    trajectory: Values
    guess: Values
    observed: Values  # by channel
    pixel: Values
    twin: Values  # its row of `twins`
    sd: Values
    radius: Values


class Material:
    """`names` has the states and then the model's own observations, and a set has places there."""

    model: Model
    sets: list[Positions]
    own: list[str]
    channels: list[int]  # the place of each of the problem's channels

    @property
    def masks(self) -> np.ndarray:
        """By set, the channels that it observes."""
        return np.array([np.isin(self.channels, positions) for positions in self.sets])

    def trajectories(self, setting: Setting) -> int:
        raise NotImplementedError

    def records(self, setting: Setting, with_sd: bool) -> list[Data]:
        """One for all trajectories, or else one for each."""
        raise NotImplementedError

    def mesh(self, setting: Setting, problem: Problem, record: int) -> Mesh:
        layout = problem.layout
        grid, longest = layout.grids[record], max(len(own.rows[0]) for own in layout.grids)
        (rows,), t = grid.rows, grid.points.t
        start, steps = t[np.argmax(grid.points.first)], self._steps(problem, record)
        dt = (t[rows[-1]] - start) / steps
        places = np.round((t[layout.places] - start) / dt, 9)
        samples = np.full(len(t), -1)
        samples[rows[:: setting.every]] = np.arange(len(rows))[:: setting.every]
        rows = np.pad(rows, (0, longest - len(rows)), "edge")
        return Mesh(start, dt, np.int64(steps + 1), np.clip(places, 0, steps), rows, samples)

    def _steps(self, problem: Problem, record: int) -> int:
        return len(problem.layout.grids[record].rows[0]) - 1


class Simulated(Material):
    """Every state is a channel, so that all sets share one program."""

    def __init__(self, model: Model, observe: object, count: int) -> None:
        if model.inputs:
            raise InputError(
                f"A twin experiment has no records of the inputs {listed(model.inputs)}. Write "
                "them into the model's function as functions of t, or give data that has them."
            )
        logged = [name for name, seen in model.observe.items() if seen.logged]
        self.own, self.count, size = list(model.observe), count, len(model.states)
        self.sets = observed_sets(model, "all" if observe is None else observe, self.own, logged)
        used = sorted({k for positions in self.sets for k in positions if k >= size})
        if logged and not used:
            raise InputError(
                f'The sets observe states alone, and so not the scale="'
                f'{model.observe[logged[0]].scale}", which {listed(logged)} has. Name that, as in '
                f'observe="{logged[0]}", or remove the scale.'
            )
        self.channels = [*range(size), *used]
        self.seen = {f"reading {k}": model.observe[self.own[k - size]] for k in used}
        self.seen = {name: replace(seen, sd=None) for name, seen in self.seen.items()}
        states = {state: Observation(state) for state in model.states if used}
        self.model = model.observing(states | self.seen)
        self._kept: dict[str, tuple[Readings, np.ndarray]] = {}

    def simulate(self, base: Setting, settings: Sequence[Setting], runner: Runner) -> None:
        """Twins are kept, because another machine's rounding would give other chaotic ones."""
        distinct, model = {self._name(own): own for own in settings}, self.model
        lengths = [own.steps + own.horizon + 1 for own in distinct.values()]
        size = 8 * TWIN_COPIES * self.count * len(self.channels) * sum(lengths)
        check_memory(size, f"A study of {self.count * len(distinct):,} true trajectories")
        simulate = functools.cache(lambda: simulator(model, max(lengths) - 1))
        longest: dict[str, Twins] = {}

        def make(setting: Setting, times: int) -> dict:
            if (name := self._name(replace(setting, steps=0, horizon=0))) not in longest:
                p, dt = setting.parameters(model), float(setting.dt or 0)
                longest[name] = make_twins(model, simulate(), p, self.count, dt, setting.seed)
            return longest[name].cut(times)._asdict()

        for (name, setting), times in zip(distinct.items(), lengths, strict=True):
            file = "twins" if name == self._name(base) else f"twins-{name}"
            twins = Twins.of(runner.keep(file, functools.partial(make, setting, times)), base.noise)
            self._kept[name] = self._read(setting, twins)

    def _name(self, setting: Setting) -> str:
        p = self.model.values(setting.truth)
        return digest(p, float(setting.dt or 0), setting.seed, setting.steps + setting.horizon)

    def _times(self, setting: Setting, count: int) -> np.ndarray:
        return (self.model.t0 or 0.0) + float(setting.dt or 0) * np.arange(count)

    def _read(self, setting: Setting, twins: Twins) -> tuple[Readings, np.ndarray]:
        """With the spare trajectory's channels, in their own units."""
        truth, errors, spare = twins
        if not self.seen:
            return Readings(truth, truth, errors), spare
        seen, t = list(self.seen.values()), self._times(setting, len(spare))

        def measure(t: jax.Array, x: jax.Array) -> jax.Array:
            p: Parameters = setting.parameters(self.model)
            return self.model.measure(seen, t, x, p)

        paths = np.concatenate([truth, spare[None]])
        read = evaluate(jax.vmap(jax.vmap(measure), (None, 0)), t, paths)
        with np.errstate(all="ignore"):
            clean = np.where([own.logged for own in seen], np.log(read), read)
        places = self.channels[len(self.model.states) :]
        for k in np.compress(~np.isfinite(clean).all(axis=(0, 1)), places):
            raise InputError(
                f'On a true trajectory, "{self.own[k - len(spare.T)]}" is not finite on its scale. '
                "A logarithm needs positive values: check the function and the initial values."
            )

        def drawn(trajectory: int, k: int) -> np.ndarray:
            return np.random.default_rng([setting.seed, trajectory, k]).standard_normal(len(t))

        further = np.array([[drawn(n, k) for k in places] for n in range(len(truth))])
        further = further.transpose(0, 2, 1) * [own.base for own in seen]
        readings = Readings(truth, np.dstack([truth, clean[:-1]]), np.dstack([errors, further]))
        return readings, np.hstack([spare, read[-1]])

    def readings(self, setting: Setting) -> Readings:
        return self._kept[self._name(setting)][0]

    def trajectories(self, setting: Setting) -> int:
        return self.count

    def records(self, setting: Setting, with_sd: bool) -> list[Data]:
        model, t = self.model, self._times(setting, setting.steps + 1)
        spare = self._kept[self._name(setting)][1][: len(t)]
        values = dict(zip(model.observe or model.states, spare.T, strict=True))
        constants = {k: v for k, v in setting.truth.items() if k not in model.unknowns}
        sd: dict[str, object] = dict.fromkeys(values, setting.noise)
        for name, seen in self.seen.items():  # an sd is in the data's own units
            sd[name] = setting.noise * (seen.base * values[name] if seen.logged else 1)
        return [Data(t, values, sd=sd if with_sd else None, constants=constants)]

    def box(self, setting: Setting) -> np.ndarray:
        """By state, the ends of its guesses: the model's, or else those of the twins."""
        truth = self.readings(setting).truth
        extent = zip(self.model.states, truth.min(axis=(0, 1)), truth.max(axis=(0, 1)), strict=True)
        return np.array([self.model.guess.get(state, ends) for state, *ends in extent]).T


class Measured(Material):
    def __init__(
        self, model: Model, observe: object, experiments: list[Data], most: int | None
    ) -> None:
        self.model, self.experiments, self.most = model, experiments, most
        self.own, size = list(model.observe), len(model.states)
        found = [*find_channels(model, experiments)]
        self.channels = [
            size + k if self.own else model.states.index(c) for k, c in enumerate(found)
        ]
        if observe is None:
            self.sets = [tuple(self.channels)]
        elif isinstance(observe, str) and observe == "all":
            self.sets = distinct_sets(model, self.channels)
        else:
            self.sets = observed_sets(model, observe, self.own, self.own)
        names = [*model.states, *self.own]
        if lacking := {k for own in self.sets for k in own} - {*self.channels}:
            raise InputError(
                f"observe names {listed(names[k] for k in sorted(lacking))}, which the data do not "
                f"measure. Their columns are: {listed(found)}."
            )

    def cut_for(self, settings: Sequence[Setting]) -> None:
        """Initial values would hold for only the first segment, so then none has any."""
        if any(len(data.t) > own.steps + 1 for data in self.experiments for own in settings):
            self.model = copy.copy(self.model)
            self.model.initial, self.model.t0 = {}, None
            if self.model.delays:
                self.model.history = None  # type: ignore[attr-defined]
            self.experiments = [data.replace(initial=None) for data in self.experiments]

    def _cuts(self, setting: Setting) -> list[tuple[Data, slice]]:
        """Neighbours share a sample, and a shorter rest is left out."""
        return [
            (data, slice(start, min(start + setting.steps + 1, len(data.t))))
            for data in self.experiments
            for start in range(0, max(len(data.t) - setting.steps, 1), setting.steps)
        ][: self.most]

    def trajectories(self, setting: Setting) -> int:
        return len(self._cuts(setting))

    def records(self, setting: Setting, with_sd: bool) -> list[Data]:
        return [cut(*own) for own in self._cuts(setting)]

    def _steps(self, problem: Problem, record: int) -> int:
        return max(1, int(np.sum(problem.layout.grids[record].points.h > 0)))
