"""Records on a grid of nodes, padded to one shape, so that one executable serves them all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Interval
from batchfit.data.data import Data
from batchfit.errors import InputError, listed
from batchfit.hints import Number, Tree, Values
from batchfit.linalg.term import Term
from batchfit.models.model import Model, Parameters
from batchfit.problem.case import Case, OnGrid, Weights
from batchfit.problem.covariances import apply_root
from batchfit.problem.grid import Points, TimeGrid, padded, replicate_of, rows_of
from batchfit.problem.records import Records

Paths = list[tuple[np.ndarray, np.ndarray]]  # times and states, by experiment
# What an objective or its links add to the case of record k, given its grid before and after
# padding.
Finish = Callable[[Records, int, TimeGrid, TimeGrid, Case], Case]


class Origin(NamedTuple):
    """An earlier answer, free of any grid. Entries of `theta` that are NaN are drawn."""

    paths: Paths
    theta: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout(Records):
    """There is a node at every `stride`-th point."""

    stride: int
    nodes: int
    regular: bool  # all steps of a record are equal
    grids: Sequence[TimeGrid] = field(compare=False)
    cases: Case = field(compare=False)  # the entries of a record, with one row for each
    shared: Case = field(compare=False)

    def case(self, record: int) -> Case:
        return self.shared | jax.tree.map(lambda rows: rows[record], self.cases)

    @property
    def places(self) -> np.ndarray:
        """The point of each node."""
        return node_places(self.nodes, self.stride, self.grids[0])

    @property
    def hidden(self) -> bool:
        """Whether some state is not measured directly."""
        return bool(np.isnan(self.cases["grid"].measured).any())

    def state_scale(self, case: Case) -> Number:
        return 1.0 if self.raw else case["grid"].scale

    def state(
        self, case: Case, node: Array, p: Parameters, at: Points, scale: Number | None = None
    ) -> Float[Array, " states"]:
        """The state that a node stands for, in the user's units."""
        x = node * (self.state_scale(case) if scale is None else scale)
        if not self.declared:
            return x
        given = self.space.of_experiment(case["grid"].initial, at.experiment)
        return declared_state(self.model, self.declared, x, p, at, given)

    def read(self, case: Case, node: Array, theta: Array, at: Points) -> tuple[Array, Parameters]:
        """A node's state, and the parameters there."""
        p = self.parameters_at(case, theta, at)[0]
        return self.state(case, node, p, at), p

    def node_points(self, case: Case) -> Points:
        return jax.tree.map(lambda column: column[:: self.stride], case["grid"].points)

    def x_bounds(self, case: Case) -> Interval | None:
        if not self.model.bounds and not self.declared:
            return None
        unbounded, replaced = (-np.inf, np.inf), case["grid"].replaced
        limits = np.array([self.model.bounds.get(s, unbounded) for s in self.model.states]).T
        lower, upper = (end / self.state_scale(case) for end in limits)
        if replaced is None:
            return Interval(lower, upper)
        return Interval(*(jnp.where(replaced > 0, 0, end) for end in (lower, upper)))

    def background_terms(self, case: Case, factor: Number) -> list[Term]:
        """The prior on each experiment's first state, if there is one, times `factor`."""
        if case["background"] is None:
            return []
        mean, root = case["background"]

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            at, scale = local
            x = self.state(case, window[0], self.parameters_at(case, theta, at)[0], at, scale)
            x = jnp.concatenate([theta, x]) if len(mean) > len(x) else x  # see `Belief`
            return factor * at.first * apply_root(root, x - mean)

        points = self.node_points(case)
        count = len(points.t) if self.space.experiments > 1 or self.model.delays else 1
        local = points, case["grid"].scale if np.ndim(self.state_scale(case)) > 1 else None
        return [Term("background", residual, count, local=rows_of(local, 0, count))]


