"""The chain of `RKConsistency`. A node holds a state and, in some forms, its step's stages.

Red noise is whitened as (r[n] - rho r[n-1]) / sqrt(1 - rho^2), which joins the same two nodes as
a step does. The noise's description and the range of weights are in the case, so one executable
serves every trial of them.
"""

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Advice, Chain, Interval
from batchfit.chain.losses import TUNING, loss_function
from batchfit.compiling import compile_function
from batchfit.data.data import Data
from batchfit.errors import InputError
from batchfit.linalg.backend import Backend
from batchfit.linalg.structure import StructuredTerm
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.models.model import Model
from batchfit.models.parameter import Parameter
from batchfit.models.pde import PDE
from batchfit.objectives import consistency_fields as fields
from batchfit.objectives.consistency_steps import NUDGE, Scheme, fitted_scheme, named_scheme
from batchfit.objectives.grid import Grid, Points, knots, lay_out, rows_of
from batchfit.objectives.posterior import Posterior
from batchfit.objectives.problem import Paths, Problem
from batchfit.objectives.scales import Scales
from batchfit.solvers.member import Case, Member
from batchfit.solvers.status import RUNNING

if TYPE_CHECKING:
    from batchfit.objectives.consistency import RKConsistency

OFFSET = "sensor_offset"  # the parameter that offset=True adds
DATA_TERMS = ("data", "first data")
WARM_WEIGHT, LAST_WEIGHT = 10.0, 1e6
MOST_PIECES = 1000  # of a gap in the record
STEP_ERROR = 0.02  # that is tolerated, as a fraction of the noise averaged over all samples
TRIAL_STEPS = 24
FIRST_DAMPING = 0.03  # beside the data's curvature, which is 1


