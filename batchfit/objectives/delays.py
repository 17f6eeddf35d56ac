"""The terms of a delay equation, which its weak and its strong objective share.

A step's window reaches back over the longest delay. The delayed state is the cubic through the four
nearest nodes, written as a weighted sum over the window, so that a delay is a continuous unknown
and the sparsity stays fixed.

The data cannot determine all of an unknown history, so it has a faint prior: that it is no rougher
than a few times the data's own variation, with T half their correlation time,

    noise^2 * integral (T^2 x'' - 2 T x')^2 dt / (4 T (3 spread)^2).
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Interval
from batchfit.errors import InputError
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.models.dde import DDE
from batchfit.models.model import Parameters, Range
from batchfit.objectives.delay_grid import lay_out_delayed, needed_stride
from batchfit.objectives.grid import Grid, Points, knots, rows_of
from batchfit.objectives.problem import Paths, Problem
from batchfit.objectives.scales import Scales
from batchfit.objectives.schemes import ONE_STEP
from batchfit.solvers.member import Case

STEPS_PER_CORRELATION_TIME = 10
WIDEST_BAND = 1500  # unknowns in a window
HISTORY_SPREAD = 3.0  # in units of the data's


def cubic_weights(s: Any) -> list:
    """Of the nodes at 0, 1, 2 and 3, for the value at `s`."""
    a, b, c = s - 1, s - 2, s - 3
    return [a * b * c / -6, s * b * c / 2, s * a * c / -2, s * a * b / 6]


class DelayProblem(Problem):
    """`reach` is the range that each delay may take, which may be narrower than its bounds."""

    model: DDE
    reach: dict[str, Range]
    fineness = 1  # the default step is divided by it
    # The grid coarsens to keep a delay within so many steps, down to so many in a correlation time.
    comfortable_lead, fewest_steps = 96, STEPS_PER_CORRELATION_TIME

    @abstractmethod
    def _extras(self, grid: Grid, scales: Scales) -> Case: ...

    @abstractmethod
    def _given_step(self, scales: Scales) -> float | None: ...

    def within(self, reach: Mapping[str, Range]) -> Self:
        """A copy in which some delays are confined, which shortens its windows."""
        confined = copy.copy(self)
        confined.reach = self.reach | dict(reach)
        confined._arrange()
        return confined

    def _arrange(self) -> None:
        model = self.model
        if not hasattr(self, "reach"):
            self.reach = {name: self._whole_range(name) for name in model.delays}
        if model.history is not None:
            self.declared = list(model.states)
        longest = max(high for _, high in self.reach.values())
        self.steps = steps = [self._step(scales, longest) for scales in self.scales]
        self.lead = int(np.ceil(longest / min(steps) - 1e-9)) + 2
        if self.lead * len(model.states) > WIDEST_BAND:
            raise InputError(
                f"A delay of {longest:g} spans {self.lead} steps of {min(steps):.3g}, and with "
                f"{len(model.states)} states the limit is {WIDEST_BAND // len(model.states)}. "
                "Lower the delay's upper bound, or give a longer step, as in Weak4DVar(step=...)."
            )
        records = list(zip(self.series, steps, strict=True))
        between, strides = zip(*(needed_stride(model, *pair) for pair in records), strict=True)
        stride = max(strides) if any(between) else 1
        grids = [lay_out_delayed(model, record, h, self.lead, stride) for record, h in records]
        extras = [
            self._extras(grid, scales) | {"step": h}
            for grid, scales, h in zip(grids, self.scales, steps, strict=True)
        ]
        spare = 0 if stride == 1 else 3  # nodes that let the last points have a whole window
        self.cells = max(len(grid.y) for grid in grids) // stride
        self.arrange(grids, stride, spare, extras)

        lower, upper = self.space.lower.copy(), self.space.upper.copy()
        for name in self.unknown_delays:
            lower[self.space.slices[name]], upper[self.space.slices[name]] = self.reach[name]
        bounds = Interval(self.space.to_theta(lower), self.space.to_theta(upper))
        self.shared = self.shared | {"theta_bounds": bounds}

    @property
    def unknown_delays(self) -> list[str]:
        return [name for name in dict.fromkeys(self.model.delays) if name in self.model.unknowns]

    def _whole_range(self, name: str) -> Range:
        ends: list[float] = []
        for record in self.series:
            self.space.constants([series.data for series in record])
            ranges = [
                DDE.delay_range(name, series.data.constants.get(name, self.model.parameters[name]))
                for series in record
            ]
            longest = max(high for _, high in ranges)
            duration = max(np.ptp(knots(self.model, series)) for series in record)
            if longest >= duration:
                what = "upper bound of the delay" if name in self.model.unknowns else "delay"
                raise InputError(
                    f"The {what} {name} is {longest:g}, but {record[0].data.label} lasts only "
                    f"{duration:g}, so the data never meet their own past. Shorten the delay, "
                    "and check that it is in the data's unit of time."
                )
            ends += np.ravel(ranges).tolist()
        return min(ends), max(ends)

    def _step(self, scales: Scales, longest: float) -> float:
        """A whole fraction or multiple of the data's spacing."""
        if (given := self._given_step(scales)) is not None:
            return given
        finest = min(scales.spacing, scales.time / STEPS_PER_CORRELATION_TIME)
        wanted = np.clip(longest / self.comfortable_lead, finest, scales.time / self.fewest_steps)
        ratio = wanted / scales.spacing * (1 + 1e-9)
        if ratio < 1:
            return scales.spacing / np.round(1 / ratio) / self.fineness
        return scales.spacing * (1 if self.model.inputs else np.floor(ratio)) / self.fineness

    def _case(self, record: Any, scales: Scales, grid: Grid) -> Case:
        case = super()._case(record, scales, grid)
        experiment = grid.points.experiment[:: self.stride].astype(int)
        experiment = np.pad(experiment, (0, self.nodes - self.cells), "edge")
        index = np.arange(self.nodes) - np.flatnonzero(grid.points.first)[experiment] // self.stride
        if self.declared:
            known = ~np.isnan(case["initial"]) | self._always_declared()
            case["replaced"] = (index <= 0)[:, None] * known[experiment]
        h, time = grid.points.h.max(), scales.time / 2
        slope, bend = np.array([-1, 0, 1]) * time / h, np.array([1, -2, 1]) * (time / h) ** 2
        rows = np.outer(index < 0, np.sqrt(h / time) / 2 * (bend - slope))
        rows[index == 0] = np.array([-1, 1, 0]) * time / h
        rows[index == -self.lead] = 0
        noise = self._noise(record, grid, case["weight"])
        prior = rows[1:-1], noise / (HISTORY_SPREAD * scales.spread)
        return case | {"index": index, "history": prior}

    def _always_declared(self) -> np.ndarray:
        given = self.model.history is not None
        return np.array([given or state in self.model.initial for state in self.model.states])

    def _noise(self, record: Any, grid: Grid, weight: np.ndarray) -> float:
        """A rough sd of a weighted measurement, from fourth differences."""
        squares = [
            np.diff((y * w)[~np.isnan(y)], 4) ** 2 / 70
            for rows in grid.rows
            for y, w in zip(grid.y[rows, 0].T, weight[rows, 0].T, strict=True)
        ]
        size = np.nanmax(np.abs(grid.y * weight))
        pooled = np.concatenate(squares)
        return max(np.sqrt(np.median(pooled) / 0.455) if len(pooled) else 0.1 * size, 1e-6 * size)

    def _window_states(
        self, case: Case, window: Array, p: Parameters, at: Points, index: Array, here: int
    ) -> Float[Array, "span states"]:
        """In the user's units. The node `here` in the window is `index` steps from the start."""
        x = window * self.state_scale(case)
        if not self.declared:
            return x
        offsets = np.arange(len(window), dtype=float) - here
        given = self.space.of_experiment(case["initial"], at.experiment)
        if self.model.history is None:
            history = self.state(case, jnp.zeros_like(x[0]), p, at._replace(first=1.0))
        else:
            times = at.t + jnp.minimum(offsets, -index) * case["step"]
            history = jax.vmap(lambda t: self.model.earlier(t, p))(times)
        known = ~jnp.isnan(given) | self._always_declared()
        return jnp.where((index + offsets <= 0)[:, None] & known, history, x)

    def _recall(self, case: Case, x: Array, name: str, lag: Array, index: Array) -> Array:
        """The state `lag` steps before the window's last node but one."""
        low, high = self.reach[name]
        first = max(0, int(self.lead - high / min(self.steps)) - 2)
        last = min(self.lead + 1, int(self.lead + 1 - low / max(self.steps)) + 3)
        place = self.lead - lag
        base = jnp.floor(place) - 1
        if self.declared:  # the start is then a kink, which the cubic must not cross
            start = self.lead - index
            base = jnp.where(place < start, jnp.minimum(base, start - 3), jnp.maximum(base, start))
        base = jnp.clip(base, first, last - 3)
        nodes = np.arange(first, last + 1, dtype=float)
        weights = jnp.zeros(len(nodes))
        for k, weight in enumerate(cubic_weights(place - base)):
            weights = jnp.where(base == nodes - k, weight, weights)
        return weights @ x[first : last + 1]

    def error_term(
        self, name: str, case: Case, scheme: str, finish: Callable[..., Array], extra: Any = None
    ) -> Term:
        """`finish(u, row of extra)` at each step, where u is the model error."""
        h, count = case["step"], self.cells - self.lead - 1

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            at, index, own = local
            p, forcing = self.parameters_at(case, theta, at)
            x = self._window_states(case, window, p, at, index, self.lead)

            def f(elapsed: Any, now: Array) -> Array:
                past = [
                    self._recall(case, x, delay, (p[delay] - elapsed) / h, index)
                    for delay in self.model.delays
                ]
                return self.model.slope(
                    at.t + elapsed, now, jnp.stack(past), forcing(at.t + elapsed)
                )

            end = jnp.where(at.h > 0, x[-1], x[-2])
            error = ONE_STEP[scheme](f, jnp.zeros(()), h, 1 / h, x[-2], end)
            return finish(jnp.where(at.h > 0, error, 0), own)

        local = *rows_of((self.node_points(case), case["index"]), self.lead, count), extra
        return Term(name, residual, count, span=self.lead + 2, local=local)

    def _visit(self, case: Case, visit: Callable[..., Array]) -> Term:
        """A term of `visit(t, x, p, y, weight)` at each point."""
        span = 1 if self.stride == 1 else 4
        weight = case["weight"] if len(case["weight"]) > 1 else None

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            rows, index = local
            node = jax.tree.map(lambda column: column[0], rows[0])
            p = self.parameters_at(case, theta, node)[0]
            states = self._window_states(case, window, p, node, index, 0)

            def read(at: Points, y: Array, weight: Any) -> Array:
                place = (at.t - node.t) / case["step"]
                x = states[0] if span == 1 else jnp.stack(cubic_weights(place)) @ states
                weight = case["weight"][0] if weight is None else weight
                return visit(at.t, x, self.parameters_at(case, theta, at)[0], y, weight)

            return jax.vmap(read)(*rows).ravel()

        columns = case["points"], case["y"], weight
        by_node = jax.tree.map(lambda a: a.reshape(-1, self.stride, *a.shape[1:]), columns)
        local = by_node, case["index"][: self.cells]
        return Term("data", residual, self.cells, span, local=local)

    def _data_term(self, case: Case, trust: Any) -> Term:
        return self._visit(case, lambda t, x, p, y, w: self.misfit(t, x, p, y, trust * w))

    def _reading_term(self, case: Case) -> Term:
        return self._visit(case, lambda t, x, p, *_: jnp.concatenate([x, self.observe(t, x, p)]))

    def _readings(self, backend: Backend, case: Case, point: Point) -> Array:
        """At each point, the states and then the channels."""
        term = self._reading_term(case)
        values = backend.map(term, term.residual, point, jnp.asarray(DOUBLE))
        return values.reshape(len(case["y"]), -1)

    def history_terms(self, case: Case, factor: Any) -> list[Term]:
        if self._always_declared().all():
            return []
        rows, weight = case["history"]
        count = len(rows) if self.space.experiments > 1 else self.lead
        weight = factor * weight * self.state_scale(case)

        def residual(window: Array, theta: Array, row: Array) -> Array:
            return weight * (row @ window)

        return [Term("history", residual, count, span=3, local=rows[:count])]

    def paths(self, x: np.ndarray, states: np.ndarray, record: int = 0) -> Paths:
        points, rows = self.grids[record].points, self.grids[record].rows
        if self.declared:  # some nodes then stand for nothing
            return [(points.t[own], states[own]) for own in rows]
        t, experiment = points.t[:: self.stride], points.experiment[:: self.stride]
        x = x[: self.cells] * self.state_scale(self.case(record))
        return [(t[experiment == k], x[experiment == k]) for k in range(len(rows))]
