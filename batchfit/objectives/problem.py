"""What the objectives share: records on a grid, scaled unknowns, initial values, bounds, starts.

A record is a list of experiments that share parameters. A `Problem` holds any number of records of
one model, padded to one shape, so that one executable serves them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Chain, Interval
from batchfit.data.data import Data
from batchfit.errors import InputError, listed
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point, Term
from batchfit.models.integrators import ramp
from batchfit.models.model import Forcing, Model, Parameters
from batchfit.objectives.covariances import (
    apply_root,
    check_covariances,
    covariance,
    read_background,
    whiten,
)
from batchfit.objectives.grid import Grid, Points, padded, rows_of
from batchfit.objectives.measurements import Series, find_channels, to_series
from batchfit.objectives.parameters import ParameterSpace
from batchfit.objectives.scales import Scales, measure_scales
from batchfit.solvers.member import Case, Member

Paths = list[tuple[np.ndarray, np.ndarray]]  # times and states, by experiment


class Objective(Protocol):
    def discretise(self, model: Model, records: Sequence[Sequence[Data]]) -> "Problem": ...


class Problem(ABC):
    """A subclass calls `arrange`, and supplies the stages, their chains and the outputs.

    `shared` is the part of a case that all records have in common, and `records` holds the rest,
    with one row for each record. With `raw`, the unknowns keep the user's units.
    """

    COVARIANCES: tuple[str, ...] = ("data",)  # those that the objective can use
    objective: Any

    def __init__(
        self,
        model: Model,
        records: Sequence[Sequence[Data]],
        raw: bool = False,
        *,
        background: Any = None,
        covariances: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.raw = model, raw
        everything = [data for record in records for data in record]
        self.channels = find_channels(model, everything)
        self.series = [[to_series(model, self.channels, data) for data in r] for r in records]
        self.correlation: np.ndarray | None = None  # of the noise, between channels
        given = check_covariances(covariances, self.COVARIANCES)
        if "data" in given:
            self._set_noise(covariance('The covariance "data"', given["data"], list(self.channels)))
        self.scales = [measure_scales(model, self.channels, record) for record in self.series]
        self.space = ParameterSpace(model, len(records[0]), raw)
        self.shared: Case = self.space.arrays()
        declared = {*model.initial, *(state for data in everything for state in data.initial)}
        self.declared = [state for state in model.states if state in declared]
        if background is not None:
            self.shared["background"] = read_background(background, model.states)
        self.findings: dict[str, Any] = {}  # of the outer loops that led to this problem
        self.start: tuple | None = None  # what `begin_at` was given
        self.appended = False  # that start follows the others, and does not replace start 0

    def check_priors(self, fit: str) -> None:
        """For an objective that does not estimate the noise as it goes."""
        everything = (series for record in self.series for series in record)
        if len(self.space.believed) and any(np.isnan(series.sd).all() for series in everything):
            raise InputError(
                f"A Parameter has a prior, which a fit {fit} can only weigh against data of known "
                "noise. Give the data an sd, as in Data(..., sd=0.1), or remove the prior."
            )

    def _set_noise(self, matrix: np.ndarray) -> None:
        if any(np.isfinite(series.sd).any() for record in self.series for series in record):
            raise InputError(
                'The noise is given twice: as an sd, and as the covariance "data". Remove one.'
            )
        sd = np.sqrt(np.diag(matrix))
        self.series = [
            [series._replace(sd=np.broadcast_to(sd, series.y.shape)) for series in record]
            for record in self.series
        ]
        if np.tril(matrix, -1).any():
            self.correlation = matrix / np.outer(sd, sd)

    def arrange(self, grids: Sequence[Grid], stride: int, spare: int, extras: list[Case]) -> None:
        """Make the cases, with a node at every `stride`-th point and `spare` more at the end."""
        length, replicates = (max(grid.y.shape[axis] for grid in grids) for axis in (0, 1))
        self.grids = [padded(grid, length, replicates) for grid in grids]
        self.stride, self.nodes = stride, length // stride + spare
        parts = zip(self.series, self.scales, self.grids, extras, strict=True)
        cases = [self._case(record, scales, grid) | extra for record, scales, grid, extra in parts]
        self.records: Case = jax.tree.map(lambda *rows: np.stack(rows).astype(float), *cases)
        steps = self.records["points"].h[:, :-1]
        self.regular = bool(np.all(np.abs(steps - steps[:, :1]) < 1e-10 * steps[:, :1]))
        weight = self.records["weight"]
        if np.all(weight == weight[:, :1]):  # the usual case, which needs no weight per point
            self.records["weight"] = weight[:, :1]
        if self.start is not None:
            self.begin_at(*self.start)

    def _case(self, record: Sequence[Series], scales: Scales, grid: Grid) -> Case:
        at = np.minimum(np.arange(self.nodes) * self.stride, len(grid.y) - 1)
        given = np.array([[self._initial(s.data, x) for x in self.model.states] for s in record])
        case = {
            "points": grid.points,
            "y": grid.y,
            "weight": self._weights(grid, scales),
            "constants": self.space.constants([series.data for series in record]),
            "initial": given,
            "range": np.stack([scales.low, scales.high]),
            "measured": self._measured(grid, at),
        }
        if self.declared:  # a declared initial value takes the place of its unknown
            known = ~np.isnan(given) | [state in self.model.initial for state in self.model.states]
            first = grid.points.first[at] * (np.arange(self.nodes) * self.stride < len(grid.y))
            case["replaced"] = first[:, None] * known[grid.points.experiment[at].astype(int)]
        return case

    @staticmethod
    def _initial(data: Data, state: str) -> float:
        try:
            return float(data.initial.get(state, np.nan))
        except (TypeError, ValueError):
            raise InputError(
                f"initial of {data.label} must give {state} a number, not {data.initial[state]!r}. "
                "For an unknown in each experiment, give the model Parameter(..., shared=False)."
            ) from None

    def _weights(self, grid: Grid, scales: Scales) -> np.ndarray:
        """1 / sd, or 1 where no sd is given at all."""
        measured, given = ~np.isnan(grid.y), ~np.isnan(grid.sd)
        if not np.any(measured & given):
            return np.ones(grid.y.shape)
        if np.any(lacking := (measured & ~given).any(axis=(0, 1))):
            names = [name for name, lacks in zip(self.channels, lacking, strict=True) if lacks]
            raise InputError(
                f"Some measurements have an sd, but some of {listed(names)} have none, so they "
                "cannot be weighed against each other. Give every observed column an sd, or none."
            )
        typical = np.fmax.reduce(grid.sd.reshape(-1, grid.sd.shape[2]))
        return 1 / np.where(given, grid.sd, np.nan_to_num(typical, nan=1.0))

    def _measured(self, grid: Grid, at: np.ndarray) -> np.ndarray:
        """The directly observed states at the nodes, interpolated; NaN for the others."""
        states = np.full((len(at), len(self.model.states)), np.nan)
        position = {state: index for index, state in enumerate(self.model.states)}
        t, experiment = grid.points.t, grid.points.experiment
        for index in range(len(grid.rows)):
            mine = experiment == index
            wanted = mine[at]
            for channel, observation in enumerate(self.channels.values()):
                y = grid.y[:, 0, channel]
                known = mine & ~np.isnan(y)
                if isinstance(observation.what, str) and known.any():
                    values = np.interp(t[at[wanted]], t[known], y[known])
                    values = np.exp(values) if observation.scale == "log" else values
                    states[wanted, position[observation.what]] = values
        return states

    def case(self, record: int) -> Case:
        """The whole case of one record."""
        return self.shared | jax.tree.map(lambda rows: rows[record], self.records)

    def state_scale(self, case: Case) -> Any:
        return 1.0 if self.raw else case["scale"]

    def parameters_at(self, case: Case, theta: Array, at: Points) -> tuple[Parameters, Forcing]:
        """The model's parameters at a point, and within the step that follows it."""
        forcing = ramp(self.space.unpack(case, theta, at.experiment), at.inputs, at.t, at.h)
        return forcing(at.t), forcing

    def state(self, case: Case, node: Array, p: Parameters, at: Points) -> Float[Array, " states"]:
        """The state that a node stands for, in the user's units."""
        x = node * self.state_scale(case)
        if not self.declared:
            return x
        given = self.space.of_experiment(case["initial"], at.experiment)
        entries = list(x)
        for state in self.declared:
            index = self.model.states.index(state)
            own = self.model.initial_value(state, p) if state in self.model.initial else x[index]
            initial = jnp.where(jnp.isnan(given[index]), own, given[index])
            entries[index] = jnp.where(at.first > 0, initial, x[index])
        return jnp.stack(entries)

    def observe(self, t: Array, x: Array, p: Parameters, wanted: Any = True) -> Array:
        """What the channels read, on their scales. Unwanted ones may hold anything finite."""
        read = self.model.measure(list(self.channels.values()), t, x, p)
        log = np.array([observation.scale == "log" for observation in self.channels.values()])
        if not log.any():
            return read
        return jnp.where(log, jnp.log(jnp.where(log & wanted, read, 1.0)), read)

    def misfit(self, t: Array, x: Array, p: Parameters, y: Array, weight: Any) -> Array:
        """Weighted model minus data, flattened; zero where nothing is measured."""
        present = y == y
        difference = self.observe(t, x, p, present.any(axis=0) if len(y) > 1 else present[0]) - y
        weighted = weight * jnp.where(present, difference, 0)
        if self.correlation is not None:
            weighted = jax.vmap(lambda r, seen: whiten(self.correlation, r, seen))(
                weighted, present
            )
        return jnp.ravel(weighted)

    def background_terms(self, case: Case, factor: Any) -> list[Term]:
        """The prior on each experiment's first state, if there is one, times `factor`."""
        if "background" not in case:
            return []
        mean, root = case["background"]

        def residual(window: Array, theta: Array, at: Points) -> Array:
            x = self.state(case, window[0], self.parameters_at(case, theta, at)[0], at)
            return factor * at.first * apply_root(root, x - mean)

        points = self.node_points(case)
        count = len(points.t) if self.space.experiments > 1 or self.model.delays else 1
        return [Term("background", residual, count, local=rows_of(points, 0, count))]

    def node_points(self, case: Case) -> Points:
        return jax.tree.map(lambda column: column[:: self.stride], case["points"])

    def x_bounds(self, case: Case) -> Interval | None:
        if not self.model.bounds and not self.declared:
            return None
        unbounded = (-np.inf, np.inf)
        limits = np.array([self.model.bounds.get(s, unbounded) for s in self.model.states]).T
        lower, upper = (end / self.state_scale(case) for end in limits)
        if not self.declared:
            return Interval(lower, upper)
        return Interval(*(jnp.where(case["replaced"] > 0, 0, end) for end in (lower, upper)))

    def guess(self, case: Case, key: Array, number: Array) -> Point:
        """Start number 0 has the user's guesses. Observed states start at the data."""
        state_key, theta_key = jax.random.split(key)
        low, high = case["range"]
        uniform = uniform_states(state_key, case["measured"].shape)
        hidden = low + (high - low) * self.within_range(uniform, number)
        x = jnp.where(jnp.isnan(case["measured"]), hidden, case["measured"])
        theta = self.draw(case, theta_key, number)
        if "given_x" in case:
            given = self.is_given(case, number)
            x = jnp.where(given, case["given_x"], x)
            theta = jnp.where(given & ~jnp.isnan(case["given_theta"]), case["given_theta"], theta)
        return Point(x / self.state_scale(case), theta)

    @staticmethod
    def is_given(case: Case, number: Any) -> Any:
        """Whether a member is the one that `begin_at` describes."""
        return "given_x" in case and case.get("appended", number == 0)

    def begin_at(self, paths: Paths, theta: np.ndarray) -> None:
        """Make start 0 of a single record follow (times, states) in each experiment.

        Entries of `theta` that are NaN keep their guesses.
        """
        self.start = paths, theta
        self.shared = self.shared | {"given_x": self.at_nodes(paths), "given_theta": theta}

    def at_nodes(self, paths: Paths, record: int = 0) -> np.ndarray:
        points = self.grids[record].points
        at = np.minimum(np.arange(self.nodes) * self.stride, len(points.t) - 1)
        x = np.zeros((self.nodes, len(self.model.states)))
        for experiment, (t, states) in enumerate(paths):
            mine = points.experiment[at] == experiment
            x[mine] = np.column_stack([np.interp(points.t[at][mine], t, s) for s in states.T])
        return x

    def paths(self, x: np.ndarray, states: np.ndarray, record: int = 0) -> Paths:
        """A member, by its row, as times and states in each experiment."""
        points = self.grids[record].points
        parts = (points.experiment == number for number in range(len(self.series[record])))
        return [(points.t[own], states[own]) for own in parts]

    def whitened(self, record: int, residuals: np.ndarray) -> np.ndarray:
        """Weighted residuals, less the correlations that the objective knows of."""
        if self.correlation is None:
            return residuals
        whole = residuals @ np.linalg.inv(np.linalg.cholesky(self.correlation)).T
        return np.where(np.isnan(whole), residuals, whole)

    def model_costs(self, record: int, row: dict[str, np.ndarray]) -> Any:
        """By point, what a member pays for model error, in squared weighted misfits."""
        return 0.0

    def draw(self, case: Case, key: Array, number: Array) -> Array:
        return self.space.draw(case, key, number == 0)

    def within_range(self, uniform: Array, number: Array) -> Array:
        """Where hidden states start: drawn at every node for odd numbers, and once for even."""
        return jnp.where(number % 2 == 1, uniform, uniform[0])

    def refined(self, best: dict[str, np.ndarray]) -> tuple["Problem", np.ndarray] | None:
        """Given each record's best row: a better problem for the records that need one, if any."""
        return None

    @abstractmethod
    def first_stage(self, case: Case) -> Any: ...

    @abstractmethod
    def chain(self, case: Case, stage: Any) -> Chain: ...

    @abstractmethod
    def next_stage(
        self, backend: Backend, case: Case, stage: Any, point: Point, outcome: Array, mode: Array
    ) -> tuple[Any, Array]: ...

    @abstractmethod
    def outputs(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        """At each point, the "states" and the "fitted" channels; and the "cost" to rank by."""


@dataclass(frozen=True)
class Prepared:
    """An objective whose problem an outer loop has already made."""

    problem: Problem

    def discretise(self, model: Model, records: Sequence[Sequence[Data]]) -> Problem:
        return self.problem


def uniform_states(key: Array, shape: tuple[int, int], precision: Any = float) -> Array:
    """Drawn flat, because LLVM takes seconds to unroll the generator over a short last axis."""
    return jax.random.uniform(key, (shape[0] * shape[1],), precision).reshape(shape)