def whiten_in_time(residuals: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """`memory` is the noise's correlation over each step."""
    rho = memory[:, None, None]
    later = (residuals[1:] - rho * residuals[:-1]) / np.sqrt(1 - rho**2)
    return np.concatenate([residuals[:1], np.where(np.isnan(later), residuals[1:], later)])


class ConsistencyProblem(Problem):
    """With `tuning`, the case may change the noise's correlation, and no stage is precise."""

    def __init__(
        self,
        objective: "RKConsistency",
        model: Model,
        records: Sequence[Sequence[Data]],
        tuning: bool = False,
    ) -> None:
        self.scheme = named_scheme(model, objective.form, objective.scheme, objective.substeps)
        super().__init__(model, records)
        self.objective, self.tuning = objective, tuning
        self.red = bool(objective.correlation) or (tuning and objective.correlation is None)
        labels: dict = dict(zip(model.states, fields.state_groups(model), strict=True))
        watched = [seen.what for seen in self.channels.values()]
        groups = [labels.get(what, -1 - k) for k, what in enumerate(watched)]
        self.groups = np.unique(groups, return_inverse=True)[1]  # channels with one noise level
        self.direct = tuple(watched) == model.states
        if objective.offset:
            self._add_offsets()
        grids = [self._grid(*pair) for pair in zip(self.series, self.scales, strict=True)]
        extras = [self._extras(*pair) for pair in zip(grids, self.scales, strict=True)]
        self.arrange(grids, 1, 0, extras)
        self.hidden = bool(np.isnan(self.records["measured"]).any())
        last = objective.weight or LAST_WEIGHT
        self.shared |= {"weights": np.array([min(1e-2 if self.hidden else 1.0, last), last])}
        tolerance = STEP_ERROR * self.records["noise"].min() / np.sqrt(self.nodes)
        free = objective.substeps is None and objective.form == "eliminated"
        self.scheme = fitted_scheme(
            self.scheme, self._trial, tolerance, free, objective.scheme is None
        )

    def _add_offsets(self) -> None:
        if OFFSET in self.model.parameters:
            raise InputError(f"offset=True adds the parameter {OFFSET}. Rename the model's own.")
        self.model = copy.copy(self.model)
        offsets = Parameter(np.zeros(self.groups.max() + 1))
        self.model.parameters = self.model.parameters | {OFFSET: offsets}
        self.space = type(self.space)(self.model, self.space.experiments)
        spread = np.bincount(self.groups, self.scales[0].channel_spread) / np.bincount(self.groups)
        where = self.space.slices[OFFSET]
        self.space.scale[where], self.space.size[where] = spread, 0.1 * spread
        self.shared |= self.space.arrays()

    def _grid(self, record: Sequence[Any], scales: Scales) -> Grid:
        intervals = [np.diff(knots(self.model, series)) / scales.spacing for series in record]
        if (times := max(map(len, intervals)) + 1) < 3:
            raise InputError(f"RKConsistency needs at least 3 times, but the data has {times}.")
        if (longest := max(lengths.max(initial=0) for lengths in intervals)) > MOST_PIECES:
            raise InputError(
                f"The data has a gap of {longest:.3g} sampling intervals, and the limit is "
                f"{MOST_PIECES}. Check the times for a stray value, or split the record there."
            )
        return lay_out(self.model, record, [np.maximum(np.round(n), 1) for n in intervals])

    def _extras(self, grid: Grid, scales: Scales) -> Case:
        """`gain` makes the weighted data's spread 1, and `noise` is a first guess of their sd."""
        middle = (scales.low + scales.high) / 2
        y = np.ma.masked_invalid(grid.y)
        spread = fields.pooled_spread(
            scales.channel_spread, y.mean(axis=(0, 1)).filled(0), self.groups
        )
        weights = self._weights(grid, scales)
        gain = np.full(len(spread), np.mean((weights * spread) ** 2) ** -0.5)
        noise = 0.1
        for order in (1, 4):  # a high difference hides a smooth signal best, if the gaps allow it
            differences = np.diff(y / spread, order, axis=0).compressed() if len(y) > order else []
            if len(differences) > 3:
                noise = 1.48 * np.median(np.abs(differences)) / np.sqrt(2 if order == 1 else 70)
        if not np.isnan(grid.sd).all():
            noise = gain[0]
        return {
            "scale": fields.pooled_spread(scales.spread, middle, fields.state_groups(self.model)),
            "spacing": scales.spacing,
            "spread": spread,
            "gain": gain,
            "shift": np.zeros(len(spread)),
            "correlation": self.objective.correlation or 0.0,
            "noise": max(noise, 1e-6),
        }

    def _measured(self, grid: Grid, at: np.ndarray) -> np.ndarray:
        states = super()._measured(grid, at)
        return fields.filtered(self.model, states) if isinstance(self.model, PDE) else states

    def _trial(self, scheme: Scheme) -> Callable[[int], np.ndarray]:
        case, random = self.case(0), np.random.default_rng(0)
        steps = np.flatnonzero(case["points"].h > 0)
        chosen = steps[np.linspace(0, len(steps) - 1, min(len(steps), TRIAL_STEPS)).astype(int)]
        x, (low, high) = case["measured"][chosen], case["range"]
        x = np.where(np.isnan(x), random.uniform(low, high, x.shape), x)
        for state, bounds in self.model.bounds.items():
            column = x[:, self.model.states.index(state)]
            column[:] = np.clip(column, *bounds)
        starts = np.stack([x, x + NUDGE * case["scale"] * random.choice([-1, 1], x.shape)])
        points = jax.tree.map(lambda column: column[chosen], case["points"])

        def ends(count: Array, starts: Array) -> Array:
            def end(x: Array, at: Points) -> Array:
                forcing = self.parameters_at(case, case["theta_guess"], at)[1]
                return scheme.flow(at.t, x, at.h, forcing, count) / case["scale"]

            return jax.vmap(jax.vmap(end), (0, None))(starts, points)

        compiled = compile_function(ends, np.int64(1), starts)
        return lambda count: np.asarray(compiled(np.int64(count), starts))

    def guess(self, case: Case, key: Array, number: Array) -> Point:
        x, theta = super().guess(case, key, number)
        if not self.scheme.stages:
            return Point(x, theta)
        h = case["points"].h / case["spacing"]
        stages = jax.vmap(self.scheme.first_stages)(x, jnp.roll(x, -1, axis=0), h)
        if self.scheme.form == "velocities":
            stages /= case["spacing"]
        return Point(jnp.concatenate([x, stages.reshape(len(x), -1)], axis=1), theta)

    def begin_each_at(self, starts: Sequence[tuple[Paths, np.ndarray]]) -> None:
        """`begin_at` for every record, from answers that the lightest weights would lose."""
        x = [self.at_nodes(paths, record) for record, (paths, _) in enumerate(starts)]
        self.records |= {"given_x": np.stack(x), "given_theta": np.stack([s[1] for s in starts])}
        self.shared["weights"][0] = min(WARM_WEIGHT, self.shared["weights"][1])

    def within_range(self, uniform: Array, number: Array) -> Array:
        return uniform[0]

    def first_stage(self, case: Case) -> Array:
        return jnp.asarray(case["weights"])[0]

    def next_stage(
        self, backend: Backend, case: Case, stage: Array, point: Point, outcome: Array, mode: Array
    ) -> tuple[Array, Array]:
        last = case["weights"][1]
        return jnp.minimum(10 * stage, last), jnp.where(stage < 0.999 * last, RUNNING, outcome)

    def x_bounds(self, case: Case) -> Interval | None:
        bounds, extra = super().x_bounds(case), self.scheme.stages * len(self.model.states)
        if bounds is None or not extra:
            return bounds
        widths = [(0, 0)] * (bounds.lower.ndim - 1) + [(0, extra)]
        ends = zip(bounds, (-np.inf, np.inf), strict=True)
        return Interval(*(jnp.pad(end, widths, constant_values=free) for end, free in ends))

    def chain(self, case: Case, stage: Array) -> Chain:
        terms = [*self._data_terms(case), *self._model_terms(case, stage)]
        terms += self.space.prior_terms(case, case["noise"])
        if self.objective.smoothness:
            terms.append(self._smoothness_term(case))
        # The fit spends about one in sqrt(weight) of the data's degrees of freedom, and a change
        # of the cost matters in proportion to those.
        tolerance = jnp.clip(3e-3 / jnp.sqrt(stage), 1e-6, 1e-3)
        final = (not self.tuning) & (stage >= 0.999 * case["weights"][1])
        stiffness = 1 + 2 * stage
        advice = Advice(
            jnp.where(final, 1e-10, tolerance),
            negligible=1e-14 * self.nodes,
            precise=final | ((not self.tuning) & (stage > 1e3)),
            damping=FIRST_DAMPING / stiffness,
            stiffness=stiffness,
        )
        averaged = isinstance(self.model, PDE) and not self.scheme.stages
        kind = fields.FieldChain if averaged else Chain
        return kind(terms, self.x_bounds(case), self.space.bounds(case), advice)

    def _read(self, case: Case, node: Array, theta: Array, at: Points) -> tuple[Array, Any, Array]:
        """A node's state, the parameters there, and each channel's offset."""
        p = self.parameters_at(case, theta, at)[0]
        shift = case["shift"] + p[OFFSET][self.groups] if self.objective.offset else case["shift"]
        return self.state(case, node[: len(self.model.states)], p, at), p, shift

    def memory(self, case: Case) -> Any:
        """The noise's correlation over each step."""
        h = case["points"].h[:-1]
        return (h > 0) * case["correlation"] ** (h / case["spacing"])

    def _data_terms(self, case: Case) -> list[Term]:
        common = case["weight"][0] if len(case["weight"]) == 1 else None
        loss = loss_function(self.objective.loss, TUNING[self.objective.loss] * case["noise"])

        def misfit(node: Array, theta: Array, row: tuple) -> Array:
            at, y, weight = row
            x, p, shift = self._read(case, node, theta, at)
            weight = case["gain"] * (weight if common is None else common)
            return self.misfit(at.t, x, p, y - shift, weight)

        def plain(window: Array, theta: Array, row: tuple) -> Array:
            return misfit(window[0], theta, row)

        def whitened(window: Array, theta: Array, local: tuple) -> Array:
            before, after, rho, boost = local
            both = jnp.ravel((before[1] == before[1]) & (after[1] == after[1]))
            now = misfit(window[1], theta, after)
            return jnp.where(both, boost * (now - rho * misfit(window[0], theta, before)), now)

        rows = case["points"], case["y"], case["weight"] if common is None else None
        simple = self.direct and case["y"].shape[1] == 1 and not self.scheme.stages
        name, count = (DATA_TERMS[1], 1) if self.red else (DATA_TERMS[0], self.nodes)
        local: Any = rows_of(rows, 0, count)
        terms: list[Term] = [StructuredTerm(name, plain, count, 1, 0, local, loss, (0,) * simple)]
        if self.red:
            rho, count = self.memory(case), self.nodes - 1
            local = rows_of(rows, 0, count), rows_of(rows, 1, count), rho, (1 - rho**2) ** -0.5
            terms.append(
                StructuredTerm("data", whitened, count, 2, 0, local, loss, (0, 1) * simple)
            )
        return terms

    def _model_terms(self, case: Case, weight: Array) -> list[Term]:
        points, scale, size = case["points"], case["scale"], len(self.model.states)
        count, root = self.nodes - 1, jnp.sqrt(weight)

        def residual(window: Array, theta: Array, at: Points) -> Array:
            p, forcing = self.parameters_at(case, theta, at)
            x = self.state(case, window[0, :size], p, at)
            h = points.h[0] if self.regular else at.h  # so that what depends on it is made once
            stages = window[0, size:].reshape(-1, size) * scale
            end, defects = self.scheme.defects(at.t, x, stages, h, forcing)
            gap = window[1, :size] - end * (1 / scale)
            gap = gap if self.regular else jnp.where(at.h > 0, gap, 0)
            return root * jnp.concatenate([gap, jnp.ravel(defects * (1 / scale))])

        def preconditioner(point: Point, damping: Array) -> Callable[[Array], Array]:
            def steps(x: Array) -> Array:
                windows = jnp.stack([x, jnp.zeros_like(x)], axis=1)
                return -jax.vmap(residual, (0, None, 0))(windows, point.theta, local) / root

            adjoint = jax.vjp(steps, point.x[:-1])[1]
            seen = jnp.sum(case["y"] == case["y"], axis=(1, 2)) / size
            rho = self.memory(case) * (seen[1:] * seen[:-1] > 0)
            boost = seen[1:] / (1 - rho**2)
            diagonal = jnp.concatenate([seen[:1], boost]) + jnp.pad(rho**2 * boost, (0, 1))
            data = diagonal + damping + 1e-6, -rho * boost
            return fields.averaged_solver(
                self.model, lambda v: adjoint(v)[0], point.x.shape, weight, data
            )

        local = rows_of(points, 0, count)
        if not self.scheme.stages:
            return [
                StructuredTerm("model", residual, count, 2, 0, local, None, (1,), preconditioner)
            ]
        unused = Term("last stages", lambda window, *_: window[0, size:], 1, first=count)
        return [Term("model", residual, count, 2, local=local), unused]

    def _smoothness_term(self, case: Case) -> Term:
        h, count = case["points"].h / case["spacing"], self.nodes - 2
        linked = (h[:count] > 0) & (h[1 : count + 1] > 0)
        before, after = (jnp.where(linked, h[k : count + k], 1) for k in (0, 1))
        stencil = jnp.stack([1 / before, -1 / before - 1 / after, 1 / after], axis=1)
        stencil *= (linked * jnp.sqrt(2 * self.objective.smoothness / (before + after)))[:, None]

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            first = self._read(case, window[0], theta, local[0])[0] / case["scale"]
            return local[1][0] * first + local[1][1:] @ window[1:, : len(first)]

        return Term(
            "smoothness", residual, count, 3, local=(rows_of(case["points"], 0, count), stencil)
        )

    def _reading_term(self, case: Case) -> Term:
        def read(window: Array, theta: Array, at: Points) -> Array:
            x, p, shift = self._read(case, window[0], theta, at)
            return jnp.concatenate([x, self.observe(at.t, x, p) + shift])

        return Term("reading", read, self.nodes, local=case["points"])

    def outputs(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        term, mode = self._reading_term(case), jnp.asarray(DOUBLE)
        values = backend.map(term, term.residual, member.point, mode)
        states, fitted = jnp.split(values, [len(self.model.states)], axis=1)
        # At the last weight, so that a member that stopped early does not look better for it.
        chain = self.chain(case, case["weights"][1])
        model_cost = Chain([chain.term("model")]).node_costs(backend, member.point)
        cost = backend.cost([t for t in chain.terms if t.name != "model"], member.point, mode)
        cost += model_cost.sum()
        return {"states": states, "fitted": fitted, "cost": cost, "model_cost": model_cost}

    def whitened(self, record: int, residuals: np.ndarray) -> np.ndarray:
        return whiten_in_time(residuals, self.memory(self.case(record)))

    def model_costs(self, record: int, row: dict[str, np.ndarray]) -> Any:
        return row["model_cost"] / self.records["gain"][record][0] ** 2

    def posterior(self, case: Case, row: dict[str, Array]) -> Posterior:
        terms = self.chain(case, case["weights"][1]).terms
        return Posterior(terms, case["gain"][0], self._reading_term(case))
