"""Limited-memory BFGS within bounds: try clip(point - length H gradient), and keep it if the cost
falls by a fraction of what the gradient promised (Armijo's rule).

H comes from the latest pairs (step, change of gradient). Each iteration evaluates one
trial, and a rejected one shortens the next. An unknown on a bound is held there while the gradient
pushes it outwards. A pair with too little curvature is damped as Powell proposed, which keeps H
positive definite without a search for Wolfe's second condition.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from batchfit.chain.chain import Chain
from batchfit.errors import InputError, check_count, check_positive
from batchfit.linalg.backend import Backend
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.term import DOUBLE, IDLE, Point, held_by
from batchfit.solvers.member import Progress, select
from batchfit.solvers.pairs import Memory, Trial, along, empty_memory, turn, turn_in_kernel
from batchfit.solvers.status import CONVERGED, NON_FINITE, RUNNING, STALLED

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
    memory: Memory
    taken: Int[Array, ""]  # points accepted since the memory was last empty
    cost: Float[Array, ""]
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
    in_place: ClassVar[bool] = True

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
        zero, count = jnp.float64(0), jnp.int32(0)
        return State(empty_memory(point, self.memory), count, zero, zero, count, zero, count)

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
        trial = select(first, point, chain.clip(along(point, state.length, state.memory)))
        cost, gradient = chain.gradient_by(backend, trial, jnp.where(active, DOUBLE, IDLE))
        gain, count = state.cost - cost, jnp.where(first, 0, state.taken)
        sides = chain.sides(trial)
        each = zip(sides, held_by(sides, gradient), strict=True)
        held = Point(*(None if side is None else own for side, own in each))
        offer = jnp.where(jnp.isfinite(cost), jnp.where(first, np.inf, gain), -np.inf)
        tried = Trial(trial, gradient, held, jnp.where(active, offer, np.nan), count)
        if isinstance(backend, NativeBackend):
            turned = turn_in_kernel(point, state.memory, tried, backend.instruction_set)
        else:
            turned = turn(point, state.memory, tried)
        accepted, promised = turned.accepted, turned.promised
        finite, state = turned.finite & jnp.isfinite(cost), state._replace(memory=turned.memory)

        advice, count = chain.advice, count + 1
        # If the stage is whitened, the first step is Newton's for a Hessian of twice the identity.
        opening = turned.length / 2 if advice.whitened else FIRST_STEP * (1 + turned.size)
        length = jnp.maximum(jnp.where(first, opening, turned.length), 1e-300)
        shortest = SHORTEST_WHITENED_RUN if advice.whitened else SHORTEST_RUN
        due = ~first & (count - state.marked_count >= jnp.maximum(shortest, RUN_FRACTION * count))
        marks = select(first | due, (cost, count), (state.marked_cost, state.marked_count))
        moved = State(state.memory, count, cost, length, jnp.int32(0), *marks)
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
        forget = exhausted & (state.taken > 1)
        stayed = state._replace(
            length=jnp.where(forget, 0, shrink * state.length), rejections=state.rejections + 1
        )
        verdict = jnp.where(state.rejections < SMOOTH_REJECTIONS, CONVERGED, STALLED)
        ends = [first & ~finite, accepted & settled, exhausted & ~forget]
        outcome = jnp.select(ends, [NON_FINITE, CONVERGED, verdict], RUNNING)
        cost = jnp.where(accepted | first, cost, state.cost)
        following = select(accepted, moved, select(active, stayed, state))
        return Progress(turned.point, following, cost, outcome)
