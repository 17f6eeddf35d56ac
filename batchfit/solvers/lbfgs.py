"""Limited-memory BFGS within bounds: try clip(point - length H gradient), and keep it if the cost
falls by a fraction of what the gradient promised (Armijo's rule).

H is optax's product of the latest pairs (step, change of gradient). Each iteration evaluates one
trial, and a rejected one shortens the next. An unknown on a bound is held there while the gradient
pushes it outwards. A pair with too little curvature is damped as Powell proposed, which keeps H
positive definite without a search for Wolfe's second condition.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from optax import tree

from batchfit.chain.chain import Chain
from batchfit.errors import InputError, check_count, check_positive
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point, Term, held_by
from batchfit.solvers.member import Progress, select
from batchfit.solvers.status import CONVERGED, NON_FINITE, RUNNING, STALLED

ARMIJO = 1e-4
LEAST_CURVATURE = 0.1  # of a pair, as a fraction of the decrease that its step promised
FIRST_STEP = 1e-2  # as a fraction of the point's norm
RESOLUTION = 1e-15  # of a cost: a smaller change is rounding
UNRESOLVED = 1e-2  # and of the gain that ends a whitened stage
# On a smooth cost, interpolation finds the line's minimum or the resolution well within this.
SMOOTH_REJECTIONS, MOST_REJECTIONS = 8, 40
# One step says little about what remains, so progress is judged over a run of steps: at least
# SHORTEST_RUN, and a fraction of all the steps so far, because slow problems have long plateaus.
SHORTEST_RUN, RUN_FRACTION = 20, 0.1
SHORTEST_WHITENED_RUN = 4


class State(NamedTuple):
    pairs: optax.ScaleByLBFGSState
    cost: Float[Array, ""]
    gradient: Point
    direction: Point
    length: Float[Array, ""]  # of the next trial; zero until the stage's first point is evaluated
    rejections: Int[Array, ""]  # in a row
    marked_cost: Float[Array, ""]  # at the start of this run of steps
    marked_count: Int[Array, ""]


@dataclass(frozen=True, kw_only=True)
class LBFGS:
    """Limited-memory BFGS. It factorises nothing, and needs far more iterations than Gauss-Newton.

    tolerance: a stage ends when a run of at least 20 steps lowers the cost by less than this
        fraction. By default the objective chooses.
    max_iterations: evaluations of the cost and its gradient by one member, over all its stages.
    memory: how many past steps shape the next one.
    """

    tolerance: float | None = None
    max_iterations: int = 100_000
    memory: int = 10

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
        check_count("max_iterations", self.max_iterations)
        check_count("memory", self.memory)

    def settings(self) -> dict[str, np.generic]:
        return {
            "tolerance": np.float64(self.tolerance or 0),
            "max_iterations": np.int64(self.max_iterations),
        }

    def begin(self, point: Point) -> State:
        pairs = optax.scale_by_lbfgs(self.memory).init(point)
        zeros, zero, count = tree.zeros_like(point), jnp.float64(0), jnp.int32(0)
        return State(pairs, zero, zeros, zeros, zero, count, zero, count)

    def restart(self, chain: Chain, state: State) -> State:
        return state._replace(length=jnp.float64(0))

    def step(
        self,
        backend: Backend,
        chain: Chain,
        point: Point,
        state: State,
        settings: Mapping[str, Array],
        active: Array,
    ) -> Progress:
        if chain.mend is not None:
            raise InputError(
                "LBFGS cannot be used with an event that the state triggers, or a dose or event "
                "whose time is unknown. Use the default solver."
            )
        first = state.length == 0
        trial = chain.clip(tree.add_scale(point, state.length, state.direction))
        trial = select(first, point, trial)
        cost, gradient = cost_and_gradient(chain, trial)
        move = tree.sub(trial, point)
        promised, gain = -tree.vdot(state.gradient, move), state.cost - cost
        finite = jnp.isfinite(cost + tree.vdot(gradient, gradient))
        accepted = active & finite & (first | ((gain > 0) & (gain >= ARMIJO * promised)))

        moved = self._turn(chain, state, trial, move, promised, gradient)._replace(cost=cost)
        run = moved.pairs.count - state.marked_count
        advice = chain.advice
        shortest = SHORTEST_WHITENED_RUN if advice.whitened else SHORTEST_RUN
        due = ~first & (run >= jnp.maximum(shortest, RUN_FRACTION * moved.pairs.count))
        moved = moved._replace(
            marked_cost=jnp.where(first | due, cost, state.marked_cost),
            marked_count=jnp.where(first | due, moved.pairs.count, state.marked_count),
        )
        tolerance = jnp.where(settings["tolerance"] > 0, settings["tolerance"], advice.tolerance)
        slight = tolerance * (cost + advice.negligible)
        if advice.whitened:
            slight = tolerance * jnp.abs(cost) + advice.negligible
        settled = due & (state.marked_cost - cost <= slight)

        # The minimum of the parabola along the line; a clipped step may promise nothing at all.
        shrink = jnp.clip(promised / (2 * (promised - gain)), 1e-3, 0.5)
        shrink = jnp.where(finite & (promised > 0), shrink, 0.1)
        unresolved = jnp.abs(promised) <= RESOLUTION * (state.cost + advice.negligible)
        if advice.whitened:  # its cost may come from float32
            unresolved = jnp.abs(promised) <= UNRESOLVED * slight
        exhausted = ~accepted & (unresolved | (state.rejections >= MOST_REJECTIONS))
        # A poor H promises little too, so the verdict waits until steepest descent fails as well.
        forget = exhausted & (state.pairs.count > 1)
        stayed = state._replace(
            length=jnp.where(forget, 0, shrink * state.length), rejections=state.rejections + 1
        )
        verdict = jnp.where(state.rejections < SMOOTH_REJECTIONS, CONVERGED, STALLED)
        ends = [first & ~finite, accepted & settled, exhausted & ~forget]
        outcome = jnp.select(ends, [NON_FINITE, CONVERGED, verdict], RUNNING)
        cost = jnp.where(accepted | first, cost, state.cost)
        return Progress(
            select(accepted, trial, point), select(accepted, moved, stayed), cost, outcome
        )

    def _turn(
        self, chain: Chain, state: State, trial: Point, move: Point, promised: Array, slope: Point
    ) -> State:
        """The state at an accepted trial: one more pair, and the next direction."""
        first, held = state.length == 0, held_by(chain.sides(trial), slope)

        def free(vector: Point) -> Point:
            return jax.tree.map(lambda stays, v: jnp.where(stays, 0, v), held, vector)

        change = tree.sub(slope, state.gradient)
        change = jax.tree.map(lambda h, s, y: jnp.where(h & (s == 0), 0, y), held, move, change)
        lack = jnp.maximum(LEAST_CURVATURE * promised - tree.vdot(move, change), 0)
        change = tree.add_scale(change, lack / jnp.maximum(tree.vdot(move, move), 1e-300), move)
        # optax makes its pair by subtracting what it saw last from what it is given.
        pairs = state.pairs._replace(
            count=jnp.where(first, 0, state.pairs.count),
            params=tree.zeros_like(move),
            updates=tree.sub(free(slope), change),
            weights_memory=jnp.where(first, 0, state.pairs.weights_memory),
        )
        uphill, pairs = optax.scale_by_lbfgs(self.memory).update(free(slope), pairs, move)
        direction = tree.scale(-1.0, free(uphill))
        opening = FIRST_STEP * (1 + tree.norm(trial)) / jnp.maximum(tree.norm(direction), 1e-150)
        if chain.advice.whitened:  # Newton's step, were the Hessian twice the identity
            direction = select(first, tree.scale(-0.5, free(slope)), direction)
            opening = jnp.float64(1)
        return state._replace(
            pairs=pairs,
            gradient=slope,
            direction=direction,
            length=jnp.where(first, opening, 1.0),
            rejections=jnp.int32(0),
        )


def cost_and_gradient(chain: Chain, point: Point) -> tuple[Float[Array, ""], Point]:
    try:
        return jax.value_and_grad(chain.cost)(point)
    except (TypeError, ValueError):  # a while_loop has no reverse mode
        return jax.value_and_grad(lambda p: sum(_tangent_cost(t, p) for t in chain.terms))(point)


def _tangent_cost(term: Term, point: Point) -> Float[Array, ""]:
    """Equal to the term's cost to first order, through each window's Jacobian."""

    def tangent(window: Array, theta: Array, local: object) -> Array:
        cost, residual, jacobian = term.linearise(*jax.lax.stop_gradient((window, theta)), local)
        unknowns = jnp.concatenate([window.ravel(), theta])
        return cost + 2 * (residual @ jacobian) @ (unknowns - jax.lax.stop_gradient(unknowns))

    return term.over_windows(tangent, point).sum()
