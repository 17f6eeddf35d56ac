"""The windows of multiple shooting: their grid, their scales, and the integration across one.

A window runs from one node over `stride` points of the grid to the next node, in `substeps` steps
from each point. Its gap is where it ends minus that node, as a fraction of each state's size.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.data.data import Data
from batchfit.linalg.term import Term, WindowFunction
from batchfit.models.integrators import march
from batchfit.models.model import Forcing, Model
from batchfit.models.ode import ODE
from batchfit.models.rosenbrock import backward_euler_near, rosenbrock_step
from batchfit.objectives.grid import Grid, Points, knots, lay_out, padded
from batchfit.objectives.measurements import Series, input_ends
from batchfit.objectives.probe import balanced
from batchfit.objectives.problem import Paths, Problem
from batchfit.objectives.scales import Scales
from batchfit.solvers.member import Case

if TYPE_CHECKING:
    from batchfit.objectives.strong import Strong4DVar

DENSE = 400  # points in a record, from which a window spans several
LONGEST_STRIDE = 16
MOST_SUBSTEPS, STIFF_SUBSTEPS = 8, 2
# The pieces of a stiff model's first interval grow as this power, to follow its fast transient.
GRADING, GRADED_PIECES = 4, 8
UNEVEN = 300  # long intervals over short ones, from which the samples span many time scales
MANY_DECADES = 300  # a state's size over its least, from which each node has its own scale


class Earlier(NamedTuple):
    """A record's best answer on a former grid."""

    paths: Paths
    parameters: np.ndarray  # laid out like theta, in the user's units


class Window(NamedTuple):
    points: Points
    y: Any
    weight: Any
    scale: Any  # of its two nodes, if that varies
    firmness: Any  # makes up for shorter windows, on a refined grid


