"""One member's progress through the stages of a continuation, one solver step at a time.

A rejected step and a change of stage are ordinary iterations, so members never diverge in control
flow, and each one's path depends on nothing but its own case and start.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from batchfit.chain.chain import Chain
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, IDLE, Point
from batchfit.solvers.status import ITERATION_LIMIT, NON_FINITE, RUNNING

# Everything that is traced but does not change while a member runs: data, weights, tolerances.
Case = dict[str, Any]


class Continuation(Protocol):
    """A sequence of chains. A stage is any pytree of arrays: a weight, multipliers, an index.

    If its unknowns change their meaning between stages, it also has `carry(old, new, point)`.
    """

    def first_stage(self, case: Case) -> Any: ...

    def chain(self, case: Case, stage: Any) -> Chain: ...

    def next_stage(
        self, backend: Backend, case: Case, stage: Any, point: Point, outcome: Array, mode: Array
    ) -> tuple[Any, Array]:
        """Given how a stage ended, the next one and RUNNING, or else the member's final status."""


class Progress(NamedTuple):
    point: Point
    state: Any
    cost: Float[Array, ""]
    outcome: Int[Array, ""]  # of the stage: RUNNING, CONVERGED, STALLED or NON_FINITE


class Solver(Protocol):
    def settings(self) -> dict[str, Any]:
        """Its traced options, max_iterations among them. They reach `step` as case["solver"]."""

    def begin(self, point: Point) -> Any: ...

    def step(
        self, backend: Backend, chain: Chain, point: Point, state: Any, settings: Any, active: Array
    ) -> Progress:
        """One iteration. It leaves the point alone unless `active`."""

    def restart(self, chain: Chain, state: Any) -> Any:
        """Its state for the start of the next stage."""


class Member(NamedTuple):
    point: Point
    stage: Any
    solver: Any
    cost: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), yes, no)


def begin(problem: Continuation, solver: Solver, case: Case, point: Point) -> Member:
    stage = problem.first_stage(case)
    point = problem.chain(case, stage).clip(point)
    counters = jnp.float64(jnp.nan), jnp.int32(0), jnp.int32(RUNNING)
    return Member(point, stage, solver.begin(point), *counters)


def iterate(
    problem: Continuation, solver: Solver, backend: Backend, case: Case, member: Member
) -> Member:
    active = member.status == RUNNING
    chain = problem.chain(case, member.stage)
    point, state, cost, outcome = solver.step(
        backend, chain, member.point, member.solver, case["solver"], active
    )
    ended = active & (outcome != RUNNING) & (outcome != NON_FINITE)
    mode = jnp.where(ended, DOUBLE, IDLE)
    stage, final = problem.next_stage(backend, case, member.stage, point, outcome, mode)
    status = jnp.where(ended, final, outcome)
    iterations = member.iterations + 1
    spent = (status == RUNNING) & (iterations >= case["solver"]["max_iterations"])
    status = jnp.where(spent, ITERATION_LIMIT, status)

    moving_on = ended & (status == RUNNING)
    if hasattr(problem, "carry"):
        point = select(moving_on, problem.carry(member.stage, stage, point), point)
    stage = select(moving_on, stage, member.stage)
    state = select(moving_on, solver.restart(chain, state), state)
    rest = select(active, (state, cost, iterations, status), member[2:])
    return Member(point, stage, *rest)
