"""One member's progress through the stages of a continuation, one solver step at a time.

A rejected step and a change of stage are ordinary iterations, so members never diverge in control
flow, and each one's path depends on nothing but its own case and start.
"""

from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from batchfit.chain.chain import Chain, overlay
from batchfit.hints import Number, Tree
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, IDLE, Point
from batchfit.solvers.status import ITERATION_LIMIT, NON_FINITE, RUNNING

# All that is traced but does not change while a member runs: data, weights, tolerances. The pool
# knows only its entries "start" and "solver".
Entries = dict[str, Any]
Case = TypeVar("Case", contravariant=True)
# How much is known of a start: it is drawn, of unknown quality, near a solution, or the solution of
# a neighbouring problem. A schedule makes that a first stage and a damping.
COLD, GIVEN, NEAR, SOLVED = range(4)


class Start(NamedTuple):
    point: Point | None = None  # what is NaN or None is drawn
    warmth: Number = np.array(COLD)


class Continuation(Protocol[Case]):
    """A sequence of chains. A stage is any pytree of arrays: a weight, multipliers, an index.

    If its unknowns change their meaning between stages, it also has
    `carry(moving_on, old, new, point)`, which gives the stage and the point to go on with.
    """

    def first_stage(self, case: Case) -> object: ...

    def chain(self, case: Case, stage: Any) -> Chain: ...

    def next_stage(
        self, backend: Backend, case: Case, stage: Any, point: Point, outcome: Array, mode: Array
    ) -> tuple[object, Array]:
        """Given how a stage ended, the next one and RUNNING, or else the member's final status."""


class Progress(NamedTuple):
    point: Point
    state: Any
    cost: Float[Array, ""]
    outcome: Int[Array, ""]  # of the stage: RUNNING, CONVERGED, STALLED or NON_FINITE


class Solver(Protocol):
    """One that works `in_place` leaves an idle member's state alone, which is then never copied."""

    def settings(self) -> Entries:
        """Its traced options, max_iterations among them. They reach `step` as case["solver"]."""

    def begin(self, point: Point) -> object: ...

    def step(
        self,
        backend: Backend,
        chain: Chain,
        point: Point,
        state: Any,
        settings: Entries,
        active: Array,
    ) -> Progress:
        """One iteration. It leaves the point alone unless `active`."""

    def restart(self, chain: Chain, state: Any) -> object:
        """Its state for the start of the next stage."""


class Member(NamedTuple):
    point: Point
    stage: Any
    solver: Any
    cost: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def select(condition: Array, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(
        lambda a, b: b if a is b else jnp.where(condition, a, b).astype(b.dtype), yes, no
    )


def begin(problem: Continuation, solver: Solver, case: Entries, drawn: Point) -> Member:
    stage, given = problem.first_stage(case), case["start"].point
    point = drawn if given is None else overlay(given, drawn)
    point = problem.chain(case, stage).clip(point)
    counters = jnp.float64(jnp.nan), jnp.int32(0), jnp.int32(RUNNING)
    return Member(point, stage, solver.begin(point), *counters)


def iterate(
    problem: Continuation, solver: Solver, backend: Backend, case: Entries, member: Member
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
        stage, point = problem.carry(moving_on, member.stage, stage, point)
    else:
        stage = select(moving_on, stage, member.stage)
    state = select(moving_on, solver.restart(chain, state), state)
    before = state if getattr(solver, "in_place", False) else member.solver
    rest = select(active, (state, cost, iterations, status), (before, *member[3:]))
    return Member(point, stage, *rest)
