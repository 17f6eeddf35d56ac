"""The links of `RKConsistency`. A node holds a state and, in some forms, its step's stages.

Red noise is whitened as (r[n] - rho r[n-1]) / sqrt(1 - rho^2), which joins the same two nodes as
a step does. The noise's description is in the case, so one executable serves every trial of it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain, Interval, overlay
from batchfit.hints import Number, Values
from batchfit.linalg.backend import Backend
from batchfit.linalg.structure import StructuredTerm
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.links import fields
from batchfit.links.runge_kutta_grid import OFFSET, channel_groups
from batchfit.links.steps import Scheme
from batchfit.models.model import Parameters
from batchfit.models.pde import PDE
from batchfit.problem.case import Case, common_weight
from batchfit.problem.grid import Points, rows_of
from batchfit.problem.noise import innovation, memory, whiten_in_time
from batchfit.problem.parts import Likelihood, Links, Outputs, StageWeights

DATA_TERMS = ("data", "first data")


def _memory(case: Case) -> Values:
    """The noise's correlation over each step."""
    return memory(case["grid"].points.h[:-1], case["grid"].spacing, case["noise"].correlation)


@dataclass(frozen=True, eq=False)
class RungeKutta(Links):
    scheme: Scheme
    red: bool  # the case may give the noise a correlation
    offset: bool
    smoothness: float

    @property
    def block(self) -> int:
        return len(self.layout.model.states) * (1 + self.scheme.stages)

    @property
    def direct(self) -> bool:
        """Whether the channels are the states."""
        measured = tuple(seen.what for seen in self.layout.channels.values())
        return measured == self.layout.model.states

    @property
    def diagonal(self) -> bool:
        """Whether each channel reads one entry of a node, in order."""
        return self.direct and not self.scheme.stages

    @property
    def points(self) -> tuple[int, ...] | None:
        """Of the grid on which a field steps."""
        model = self.layout.model
        return model.grid.points if isinstance(model, PDE) else None

    def as_misfits(self, values: np.ndarray) -> np.ndarray:
        """Values over the channels, along the last axis, as rows of the data terms."""
        return values

    def scaled_state(self, case: Case, node: Array, theta: Array, at: Points) -> Array:
        return node[: len(self.layout.model.states)]

    def nodes(self, case: Case, states: Array) -> Array:
        if not self.scheme.stages:
            return states
        if (given := case["start"].point) is not None:
            states = overlay(given.x[:, : states.shape[1]], states)
        h, ends = case["grid"].points.h / case["grid"].spacing, jnp.roll(states, -1, axis=0)
        stages = jax.vmap(self.scheme.first_stages)(states, ends, h)
        if self.scheme.form == "velocities":
            stages /= case["grid"].spacing
        return jnp.concatenate([states, stages.reshape(len(states), -1)], axis=1)

    def chain(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> Chain:
        terms = [
            *self._data_terms(case, likelihood, weights),
            *self._model_terms(case, weights.gaps),
        ]
        terms += self.theta_terms(case, weights._replace(loose=jnp.array(True)))
        if self.smoothness:
            terms.append(self._smoothness_term(case))
        bounds, extra = self.layout.x_bounds(case), self.block - len(self.layout.model.states)
        if bounds is not None and extra:
            widths = [(0, 0)] * (jnp.ndim(bounds.lower) - 1) + [(0, extra)]
            ends = zip(bounds, (-np.inf, np.inf), strict=True)
            bounds = Interval(*(jnp.pad(end, widths, constant_values=free) for end, free in ends))
        kind = fields.FieldChain if isinstance(self.layout.model, PDE) and not extra else Chain
        return kind(terms, bounds, case["bounds"], weights.advice)

    def _read(
        self, case: Case, node: Array, theta: Array, at: Points
    ) -> tuple[Array, Parameters, Number]:
        """A node's state, the parameters there, and each channel's offset."""
        x, p = self.layout.read(case, self.scaled_state(case, node, theta, at), theta, at)
        shift = case["noise"].shift
        return x, p, shift + p[OFFSET][channel_groups(self.layout)] if self.offset else shift

    def _misfits(
        self, case: Case, likelihood: Likelihood, weights: StageWeights
    ) -> tuple[Callable, tuple]:
        """The misfit of a node, theta and a row; and the rows, of points, data and weights."""
        by_value, weight_of = common_weight(case)

        def misfit(node: Array, theta: Array, row: tuple) -> Array:
            at, y, weight = row
            x, p, shift = self._read(case, node, theta, at)
            return self.misfit(likelihood, at.t, x, p, y - shift, weights.data * weight_of(weight))

        return misfit, (case["grid"].points, case["y"], by_value)

    def _data_terms(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> list[Term]:
        (misfit, rows), loss = self._misfits(case, likelihood, weights), weights.loss

        def plain(window: Array, theta: Array, row: tuple) -> Array:
            return misfit(window[0], theta, row)

        def whitened(window: Array, theta: Array, local: tuple) -> Array:
            before, after, rho = local
            both = jnp.ravel((before[1] == before[1]) & (after[1] == after[1]))
            now = misfit(window[1], theta, after)
            return jnp.where(both, innovation(now, misfit(window[0], theta, before), rho), now)

        simple = self.diagonal and case["y"].shape[1] == 1
        name, count = (DATA_TERMS[1], 1) if self.red else (DATA_TERMS[0], self.layout.nodes)
        local: tuple = rows_of(rows, 0, count)
        terms: list[Term] = [StructuredTerm(name, plain, count, 1, 0, local, loss, (0,) * simple)]
        if self.red:
            rho, count = _memory(case), self.count
            local = rows_of(rows, 0, count), rows_of(rows, 1, count), rho
            later = StructuredTerm("data", whitened, count, 2, 0, local, loss, (0, 1) * simple)
            terms.append(later)
        return terms

    def _model_terms(self, case: Case, weight: Number) -> list[Term]:
        points, scale, size = case["grid"].points, case["grid"].scale, len(self.layout.model.states)
        count, root = self.count, jnp.sqrt(weight)
        # A common step lets what depends on it be made once. No tape could hold all the steps.
        common = points.h[0]

        def residual(window: Array, theta: Array, at: Points) -> Array:
            p, forcing = self.layout.parameters_at(case, theta, at)
            x = self.layout.state(case, window[0, :size], p, at)
            h = common if self.layout.regular else at.h
            stages = window[0, size:].reshape(-1, size) * scale
            end, defects = self.scheme.defects(at.t, x, stages, h, forcing)
            gap = window[1, :size] - end * (1 / scale)
            gap = gap if self.layout.regular else jnp.where(at.h > 0, gap, 0)
            return root * jnp.concatenate([gap, jnp.ravel(defects * (1 / scale))])

        def preconditioner(point: Point, damping: Array) -> Callable[[Array], Array]:
            def steps(x: Array) -> Array:
                windows = jnp.stack([x, jnp.zeros_like(x)], axis=1)
                return -jax.vmap(residual, (0, None, 0))(windows, point.theta, local) / root

            adjoint = jax.vjp(steps, point.x[:-1])[1]
            seen = jnp.sum(case["y"] == case["y"], axis=(1, 2)) / size
            rho = _memory(case) * (seen[1:] * seen[:-1] > 0)
            boost = seen[1:] / (1 - rho**2)
            diagonal = jnp.concatenate([seen[:1], boost]) + jnp.pad(rho**2 * boost, (0, 1))
            data = diagonal + damping + 1e-6, -rho * boost
            return fields.averaged_solver(
                self.layout.model, lambda v: adjoint(v)[0], point.x.shape, weight, data
            )

        local = rows_of(points, 0, count)
        if not self.scheme.stages:
            term = StructuredTerm("model", residual, count, 2, 0, local, None, (1,), preconditioner)
            return [term]
        unused = Term("last stages", lambda window, *_: window[0, size:], 1, first=count)
        return [Term("model", residual, count, 2, local=local), unused]

    def _smoothness_term(self, case: Case) -> Term:
        h, count = case["grid"].points.h / case["grid"].spacing, self.layout.nodes - 2
        linked = (h[:count] > 0) & (h[1 : count + 1] > 0)
        before, after = (jnp.where(linked, h[k : count + k], 1) for k in (0, 1))
        stencil = jnp.stack([1 / before, -1 / before - 1 / after, 1 / after], axis=1)
        stencil *= (linked * jnp.sqrt(2 * self.smoothness / (before + after)))[:, None]

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            first = self._read(case, window[0], theta, local[0])[0] / case["grid"].scale
            return local[1][0] * first + local[1][1:] @ window[1:, : len(first)]

        local = rows_of(case["grid"].points, 0, count), stencil
        return Term("smoothness", residual, count, 3, local=local)

    def reading(self, case: Case) -> Term:
        def read(window: Array, theta: Array, at: Points) -> Array:
            x, p, shift = self._read(case, window[0], theta, at)
            return jnp.concatenate([x, self.layout.observe(at.t, x, p) + shift])

        return Term("reading", read, self.layout.nodes, local=case["grid"].points)

    def outputs(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        point: Point,
    ) -> Outputs:
        chain = self.chain(case, likelihood, weights)
        model_cost = Chain([chain.term("model")]).node_costs(backend, point)
        others = [term for term in chain.terms if term.name != "model"]
        cost = backend.cost(others, point, jnp.asarray(DOUBLE)) + model_cost.sum()
        costs = {"cost": cost, "model_cost": model_cost}
        return self.states_and_channels(backend, case, point) | costs

    def whitened(self, record: int, residuals: np.ndarray) -> np.ndarray:
        return whiten_in_time(residuals, _memory(self.layout.case(record)))
