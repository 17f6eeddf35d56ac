"""Strong-constraint 4D-Var: the least-squares fit of the exact model, by multiple shooting.

    minimise sum |y - h(x)|^2 / sd^2   subject to   gap[n] = flow(x[n]) - x[n+1] = 0

The gaps enter as weight * |gap + shift|^2. The weight rises a hundredfold per stage, and then
augmented-Lagrangian updates of the shifts close the gaps. A start whose own trajectory would run
far from the data does no harm, because no integration is longer than one window.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Advice, Chain
from batchfit.data.data import Data
from batchfit.errors import check_count
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.models.integrators import flow
from batchfit.models.model import Model
from batchfit.objectives.grid import Grid, Points, knots, lay_out
from batchfit.objectives.problem import Problem
from batchfit.objectives.scales import Scales
from batchfit.solvers.member import Case, Member
from batchfit.solvers.status import RUNNING, STALLED

FIRST_WEIGHT, MULTIPLIER_WEIGHT, LAST_WEIGHT = 1e-2, 1e4, 1e12
MOST_STAGES = 24
CLOSED = 1e-9  # a gap, as a fraction of its state's size
MOST_SUBSTEPS = 256
DENSE = 400  # points in a record, from which a window spans several
LONGEST_STRIDE = 32


@dataclass(frozen=True, kw_only=True)
class Strong4DVar:
    """The ordinary least-squares fit of the exact model.

    substeps: integration steps between two points of the grid. By default they are raised until
        the integration error is far below what the noise lets the data resolve.
    """

    substeps: int | None = None

    def __post_init__(self) -> None:
        if self.substeps is not None:
            check_count("substeps", self.substeps)

    def discretise(self, model: Model, records: Sequence[Sequence[Data]]) -> "StrongProblem":
        return StrongProblem(self, model, records)


class Stage(NamedTuple):
    number: Array
    weight: Array
    shift: Float[Array, "windows states"]  # the multipliers over the weight
    gap: Array  # the widest at the end of the stage before


class StrongProblem(Problem):
    def __init__(
        self, objective: Strong4DVar, model: Model, records: Sequence[Sequence[Data]]
    ) -> None:
        super().__init__(model, records)
        self.objective = objective
        lag = float(np.median([scales.time / scales.spacing for scales in self.scales]))
        self.substeps = objective.substeps or int(np.clip(2 ** np.ceil(np.log2(16 / lag)), 1, 8))
        dense = max(sum(len(series.y) for series in record) for record in self.series) > DENSE
        self.stride = int(np.clip(lag // 4, 1, LONGEST_STRIDE)) if dense else 1
        self._arrange()

    def _arrange(self) -> None:
        grids = []
        for record, scales in zip(self.series, self.scales, strict=True):
            intervals = [np.diff(knots(self.model, series)) / scales.spacing for series in record]
            pieces = [np.clip(np.round(lengths), 1, 16) for lengths in intervals]
            grids.append(lay_out(self.model, record, pieces, self.stride))
        self.arrange(
            grids,
            self.stride,
            1,
            [self._extras(*pair) for pair in zip(grids, self.scales, strict=True)],
        )

    def _extras(self, grid: Grid, scales: Scales) -> Case:
        """The states' sizes, and the size of a weighted measurement, which makes costs unitless."""
        log = np.array([observation.scale == "log" for observation in self.channels.values()])
        sizes = np.where(log, 1.0, np.abs(grid.y)) * self._weights(grid, scales)
        return {
            "scale": scales.size,
            "unit": np.max(sizes, where=~np.isnan(grid.y), initial=0) or 1.0,
        }

    def _windows(self, case: Case, shift: Array) -> tuple:
        weight = case["weight"] if len(case["weight"]) > 1 else None
        columns = case["points"], case["y"], weight
        by_window = jax.tree.map(lambda a: a.reshape(-1, self.stride, *a.shape[1:]), columns)
        return *by_window, shift

    def _shoot(
        self, case: Case, window: Array, theta: Array, local: tuple, visit: Any, substeps: int
    ) -> tuple[Any, Array]:
        """What `visit(t, x, p, y, weight)` gives at each of a window's points, and its gap."""
        points, y, weight, _ = local

        def advance(x: Array, row: tuple[Points, Array, Any]) -> tuple[Array, Any]:
            at, y, weight = row
            p, forcing = self.parameters_at(case, theta, at)
            seen = visit(at.t, x, p, y, case["weight"][0] if weight is None else weight)
            return flow(self.model, at.t, x, at.h, forcing, substeps), seen

        first = jax.tree.map(lambda column: column[0], points)
        start = self.state(case, window[0], self.parameters_at(case, theta, first)[0], first)
        end, seen = jax.lax.scan(advance, start, (points, y, weight))
        return seen, jnp.where(points.h[-1] > 0, end * (1 / case["scale"]) - window[1], 0)

    def first_stage(self, case: Case) -> Stage:
        shift = jnp.zeros((self.nodes - 1, len(self.model.states)))
        return Stage(jnp.int32(0), jnp.float64(FIRST_WEIGHT), shift, jnp.float64(jnp.inf))

    def chain(self, case: Case, stage: Stage) -> Chain:
        root, per_unit = jnp.sqrt(stage.weight), 1 / case["unit"]

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            misfits, gap = self._shoot(case, window, theta, local, self.misfit, self.substeps)
            return jnp.concatenate([per_unit * misfits.ravel(), root * (gap + local[-1])])

        term = Term("shooting", residual, self.nodes - 1, 2, local=self._windows(case, stage.shift))
        late = stage.weight >= MULTIPLIER_WEIGHT
        advice = Advice(jnp.where(late, 1e-11, 1e-4), 1e-13, precise=True, restart=False)
        return Chain([term], self.x_bounds(case), self.space.bounds(case), advice)

    def next_stage(
        self, backend: Backend, case: Case, stage: Stage, point: Point, outcome: Array, mode: Array
    ) -> tuple[Stage, Array]:
        def gap(window: Array, theta: Array, local: tuple) -> Array:
            return self._shoot(case, window, theta, local, lambda *_: None, self.substeps)[1]

        gaps = backend.map(self.chain(case, stage).terms[0], gap, point, mode)
        widest, late = jnp.abs(gaps).max(), stage.weight >= MULTIPLIER_WEIGHT
        heavier = ~late | (widest > 0.05 * stage.gap)
        weight = jnp.where(heavier, jnp.minimum(100 * stage.weight, LAST_WEIGHT), stage.weight)
        shift = jnp.where(late, (stage.shift + gaps) * (stage.weight / weight), 0)
        status = jnp.where(stage.number < MOST_STAGES, RUNNING, STALLED)
        following = Stage(stage.number + 1, weight, shift, jnp.where(late, widest, jnp.inf))
        return following, jnp.where(late & (widest < CLOSED), outcome, status)

    def outputs(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        size = len(self.model.states)

        def visit(t: Array, x: Array, p: Any, y: Array, weight: Array) -> Array:
            cost = jnp.sum(self.misfit(t, x, p, y, weight) ** 2, keepdims=True)
            return jnp.concatenate([x, self.observe(t, x, p), cost])

        def read(window: Array, theta: Array, local: tuple) -> Array:
            seen, gap = self._shoot(case, window, theta, local, visit, self.substeps)
            finer = self._shoot(case, window, theta, local, lambda *_: None, 2 * self.substeps)[1]
            return jnp.concatenate([gap, finer, seen.ravel()])

        term = self.chain(case, member.stage).terms[0]
        values = backend.map(term, read, member.point, jnp.asarray(DOUBLE))
        gap, finer, seen = jnp.split(values, [size, 2 * size], axis=1)
        seen = seen.reshape(len(case["y"]), -1)
        states, fitted, costs = seen[:, :size], seen[:, size:-1], seen[:, -1]
        # Open gaps would make a misfit look better than the model can achieve.
        return {
            "states": states,
            "fitted": fitted,
            "cost": costs.sum() + LAST_WEIGHT * case["unit"] ** 2 * jnp.sum(gap**2),
            "integration_error": jnp.abs(finer - gap).sum(axis=0).max(),
        }

    def refined(self, best: dict[str, np.ndarray]) -> tuple[Problem, np.ndarray] | None:
        """A bias b in each of n samples moves the answer by up to b sqrt(n) / sd standard errors."""
        if self.objective.substeps or self.substeps >= MOST_SUBSTEPS:
            return None
        count = np.sum(~np.isnan(self.records["y"]), axis=(1, 2, 3))
        noise = np.sqrt(best["cost"] / count) / self.records["unit"]
        allowed = np.maximum(0.02 * np.minimum(noise, 0.1) / np.sqrt(count), 1e-8)
        excess = np.nan_to_num(best["integration_error"] / allowed, nan=200, posinf=200)
        again = np.flatnonzero(excess > 1)
        if not len(again):
            return None
        finer = copy.copy(self)
        factor = 2 ** np.clip(np.ceil(np.log2(2 * excess.max()) / 4), 1, 3)
        finer.substeps = int(min(self.substeps * factor, MOST_SUBSTEPS))
        finer.series, finer.scales = (
            [rows[k] for k in again] for rows in (self.series, self.scales)
        )  # type: ignore[misc]
        finer._arrange()
        return finer, again
