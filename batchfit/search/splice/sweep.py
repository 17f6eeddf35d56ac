"""Sweeps: fit a short window of the chain, and slide it along the record.

Over a whole record, a wrong stretch is pinned by its neighbours. A window has loose ends and
forgets what leaves it, so sooner or later it falls onto the true trajectory. From then on each new
piece is only a short forecast away from the solution, and it stays there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Chain, Interval
from batchfit.ensemble.pool import Job
from batchfit.hints import Number
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, IDLE, Point
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import COLD, NEAR, Continuation, Entries, Member, Start, select
from batchfit.solvers.status import CONVERGED, RUNNING

# These serve long chaotic records with hidden states, such as Lorenz-96's.
MOVES_PER_WINDOW = 15  # so that the new nodes of one move can still be predicted
WINDOWS_PER_SWEEP = 6  # its reach, which bounds its memory and the wait for the slowest
COLD_TOLERANCE = 1e-3  # of a first window that is drawn afresh
TOLERANCE, DAMPING = 3e-2, 1e-6  # each later window starts close to its solution
ITERATIONS_PER_MOVE = 20  # on average, after which a sweep is given up


class Leg(NamedTuple):
    """Where a sweep goes. Positions are those of the window's first node."""

    offset: Number  # of the stretch of the record that the sweep reports
    origin: Number
    goal: Number
    pinned: Number  # theta is held at the start's


class Trail(NamedTuple):
    """A sweep's stage: each node as it was when the middle of the window passed it."""

    position: Array
    x: Float[Array, "reach block"]
    costs: Float[Array, " reach"]  # infinite where it has not been
    theta: Float[Array, " border"]  # of its cheapest window
    cheapest: Array
    stage: object  # the problem's
    cold: Array


def near_stage(problem: Continuation, case: Entries) -> object:
    """The stage at which a problem takes up a start that is near a solution."""
    return problem.first_stage(case | {"start": Start(None, NEAR)})


@dataclass(frozen=True)
class Sweep:
    """The continuation whose stages are the window's positions."""

    problem: Continuation
    nodes: int
    length: int
    moves: int = MOVES_PER_WINDOW
    tolerance: float = TOLERANCE

    @property
    def reach(self) -> int:
        return min(self.nodes, WINDOWS_PER_SWEEP * self.length)

    @property
    def move(self) -> int:
        return max(1, self.length // self.moves)

    def job(self, inner: Job, tickets: Callable[[np.ndarray], Entries]) -> Job:
        """`tickets` are those of `inner`, with a Leg as "leg" and the start of the first window."""

        def draw(case: Entries) -> Point:
            x, theta = inner.draw(case)
            return Point(jax.lax.dynamic_slice_in_dim(x, case["leg"].origin, self.length), theta)

        def score(backend: Backend, case: Entries, member: Member) -> dict[str, Array]:
            trail = self._recorded(backend, case, member.stage, member.point, jnp.int32(DOUBLE))
            return {"x": trail.x, "node_costs": trail.costs, "theta": trail.theta}

        solver = GaussNewton(
            max_iterations=ITERATIONS_PER_MOVE * (self.moves + self.reach // self.move)
        )
        return replace(inner, problem=self, solver=solver, tickets=tickets, draw=draw, score=score)

    def first_stage(self, case: Entries) -> Trail:
        """A cold first window goes through the problem's own stages."""
        (x, theta), cold = case["start"].point, case["start"].warmth == COLD
        x, costs = jnp.zeros((self.reach, x.shape[1])), jnp.full(self.reach, jnp.inf, float)
        stage = self.problem.first_stage(case)
        return Trail(case["leg"].origin, x, costs, theta, jnp.float64(jnp.inf), stage, cold)

    def chain(self, case: Entries, stage: Trail) -> Chain:
        whole = self.problem.chain(case, stage.stage)
        theta = case["start"].point.theta
        bounds = whole.theta_bounds or (-jnp.inf, jnp.inf)
        bounds = Interval(*(jnp.where(case["leg"].pinned, theta, end) for end in bounds))
        chain = whole.excerpt(stage.position, self.length, self.nodes)
        advice = whole.advice._replace(
            tolerance=jnp.where(stage.cold, COLD_TOLERANCE, self.tolerance),
            damping=jnp.where(stage.cold, whole.advice.damping, DAMPING),
        )
        return replace(chain, theta_bounds=bounds, advice=advice)

    def _recorded(
        self, backend: Backend, case: Entries, trail: Trail, point: Point, mode: Array
    ) -> Trail:
        """With an idle `mode` it stays as it is."""
        leg, due = case["leg"], mode != IDLE
        costs = self.chain(case, trail).node_costs(backend, point, mode)
        ahead = (jnp.arange(self.length) >= self.length // 2) == (leg.goal >= leg.origin)
        wanted = due & (ahead | (trail.position == leg.origin))

        def written(canvas: Array, values: Array) -> Array:
            at = trail.position - leg.offset
            old = jax.lax.dynamic_slice_in_dim(canvas, at, self.length)
            new = jnp.where(wanted.reshape(-1, *[1] * (values.ndim - 1)), values, old)
            return jax.lax.dynamic_update_slice_in_dim(canvas, new, at, axis=0)

        cheaper = due & (costs.sum() < trail.cheapest)
        theta, cheapest = select(cheaper, (point.theta, costs.sum()), (trail.theta, trail.cheapest))
        x, costs = written(trail.x, point.x), written(trail.costs, costs)
        return trail._replace(x=x, costs=costs, theta=theta, cheapest=cheapest)

    def next_stage(
        self,
        backend: Backend,
        case: Entries,
        stage: Trail,
        point: Point,
        outcome: Array,
        mode: Array,
    ) -> tuple[Trail, Array]:
        remaining = case["leg"].goal - stage.position
        trail = self._recorded(backend, case, stage, point, jnp.where(stage.cold, IDLE, mode))
        position = stage.position + jnp.clip(remaining, -self.move, self.move)
        later, status = self.problem.next_stage(backend, case, stage.stage, point, outcome, mode)
        cold = stage.cold & (status == RUNNING)
        later = select(cold, later, near_stage(self.problem, case))
        trail = trail._replace(position=jnp.where(stage.cold, stage.position, position))
        ended = (remaining == 0) & ~stage.cold
        return trail._replace(stage=later, cold=cold), jnp.where(ended, CONVERGED, RUNNING)

    def carry(self, moving_on: Array, old: Trail, new: Trail, point: Point) -> tuple[Trail, Point]:
        """The nodes that enter the window start where its edge was.

        The long arrays are never chosen between, so that they are written in place.
        """
        position, stage, cold = select(
            moving_on, *((t.position, t.stage, t.cold) for t in (new, old))
        )
        padded = jnp.pad(point.x, ((self.move, self.move), (0, 0)), mode="edge")
        first = self.move + position - old.position
        x = jax.lax.dynamic_slice_in_dim(padded, first, self.length)
        return new._replace(position=position, stage=stage, cold=cold), point._replace(x=x)