def declared_state(
    model: Model, states: Sequence[str], x: Array, p: Parameters, at: Points, given: Values
) -> Array:
    """With the initial values of `states`, at a point that has them. The data's are `given`."""
    replaces = at.first
    if at.events is not None and "declared" in at.events:
        given, replaces = at.events["given"], at.events["declared"]
    declared, size = np.isin(model.states, [*states]), len(x)
    values = {
        k: model.initial_value(s, p)
        for k, s in enumerate(model.states)
        if declared[k] and s in model.initial
    }
    plain = {k: value for k, value in values.items() if isinstance(value, int | float)}
    formulas = {k: jnp.reshape(value, 1) for k, value in values.items() if k not in plain}
    places = np.arange(size)  # among the states, the plain numbers and the formulas
    places[[*plain, *formulas]] = size + np.arange(len(values))
    own = jnp.concatenate([x, np.array([*plain.values()], float), *formulas.values()])[places]
    initial = jnp.where(jnp.isnan(given), own, given)
    return jnp.where(declared & (replaces > 0), initial, x)


def misfits(records: Records, fitted: Values, y: Values, side: Values | None) -> Values:
    """Model minus data on the observations' scales. A censored value has none beyond its limit."""
    xp: Any = np if isinstance(fitted, np.ndarray) else jnp
    found = xp.where(y == y, fitted[..., None, :] - y, 0)
    found = found if side is None else xp.where(side * found > 0, 0, found)
    return found / records.bases if np.any(records.bases != 1) else found


def lay(
    records: Records, grids: Sequence[TimeGrid], stride: int, spare: int, finish: Finish | None
) -> Layout:
    """With `spare` more nodes at the end. Without a `finish`, a member has no nodes to scale."""
    length, replicates = (max(grid.y.shape[axis] for grid in grids) for axis in (0, 1))
    wide, nodes = [padded(grid, length, replicates) for grid in grids], length // stride + spare
    cases = _of_data(records, wide)
    if finish is not None:
        own = (jax.tree.map(lambda rows, k=k: rows[k], cases) for k in range(len(wide)))
        each = [
            finish(records, k, grids[k], wide[k], _scaled(case, records, k, wide[k], nodes, stride))
            for k, case in enumerate(own)
        ]
        cases = _stacked(each)
    if any(series.side is not None for record in records.series for series in record):
        sides = [sides_of(records, k, grid) for k, grid in enumerate(wide)]
        sides = [np.zeros(wide[0].y.shape) if side is None else side for side in sides]
        cases["noise"] = cases["noise"]._replace(side=np.array(sides))
    steps, weight = cases["grid"].points.h[:, :-1], cases["noise"].weight
    regular = bool(np.all(np.abs(steps - steps[:, :1]) < 1e-10 * steps[:, :1]))
    if np.all(weight == weight[:, :1]):  # the usual case, which needs no weight per point
        cases["noise"] = cases["noise"]._replace(weight=weight[:, :1])
    shared = records.space.entries() | {"background": records.background}
    return Layout(
        **vars(records.without_grid()),
        stride=stride,
        nodes=nodes,
        regular=regular,
        grids=wide,
        cases=cases,
        shared=shared,
    )


def sides_of(records: Records, record: int, grid: TimeGrid) -> np.ndarray | None:
    """Like the measurements; None if none is censored."""
    if all(series.side is None for series in records.series[record]):
        return None
    side = np.zeros(grid.y.shape)
    for rows, series in zip(grid.rows, records.series[record], strict=True):
        side[rows, replicate_of(rows)] = series.sides
    return side


def node_places(nodes: int, stride: int, grid: TimeGrid) -> np.ndarray:
    return np.minimum(np.arange(nodes) * stride, len(grid.y) - 1)


def at_places(paths: Paths, points: Points, places: np.ndarray) -> np.ndarray:
    """The states of some paths at those points."""
    x = np.zeros((len(places), paths[0][1].shape[1]))
    for experiment, (t, states) in enumerate(paths):
        mine = points.experiment[places] == experiment
        x[mine] = np.column_stack([np.interp(points.t[places][mine], t, s) for s in states.T])
    return x


