"""The pool: a fixed number of lanes, each refilled from a queue as its member ends.

One executable serves a whole job. The host enters it with the lanes and a queue of tickets, and it
returns when the queue runs dry or its budget of iterations is spent. Finished members leave as
rows in a fixed buffer, so the number of problems is never a shape.
"""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from batchfit.compiling import compile_function
from batchfit.linalg.backend import Backend, choose_backend, has_sparse_blocks
from batchfit.linalg.term import Point
from batchfit.solvers.member import Case, Continuation, Member, Solver, begin, iterate
from batchfit.solvers.status import CONVERGED, RUNNING

EMPTY = -1  # the id in a lane that has no member
QUEUE_BYTES = 2**23
LONGEST_QUEUE = 256
SMALL_CHAIN_BYTES = 2**15  # below it, XLA's overhead per iteration matters more than the cache
Rows = dict[str, np.ndarray]


@dataclass(frozen=True)
class Job:
    """Problems that share a structure, each known by a non-negative id.

    A member's case is `shared` with its own entries laid over it. Those are its ticket, which the
    host makes from its id, or what `expand` makes of the ticket on the device.
    """

    problem: Continuation
    solver: Solver
    shared: Case
    tickets: Callable[[np.ndarray], Case]  # arrays with one row for each id
    start: Callable[[Case], Point]
    score: Callable[[Backend, Case, Member], dict[str, Array]]  # the columns of a member's row
    expand: Callable[[Case], Case] = lambda case: {}
    width: int | None = None  # at most this many lanes


class Lanes(NamedTuple):
    ids: Int[Array, " width"]
    members: Member


class Queue(NamedTuple):
    ids: Int[Array, " capacity"]
    tickets: Case
    length: Int[Array, ""]
    last: Array  # no problems wait behind these, so go on with empty lanes


class Exit(NamedTuple):
    lanes: Lanes
    rows: dict[str, Array]
    finished: Int[Array, ""]  # rows written
    taken: Int[Array, ""]  # from the queue
    iterations: Int[Array, ""]


