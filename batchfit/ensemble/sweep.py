"""Sweeps: fit a short window of the chain, and slide it along the record.

Over a whole record, a wrong stretch is pinned by its neighbours. A window has loose ends and
forgets what leaves it, so sooner or later it falls onto the true trajectory. From then on each new
piece is only a short forecast away from the solution, and it stays there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Chain, Interval, overlay
from batchfit.ensemble.pool import Job
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Case, Member, select
from batchfit.solvers.status import CONVERGED, RUNNING

MOVES_PER_WINDOW = 15
WINDOWS_PER_SWEEP = 6
COLD_TOLERANCE = 1e-3
TOLERANCE, DAMPING = 3e-2, 1e-6  # each window starts close to its solution
ITERATIONS_PER_MOVE = 20


class Leg(NamedTuple):
    """Where a sweep goes. Positions are those of the window's first node."""

    offset: Any  # of the stretch of the record that the sweep reports
    origin: Any
    goal: Any
    x: Any  # the first window's start; NaN for a fresh guess
    theta: Any  # likewise
    pinned: Any  # theta is held
    cold: Any  # the first window goes through the problem's own stages


class Trail(NamedTuple):
    """A sweep's stage: each node as it was when the middle of the window passed it."""

    position: Array
    x: Float[Array, "reach block"]
    costs: Float[Array, " reach"]  # infinite where it has not been
    theta: Float[Array, " border"]  # of its cheapest window
    cheapest: Array
    stage: Any  # the problem's
    cold: Array


@dataclass(frozen=True)
class Sweep:
    """The continuation whose stages are the window's positions."""

    problem: Any  # a Continuation with a `warm_stage`
    nodes: int
    length: int

    @property
    def reach(self) -> int:
        return min(self.nodes, WINDOWS_PER_SWEEP * self.length)

    @property
    def move(self) -> int:
        return max(1, self.length // MOVES_PER_WINDOW)

    def job(self, inner: Job, tickets: Callable[[np.ndarray], Case]) -> Job:
        """`tickets` are those of `inner`, with a Leg as "leg"."""

        def start(case: Case) -> Point:
            leg, guess = Leg(*case["leg"]), inner.start(case)
            guess = guess._replace(x=jax.lax.dynamic_slice_in_dim(guess.x, leg.origin, self.length))
            return overlay(Point(leg.x, leg.theta), guess)

        def score(backend: Backend, case: Case, member: Member) -> dict[str, Array]:
            trail = self._recorded(backend, case, member.stage, member.point, jnp.int32(DOUBLE))
            return {"x": trail.x, "node_costs": trail.costs, "theta": trail.theta}

        solver = GaussNewton(
            max_iterations=ITERATIONS_PER_MOVE * (MOVES_PER_WINDOW + self.reach // self.move)
        )
        return Job(self, solver, inner.shared, tickets, start, score, inner.expand, inner.width)

    def first_stage(self, case: Case) -> Trail:
        leg = Leg(*case["leg"])
        x, costs = jnp.zeros((self.reach, leg.x.shape[1])), jnp.full(self.reach, jnp.inf, float)
        stage = select(leg.cold, self.problem.first_stage(case), self.problem.warm_stage(case))
        return Trail(leg.origin, x, costs, leg.theta, jnp.float64(jnp.inf), stage, leg.cold)

    def chain(self, case: Case, stage: Trail) -> Chain:
        whole = self.problem.chain(case, stage.stage)
        leg = Leg(*case["leg"])
        bounds = whole.theta_bounds or (-jnp.inf, jnp.inf)
        bounds = Interval(*(jnp.where(leg.pinned, leg.theta, end) for end in bounds))
        chain = whole.excerpt(stage.position, self.length, self.nodes)
        advice = whole.advice._replace(
            tolerance=jnp.where(stage.cold, COLD_TOLERANCE, TOLERANCE),
            damping=jnp.where(stage.cold, whole.advice.damping, DAMPING),
        )
        return replace(chain, theta_bounds=bounds, advice=advice)

    def _recorded(
        self, backend: Backend, case: Case, trail: Trail, point: Point, mode: Array
    ) -> Trail:
        leg = Leg(*case["leg"])
        costs = self.chain(case, trail).node_costs(backend, point, mode)
        ahead = (jnp.arange(self.length) >= self.length // 2) == (leg.goal >= leg.origin)
        wanted = ahead | (trail.position == leg.origin)

        def written(canvas: Array, values: Array) -> Array:
            at = trail.position - leg.offset
            old = jax.lax.dynamic_slice_in_dim(canvas, at, self.length)
            new = jnp.where(wanted.reshape(-1, *[1] * (values.ndim - 1)), values, old)
            return jax.lax.dynamic_update_slice_in_dim(canvas, new, at, axis=0)

        theta = jnp.where(costs.sum() < trail.cheapest, point.theta, trail.theta)
        cheapest = jnp.fmin(costs.sum(), trail.cheapest)
        x, costs = written(trail.x, point.x), written(trail.costs, costs)
        return trail._replace(x=x, costs=costs, theta=theta, cheapest=cheapest)

    def next_stage(
        self, backend: Backend, case: Case, stage: Trail, point: Point, outcome: Array, mode: Array
    ) -> tuple[Trail, Array]:
        remaining = Leg(*case["leg"]).goal - stage.position
        trail = self._recorded(backend, case, stage, point, mode)
        position = stage.position + jnp.clip(remaining, -self.move, self.move)
        later, status = self.problem.next_stage(backend, case, stage.stage, point, outcome, mode)
        cold = stage.cold & (status == RUNNING)
        later = select(cold, later, self.problem.warm_stage(case))
        trail = select(stage.cold, stage, trail._replace(position=position))
        ended = (remaining == 0) & ~stage.cold
        return trail._replace(stage=later, cold=cold), jnp.where(ended, CONVERGED, RUNNING)

    def carry(self, old: Trail, new: Trail, point: Point) -> Point:
        """The nodes that enter the window start where its edge was."""
        padded = jnp.pad(point.x, ((self.move, self.move), (0, 0)), mode="edge")
        first = self.move + new.position - old.position
        return point._replace(x=jax.lax.dynamic_slice_in_dim(padded, first, self.length))