def inverse_sd(records: Records, y: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """1 / sd, or 1 in a record that has no sd at all. Of one grid, or of a stack of them."""
    measured, given, each = ~np.isnan(y), ~np.isnan(sd), (-3, -2, -1)
    stated = np.any(measured & given, axis=each, keepdims=True)
    if np.any(lacking := (stated & measured & ~given).reshape(-1, y.shape[-1]).any(axis=0)):
        names = [name for name, lacks in zip(records.channels, lacking, strict=True) if lacks]
        raise InputError(
            f"Some measurements have an sd, but some of {listed(names)} have none, so they "
            "cannot be weighed against each other. Give every observed column an sd, or none."
        )
    typical = np.nan_to_num(np.fmax.reduce(sd, axis=each[:2], keepdims=True), nan=1.0)
    return 1 / np.where(stated, np.where(given, sd, typical), records.bases)


def _stacked(each: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *rows: np.array(rows, float), *each)


def _of_data(records: Records, grids: Sequence[TimeGrid]) -> Case:
    """For all records at once. What only nodes need is idle."""
    count, states = len(grids), records.model.states
    every = [series.data for record in records.series for series in record]
    points = _stacked([grid.points for grid in grids])
    y, sd = _stacked([grid.y for grid in grids]), _stacked([grid.sd for grid in grids])
    given = np.full((len(every), len(states)), np.nan)
    for row, data in enumerate(every):
        if data.initial:
            given[row] = [_initial(data, state) for state in states]
    weight = inverse_sd(records, y, sd)
    sizes = np.where(records.log, 1.0, np.abs(y)) * weight
    unit = np.max(sizes, axis=(1, 2, 3), where=~np.isnan(y), initial=0)
    noise = Weights(weight, np.where(unit == 0, 1.0, unit))
    constants = records.space.constants(every)

    def by_record(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(count, len(every) // count, rows.shape[1])

    ones = np.ones((count, 2, len(states)))
    return {
        "grid": OnGrid(points, ones[:, 0, 0], ones[:, 0], by_record(given), ones, ones, None),
        "y": y,
        "noise": jax.tree.map(lambda own: own if np.ndim(own) else np.full(count, own), noise),
        "constants": jax.tree.map(by_record, constants),
    }


def _scaled(
    case: Case, records: Records, record: int, grid: TimeGrid, nodes: int, stride: int
) -> Case:
    model, scales, given = records.model, records.scales[record], case["grid"].initial
    at, replaced = node_places(nodes, stride, grid), None
    if records.declared:
        known = ~np.isnan(given) | [state in model.initial for state in model.states]
        first = grid.points.first[at] * (np.arange(nodes) * stride < len(grid.y))
        replaced = first[:, None] * known[grid.points.experiment[at].astype(int)]
    if records.events and records.events.steady:
        replaced = grid.points.events["declared"][at] * (np.arange(nodes) < len(grid.y))[:, None]
    span, measured = np.stack([scales.low, scales.high]), _measured(records, grid, at)
    own = OnGrid(grid.points, scales.spacing, scales.size, given, span, measured, replaced)
    return case | {"grid": own}


def _initial(data: Data, state: str) -> float:
    try:
        return float(data.initial.get(state, np.nan))
    except (TypeError, ValueError):
        raise InputError(
            f"initial of {data.label} must give {state} a number, not {data.initial[state]!r}. "
            "For an unknown in each experiment, give the model Parameter(..., shared=False)."
        ) from None


def _measured(records: Records, grid: TimeGrid, at: np.ndarray) -> np.ndarray:
    states = np.full((len(at), len(records.model.states)), np.nan)
    position = {state: index for index, state in enumerate(records.model.states)}
    t, experiment = grid.points.t, grid.points.experiment
    for index in range(len(grid.rows)):
        mine = experiment == index
        wanted = mine[at]
        for channel, observation in enumerate(records.channels.values()):
            y = grid.y[:, 0, channel]
            known = mine & ~np.isnan(y)
            if isinstance(observation.what, str) and known.any():
                values = np.interp(t[at[wanted]], t[known], y[known])
                values = np.exp(values) if observation.logged else values
                states[wanted, position[observation.what]] = values
    return states