class Pool:
    def __init__(self, job: Job, platform: str | None = None, width: int | None = None) -> None:
        self.job = job
        self.shared = job.shared | {"solver": job.solver.settings()}
        self.compile_seconds = 0.0
        ticket = jax.tree.map(lambda column: column[0], job.tickets(np.zeros(1, int)))
        with jax.enable_x64(True):
            self._member = jax.eval_shape(self._probe, self.shared, ticket)
        self.backend = choose_backend(self.shape, platform, self._sparse)
        self.width = self.backend.width
        if self.backend.name == "native" and self.shape.factor_bytes < SMALL_CHAIN_BYTES:
            self.width *= 4
        self.width = width or min(self.width, job.width or self.width)
        self._batch = max(1, self.width // 8) if self.width > 16 else 1  # lanes refilled at once
        leaves = jax.tree.leaves((ticket, self._member.point))
        fitting = QUEUE_BYTES // sum(8 * np.size(leaf) for leaf in leaves)
        self.capacity = max(self.width, min(LONGEST_QUEUE, fitting))

    def _probe(self, shared: Case, ticket: Case) -> Member:
        case = shared | self._own(shared, ticket)
        member = self._begin(case)
        chain = self.job.problem.chain(case, member.stage)
        self.shape = chain.shape(member.point)
        # A lone member gains nothing from the kernel's lanes.
        self._sparse = self.job.width != 1 and has_sparse_blocks(
            self.shape, chain.terms, member.point
        )
        return member

    def _own(self, shared: Case, ticket: Case) -> Case:
        return ticket | self.job.expand(shared | ticket)

    def _begin(self, case: Case) -> Member:
        return begin(self.job.problem, self.job.solver, case, self.job.start(case))

    def empty_lanes(self) -> Lanes:
        members = jax.tree.map(lambda a: np.zeros((self.width, *a.shape), a.dtype), self._member)
        status = np.full_like(members.status, CONVERGED)
        return Lanes(np.full(self.width, EMPTY), members._replace(status=status))  # type: ignore[arg-type]

    def arguments(
        self, shared: Case, lanes: Lanes, waiting: np.ndarray, last: bool, budget: int
    ) -> tuple:
        """What `program` takes, for at most `capacity` waiting ids."""
        ids = np.full(self.capacity, EMPTY)
        ids[: len(waiting)] = waiting
        running = np.asarray(lanes.ids)
        filler = max(0, ids.max(), running.max())
        tickets = [self.job.tickets(np.where(i == EMPTY, filler, i)) for i in (running, ids)]
        queue = Queue(ids, tickets[1], np.int64(len(waiting)), np.bool_(last))  # type: ignore[arg-type]
        return shared, lanes, tickets[0], queue, np.int64(budget)

    def example_arguments(self) -> tuple:
        return self.arguments(self.shared, self.empty_lanes(), np.zeros(0, int), True, 0)

    @functools.cached_property
    def executable(self) -> Callable[..., Exit]:
        started = time.perf_counter()
        executable = compile_function(self.program, *self.example_arguments())
        self.compile_seconds = time.perf_counter() - started
        return executable

    def program(
        self, shared: Case, lanes: Lanes, tickets: Case, queue: Queue, budget: Array
    ) -> Exit:
        job, backend = self.job, self.backend

        @jax.jit  # traced once, for its shapes and for the loop
        @jax.vmap
        def score(own: Case, member: Member) -> dict[str, Array]:
            counters = {
                "cost": member.cost,
                "status": member.status,
                "iterations": member.iterations,
            }
            return counters | job.score(backend, shared | own, member)

        @jax.vmap
        def start(ticket: Case) -> tuple[Case, Member]:
            own = self._own(shared, ticket)
            return own, self._begin(shared | own)

        @jax.vmap
        def step(own: Case, member: Member) -> Member:
            return iterate(job.problem, job.solver, backend, shared | own, member)

        def wanting(state: Exit) -> Array:
            """2 for a lane whose member has ended, 1 for an empty one that the queue can fill."""
            ids, members = state.lanes
            refill = (state.taken < queue.length).astype(int)
            return jnp.where(ids == EMPTY, refill, 2 * (members.status != RUNNING))

        def serve(carry: tuple[Exit, Case]) -> tuple[Exit, Case]:
            state, cases = carry
            ids, members = state.lanes
            need, chosen = jax.lax.top_k(wanting(state), self._batch)
            rows = score(*_take((cases, members), chosen)) | {"id": ids[chosen]}
            write = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
            rows = jax.tree.map(lambda a, b: write(a, b, state.finished), state.rows, rows)

            position = state.taken + jnp.arange(self._batch)
            filled = (need > 0) & (position < queue.length)
            position = jnp.minimum(position, self.capacity - 1)
            own, fresh = start(_take(queue.tickets, position))
            fresh = fresh._replace(status=jnp.where(filled, fresh.status, CONVERGED))
            lanes = Lanes(jnp.where(filled, queue.ids[position], EMPTY), fresh)
            targets = jnp.where(need > 0, chosen, self.width)
            lanes, cases = _put((state.lanes, cases), targets, (lanes, own))
            finished, taken = state.finished + jnp.sum(need == 2), state.taken + jnp.sum(filled)
            return Exit(lanes, rows, finished, taken, state.iterations), cases

        def may_iterate(state: Exit) -> Array:
            empty = state.lanes.ids == EMPTY
            return (state.iterations < budget) & ~empty.all() & (queue.last | ~empty.any())

        def work(carry: tuple[Exit, Case]) -> tuple[Exit, Case]:
            state, cases = carry

            def replaced(inner: tuple[Member, Array]) -> Exit:
                return state._replace(lanes=Lanes(state.lanes.ids, inner[0]), iterations=inner[1])

            inner = jax.lax.while_loop(
                lambda inner: may_iterate(replaced(inner)) & ~wanting(replaced(inner)).any(),
                lambda inner: (step(cases, inner[0]), inner[1] + 1),
                (state.lanes.members, state.iterations),
            )
            return jax.lax.while_loop(
                lambda c: wanting(c[0]).any(), serve, (replaced(inner), cases)
            )

        cases = jax.vmap(lambda ticket: self._own(shared, ticket))(tickets)
        sample = _take((cases, lanes.members), jnp.arange(self._batch))
        length = self.capacity + self.width + self._batch
        row_shapes = jax.eval_shape(score, *sample) | {"id": lanes.ids}
        rows = jax.tree.map(lambda a: jnp.zeros((length, *a.shape[1:]), a.dtype), row_shapes)
        zero = jnp.zeros((), int)
        return jax.lax.while_loop(
            lambda carry: wanting(carry[0]).any() | may_iterate(carry[0]),
            work,
            (Exit(lanes, rows, zero, zero, zero), cases),
        )[0]


def _take(tree: Any, indices: Array) -> Any:
    return jax.tree.map(lambda array: array.at[indices].get(mode="promise_in_bounds"), tree)


def _put(tree: Any, indices: Array, values: Any) -> Any:
    """Indices beyond the end are skipped."""
    return jax.tree.map(
        lambda a, v: a.at[indices].set(v.astype(a.dtype), mode="drop"), tree, values
    )
