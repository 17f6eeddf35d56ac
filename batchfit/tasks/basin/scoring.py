"""A finished member's row: its errors against the truth, and a sketch that tells its minimum."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point
from batchfit.linalg.xla import Evaluating
from batchfit.links.single_shooting.links import SingleShooting
from batchfit.objectives.closing import plain_weights
from batchfit.problem.parts import StageWeights
from batchfit.problem.problem import Problem
from batchfit.results.basin.minima import OF_PARAMETERS, OF_STATES
from batchfit.solvers.member import Member
from batchfit.tasks.basin.guesses import forcing_of
from batchfit.tasks.basin.material import BasinCase
from batchfit.tasks.basin.orbits import orbit

NO_COST = 1e-12  # of the cost that the measurements themselves would have as misfits


@dataclass(frozen=True)
class Scoring:
    problem: Problem
    horizon: int
    substeps: int

    def score(self, backend: Backend, case: BasinCase, member: Member) -> dict[str, Array]:
        """Without the truth. "read" has the states and then the channels, by sample."""
        problem, size = self.problem, len(self.problem.layout.model.states)
        weights = problem.schedule.stage_weights(case, problem.likelihood, member.stage)
        read, cost = self._read(backend, case, weights, member.point), member.cost
        if problem.schedule.exact:  # the gaps' multipliers are no part of its cost
            weights = plain_weights(problem.likelihood, 1.0, 0.0, member.stage.noise)
            own = backend if isinstance(problem.links, SingleShooting) else Evaluating()
            cost = problem.chain_at(case, weights).cost_by(own, member.point, jnp.asarray(DOUBLE))  # type: ignore[arg-type]
        floor = NO_COST * jnp.sum(weights.data * case["noise"].unit) ** 2 * len(read)
        sketch = jnp.log(cost + floor)[None], *self._sketches(case, read[:, :size], member.point)
        row = {"theta": member.point.theta, "cost": cost, "read": read}
        return row | {"sketch": jnp.concatenate(sketch).astype(jnp.float32)}

    def _read(
        self, backend: Backend, case: BasinCase, weights: StageWeights, point: Point
    ) -> Array:
        layout, links, mode = self.problem.layout, self.problem.links, jnp.asarray(DOUBLE)
        if isinstance(links, SingleShooting):
            nodes = links.simulated(backend, case, weights, point.theta, mode)
            values = links.read_at(backend, case, point.theta, nodes, mode)
        else:
            term = links.reading(case)
            values = term.over_windows(term.residual, point)
        width = len(layout.model.states) + len(layout.channels)
        return values.reshape(len(case["y"]), -1, width)[case["mesh"].rows, 0]

    def _sketches(self, case: BasinCase, states: Array, point: Point) -> tuple[Array, Array]:
        """Random projections keep distances: the states' over their ranges, as a root mean
        square, and the parameters' over their sizes."""
        space, rows, (low, high) = self.problem.layout.space, case["mesh"].rows, case["grid"].range

        def signs(count: int, columns: int, stream: int) -> np.ndarray:
            uniform = np.random.RandomState(stream).uniform(size=(count, columns))
            return np.where(uniform < 0.5, -1.0, 1.0)

        fresh = jnp.diff(rows, prepend=-1) > 0
        scaled = jnp.where(fresh[:, None], states, 0) / jnp.where(high > low, high - low, 1)
        sums = jnp.sum(signs(len(rows), OF_STATES, 0) * (scaled @ signs(len(low), OF_STATES, 1)), 0)
        theta = point.theta / jnp.where(space.log, 1, case["theta"].size)
        mixing = signs(len(theta), OF_PARAMETERS, 2) / np.sqrt(max(len(theta), 1))
        mixing = np.eye(len(theta), OF_PARAMETERS) if len(theta) <= OF_PARAMETERS else mixing
        return sums / jnp.sqrt(fresh.sum() * len(low)), theta @ mixing

    def errors(
        self, case: BasinCase, theta: Array, read: Array, truth: Array, measured: Array
    ) -> dict[str, Array]:
        """The mean squared errors of the states, of the observations and of the forecast."""
        layout, mesh = self.problem.layout, case["mesh"]
        x, fitted = jnp.split(read, [len(layout.model.states)], axis=1)
        within, last = (np.arange(len(x)) < mesh.count)[:, None], mesh.count - 1
        forcing, end = forcing_of(layout, case, theta), mesh.start + last * mesh.dt
        past = x[jnp.maximum(last - np.arange(len(x) if layout.model.delays else 1)[::-1], 0)]
        path = orbit(layout.model, forcing, past, end, mesh.dt, self.horizon, self.substeps)
        times = end + mesh.dt * np.arange(self.horizon + 1)
        forecast = jax.vmap(lambda t, x: layout.observe(t, x, forcing(t)))(times, path)
        later = jax.lax.dynamic_slice_in_dim(measured, last, self.horizon + 1)

        def mean_square(difference: Array, where: Array) -> Array:
            squares = jnp.where(where, difference**2, 0).sum(axis=0)
            return squares / jnp.sum(jnp.broadcast_to(where, (len(difference), 1)))

        def observed(difference: Array, where: Array) -> Array:
            return jnp.mean(
                mean_square(difference, where) / layout.bases**2, where=case["observed"]
            )

        sampled = within & (mesh.samples[mesh.rows] >= 0)[:, None]
        return {
            "state_error": mean_square(x - truth[: len(x)], within).mean(),
            "observation_error": observed(fitted - measured[: len(x)], sampled),
            "prediction_error": observed(forecast - later, jnp.bool_(True)),
        }