class Shooting(Problem):
    """`fineness` multiplies the pieces of each interval, by record and experiment."""

    def __init__(
        self, objective: "Strong4DVar", model: Model, records: Sequence[Sequence[Data]]
    ) -> None:
        super().__init__(
            model, records, background=objective.background, covariances=objective.covariances
        )
        self.objective, self.round = objective, 0
        self.weighted = any(np.isfinite(s.sd).any() for record in self.series for s in record)
        self.is_ode = type(model).step is ODE.step
        self.uneven = _uneven(np.diff(knots(model, self.series[0][0])))
        self.stiff = self.is_ode and (self.uneven if objective.stiff is None else objective.stiff)
        self.fineness: list[Any] = [None] * len(records)
        self.earlier: list[Earlier | None] = [None] * len(records)
        self.lag = float(np.median([scales.time / scales.spacing for scales in self.scales]))
        self.lay_out()
        if self.is_ode and (scales := balanced(self)) is not None:
            self.scales = scales
            self.lay_out()

    def lay_out(self) -> None:
        """Make the cases anew, after a change of scheme, fineness or scales."""
        explicit = int(np.clip(2 ** np.ceil(np.log2(16 / self.lag)), 1, MOST_SUBSTEPS))
        self.substeps = self.objective.substeps or (STIFF_SUBSTEPS if self.stiff else explicit)
        dense = max(sum(len(series.y) for series in record) for record in self.series) > DENSE
        stride = int(np.clip(self.lag // 4, 1, LONGEST_STRIDE)) if dense and not self.stiff else 1
        if self.model.discrete:
            self.substeps = stride = 1
        self.stride = stride
        grids = [self._grid(record) for record in range(len(self.series))]
        length = max(len(grid.y) for grid in grids)
        grids = [padded(grid, length, grid.y.shape[1]) for grid in grids]
        extras = [self._extras(record, grid) for record, grid in enumerate(grids)]
        if any(extra["scale"].ndim > 1 for extra in extras):
            shape = length // stride + 1, len(self.model.states)
            extras = [extra | {"scale": np.broadcast_to(extra["scale"], shape)} for extra in extras]
        self.arrange(grids, stride, 1, extras)

    def _pieces(self, series: Series, scales: Scales) -> np.ndarray:
        intervals = np.diff(knots(self.model, series))
        pieces = np.clip(np.round(intervals / scales.spacing), 1, 2 if self.uneven else 16)
        if self.stiff:
            pieces[:1] = np.maximum(pieces[:1], GRADED_PIECES)
        return pieces

    def _grid(self, record: int) -> Grid:
        experiments, fineness = self.series[record], self.fineness[record]
        pieces = [self._pieces(series, self.scales[record]) for series in experiments]
        if fineness is not None:
            pieces = [own * factors for own, factors in zip(pieces, fineness, strict=True)]
        grid = lay_out(self.model, experiments, pieces, self.stride)
        if self.stiff:
            firsts = np.flatnonzero(grid.points.first).tolist()
            for first, series, own in zip(firsts, experiments, pieces, strict=True):
                if len(own):
                    self._grade(grid.points, first, int(own[0]), series.data)
        return grid

    def _grade(self, points: Points, first: int, count: int, data: Data) -> None:
        here, (start, end) = slice(first, first + count), points.t[[first, first + count]]
        elapsed = (end - start) * np.linspace(0, 1, count + 1) ** GRADING
        points.t[here], points.h[here] = start + elapsed[:-1], np.diff(elapsed)
        for name, ends in input_ends(self.model, data, np.append(points.t[here], end)).items():
            points.inputs[name][here] = ends

    def intervals(self, record: int, points: Points) -> list[tuple[np.ndarray, np.ndarray]]:
        """By experiment: the points that take a step, and the interval between knots of each."""
        found = []
        for number, series in enumerate(self.series[record]):
            own = np.flatnonzero((points.experiment == number) & (points.h > 0))
            ends = knots(self.model, series)[1:-1]
            found.append((own, np.searchsorted(ends, points.t[own], side="right")))
        return found

    def _extras(self, record: int, grid: Grid) -> Case:
        """`unit` is the size of a weighted measurement, which makes costs unitless."""
        scales, earlier = self.scales[record], self.earlier[record]
        log = np.array([observation.scale == "log" for observation in self.channels.values()])
        weights = self._weights(grid, scales)
        sizes = np.where(log, 1.0, np.abs(grid.y)) * weights
        unit = np.max(sizes, where=~np.isnan(grid.y), initial=0) or 1.0
        extras = {"scale": scales.size, "unit": unit}
        at = np.minimum(np.arange(0, len(grid.y) + 1, self.stride), len(grid.y) - 1)
        path = np.full((len(at), len(scales.size)), np.nan)
        if self.round:
            firmness = np.ones(len(grid.y))
            for number, (own, interval) in enumerate(self.intervals(record, grid.points)):
                if self.fineness[record] is not None:
                    firmness[own] = np.sqrt(self.fineness[record][number][interval])
                if earlier is not None:
                    (t, states), mine = earlier.paths[number], grid.points.experiment[at] == number
                    path[mine] = np.array(
                        [np.interp(grid.points.t[at][mine], t, x) for x in states.T]
                    ).T
            theta = np.nan * self.space.guess if earlier is None else earlier.parameters
            extras |= {"firmness": firmness[:: self.stride], "warm_x": path}
            extras["warm_theta"] = self.space.to_theta(theta)
        if (log.any() or self.weighted) and "background" not in self.shared:
            resolved = np.where(log, np.exp(np.where(log, grid.y, 0)), unit / weights)
            resolved = np.fmin.reduce(np.where(np.isnan(grid.y), np.nan, resolved), axis=1)
            extras["scale"] = self._node_scales(grid.points, at, resolved, path, scales.size)
        return extras

    def _node_scales(
        self, points: Points, at: np.ndarray, resolved: np.ndarray, path: np.ndarray, size: Any
    ) -> np.ndarray:
        """Relative measurements see a state that has shrunk by decades, so its gaps must too."""
        direct = {o.what: k for k, o in enumerate(self.channels.values())}
        if not self.round and not np.any(resolved * MANY_DECADES < size.max()):
            return size
        scale = np.tile(size, (len(at), 1))
        for index, state in enumerate(self.model.states):
            if state not in direct:
                if np.all(path[:, index] >= 0):  # the largest nearby, as it may start from zero
                    near = np.pad(path[:, index], 1, "edge")
                    near = np.maximum(near[1:-1], np.minimum(near[:-2], near[2:]))
                    scale[:, index] = np.where(near > 1e-14 * size[index], near, size[index])
                continue
            for number in np.unique(points.experiment):
                known = (points.experiment == number) & ~np.isnan(resolved[:, direct[state]])
                mine = points.experiment[at] == number
                if known.any():
                    logs = np.log(resolved[known, direct[state]])
                    scale[mine, index] = np.exp(
                        np.interp(points.t[at][mine], points.t[known], logs)
                    )
        varying = scale.min(axis=0) * MANY_DECADES < size
        return np.where(varying, np.minimum(scale, size), size) if varying.any() else size

    def windows(self, case: Case) -> Window:
        weight = case["weight"] if len(case["weight"]) > 1 else None
        columns = case["points"], case["y"], weight
        points, y, weight = jax.tree.map(
            lambda a: a.reshape(-1, self.stride, *a.shape[1:]), columns
        )
        scale = case["scale"]
        pairs = jnp.stack([scale[:-1], scale[1:]], axis=1) if scale.ndim > 1 else None
        return Window(points, y, weight, pairs, case.get("firmness"))

    def term(self, name: str, residual: WindowFunction, case: Case) -> Term:
        return Term(name, residual, self.nodes - 1, 2, local=self.windows(case))

    def _step(self, t: Any, x: Array, h: Any, forcing: Forcing) -> Array:
        if not self.stiff:
            return self.model.step(t, x, h, forcing)
        return rosenbrock_step(self._field(forcing), t, x, h)

    def _field(self, forcing: Forcing) -> Callable[[Any, Array], Array]:
        return lambda t, x: self.model.field(t, x, forcing(t))

    def _ends(self, case: Case, window: Array, theta: Array, local: Window) -> tuple[Array, Array]:
        """The state that a window starts from, and the scale of the node that it ends at."""
        scales = [case["scale"]] * 2 if local.scale is None else local.scale
        first = jax.tree.map(lambda column: column[0], local.points)
        p = self.parameters_at(case, theta, first)[0]
        return self.state(case | {"scale": scales[0]}, window[0], p, first), scales[1]

    def shoot(
        self,
        case: Case,
        window: Array,
        theta: Array,
        local: Window,
        visit: Callable[..., Any],
        *,
        substeps: int | None = None,
        rough: Any = None,
    ) -> tuple[Any, Array]:
        """What `visit(t, x, p, y, weight)` gives at each of a window's points, and its gap.

        Where `rough` is true, the states lie on the chord between the nodes. A chord would cut
        across a stiff model's fast transients, so that takes one implicit step instead.
        """
        points, linked = local.points, local.points.h[-1] > 0
        start, scale = self._ends(case, window, theta, local)
        if rough is not None:
            slope = (window[1] * scale - start) / jnp.where(linked, points.h.sum(), jnp.inf)

        def advance(carry: tuple, row: tuple[Points, Array, Any]) -> tuple[tuple, Any]:
            (x, integral, chord), (at, y, weight) = carry, row
            p, forcing = self.parameters_at(case, theta, at)
            here, h = x, at.h
            if rough is not None:
                here = jnp.where(rough, chord, x) if self.stride > 1 else x
                h = jnp.where(rough, 0, h)
            if rough is not None and self.stiff:
                field, near = self._field(forcing), jnp.where(linked, window[1] * scale, x)
                integral = backward_euler_near(field, at.t, x, jnp.where(rough, at.h, 0), near)
            elif rough is not None:
                time, middle = at.t + at.h / 2, chord + at.h / 2 * slope
                integral += at.h * self.model.field(time, middle, forcing(time))
                chord += at.h * slope
            seen = visit(at.t, here, p, y, case["weight"][0] if weight is None else weight)
            x = march(self._step, at.t, x, h, forcing, substeps or self.substeps)[0]
            return (x, integral, chord), seen

        carry = (start, None, None) if rough is None else (start, start, start)
        (end, integral, _), seen = _along(advance, carry, (points, local.y, local.weight))
        end = end if rough is None else jnp.where(rough, integral, end)
        gap = jnp.where(linked, end * (1 / scale) - window[1], 0)
        return seen, gap if local.firmness is None else local.firmness * gap

    def integration_error(
        self, case: Case, window: Array, theta: Array, local: Window, gap: Array
    ) -> Array:
        """The largest in a window's gap, by comparison with steps of half the length."""
        if self.model.discrete:
            return jnp.zeros(())
        finer = self.shoot(case, window, theta, local, lambda *_: None, substeps=2 * self.substeps)
        error = jnp.abs(finer[1] - gap).sum()
        return error if local.firmness is None else error / local.firmness

    def readings(self, case: Case, window: Array, theta: Array, local: Window) -> Array:
        """The states and the channels at each of a window's steps."""

        def advance(x: Array, at: Points) -> tuple[Array, Array]:
            forcing = self.parameters_at(case, theta, at)[1]
            end, states = march(self._step, at.t, x, at.h, forcing, self.substeps)
            times = at.t + at.h * np.arange(self.substeps) / self.substeps
            channels = jax.vmap(lambda t, x: self.observe(t, x, forcing(t)))(times, states)
            return end, jnp.hstack([states, channels])

        return _along(advance, self._ends(case, window, theta, local)[0], local.points)[1]


def _along(advance: Callable[[Any, Any], tuple], carry: Any, rows: Any) -> tuple:
    """`jax.lax.scan`, which is slow to trace and is not needed for a single row."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.lax.scan(advance, carry, rows)
    carry, seen = advance(carry, jax.tree.map(lambda column: column[0], rows))
    return carry, jax.tree.map(lambda value: value[None], seen)


def _uneven(intervals: np.ndarray) -> bool:
    if len(intervals) < 6:
        return False
    third = len(intervals) // 3
    return bool(np.median(intervals[-third:]) > UNEVEN * np.median(intervals[:third]))
