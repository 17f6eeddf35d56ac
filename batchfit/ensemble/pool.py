"""The pool: a fixed number of lanes, each refilled from a queue as its member ends.

One executable serves a whole job. The host enters it with the lanes and a queue of tickets, and it
returns when the queue runs dry or its budget of iterations is spent. Finished members leave as
rows in a fixed buffer, so the number of problems is never a shape.
"""

import copy
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from batchfit import device
from batchfit.compiling import Compiled, compile_function
from batchfit.ensemble.counting import Counting
from batchfit.hints import Tree
from batchfit.keys import Key
from batchfit.linalg.backend import (
    Backend,
    Shape,
    SweptShape,
    WalkedShape,
    WideShape,
    choose_backend,
    has_sparse_blocks,
    pool_bytes,
)
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.term import Point
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.lbfgs import LBFGS
from batchfit.solvers.member import Continuation, Entries, Member, Solver, Start, begin, iterate
from batchfit.solvers.status import CONVERGED, RUNNING
from batchfit.tapes import fallbacks

EMPTY = -1  # the id in a lane that has no member
QUEUE_BYTES = 2**23
LONGEST_QUEUE = 256
LIGHT_QUEUE = 16  # times as long, for a light job
COMPANY = 32  # one lane in so many, which is fewer than are refilled at once
Case = TypeVar("Case", bound=Mapping[str, object])


@dataclass(frozen=True)
class Job(Generic[Case]):
    """Problems that share a structure, each known by a non-negative id.

    A member's case is `shared` with its own entries laid over it. Those are its ticket, which the
    host makes from its id, and the further entries that `expand` makes of that on the device.
    """

    problem: Continuation[Case]
    solver: Solver
    shared: Case
    tickets: Callable[[np.ndarray], Case]  # arrays with one row for each id
    draw: Callable[[Case], Point]  # what the case's start does not give
    score: Callable[[Backend, Case, Member], dict[str, Array]]  # the columns of a member's row
    expand: Callable[[Case], Mapping[str, object]] = lambda case: {}
    width: int | None = None  # at most this many lanes
    light: bool = False  # its problems are so many and so quick that the pool's own work counts
    brief: bool = False  # it is over in less time than optimising its program would take


@dataclass
class Table(Generic[Case]):
    """Tickets with a row for each id, which may be replaced between the runs of one pool."""

    rows: Case

    def __call__(self, ids: np.ndarray) -> Case:
        return jax.tree.map(lambda column: column[ids], self.rows)


class Lanes(NamedTuple):
    ids: Int[Array, " width"]
    members: Member


class Queue(NamedTuple):
    ids: Int[Array, " capacity"]
    tickets: Entries
    taken: Int[Array, ""]  # in earlier entries
    length: Int[Array, ""]
    last: Array  # no problems wait behind these, so go on with empty lanes


class Exit(NamedTuple):
    lanes: Lanes
    rows: dict[str, Array]
    finished: Int[Array, ""]  # rows written
    taken: Int[Array, ""]  # from the queue
    iterations: Int[Array, ""]
    tickets: Entries | None = None  # the lanes', which stay on a GPU for the next entry


class Pool:
    """Under a `key`, which must decide the job's functions, a later pool traces nothing.

    It is made for the CPU. A runner may take a `variant` of it.
    """

    def __init__(self, job: Job, width: int | None = None, key: Key | None = None) -> None:
        self.job, self.given_width = job, width
        self.shared: Entries = {"start": Start(), **job.shared, "solver": job.solver.settings()}
        ticket = jax.tree.map(lambda column: column[0], job.tickets(np.zeros(1, int)))
        self._ticket = ticket
        self._key = (
            (key or Key())
            .and_fields(job.solver)
            .and_shapes(self.shared, ticket)
            .and_also(job.width, job.brief)
        )
        with device.on(device.cpus()[0]):
            probed = self._key.recall(lambda: self._probe(ticket))
            self.member, self.shape, sparse, self._causes = probed
            backend = choose_backend(self.shape, sparse=sparse)
        leaves = jax.tree.leaves((ticket, self.member.point))
        # A simulation's point has no nodes, but its row does.
        row = self.shape.point_bytes * (isinstance(self.shape, WalkedShape) and not job.light)
        size = row + sum(8 * np.size(a) for a in leaves)
        self._longest = min(LONGEST_QUEUE * (LIGHT_QUEUE if job.light else 1), QUEUE_BYTES // size)
        self._variants: dict[tuple, Pool] = {}
        self.moved: Pool | None = None  # the variant that runs in its place
        self.settled = False  # after a retreat, it never moves or widens again
        if isinstance(backend, NativeBackend) and isinstance(job.solver, LBFGS):
            # Its gradients are in float64, and more members' pairs would not fit in the cache.
            backend = replace(backend, width=-(-backend.width // 2))
        width = width or min(backend.width, job.width or backend.width)
        self._lay_out(backend, width, device.cpus())

    @property
    def placed(self) -> "Pool":
        return self.moved or self

    @property
    def abreast(self) -> int:
        """How many members one worker takes through the kernel in the time of one."""
        if isinstance(self.backend, NativeBackend) and not isinstance(self.shape, WalkedShape):
            return 1 if self.off_tape else min(self.width, self.backend.lanes // 2)
        return 1

    def variant(self, backend: Backend, width: int, devices: tuple, away: bool) -> "Pool":
        """The same job. If it is `away`, it is laid out for a GPU."""
        if (name := (repr(backend), width, devices, away)) not in self._variants:
            pool = self._variants[name] = copy.copy(self)
            vars(pool).pop("executable", None)
            pool._variants, pool.moved = {}, None
            pool._lay_out(backend, width, devices, away)
        return self._variants[name]

    def _lay_out(self, backend: Backend, width: int, devices: tuple, away: bool = False) -> None:
        self.backend, self.width, self.devices, self.away = backend, width, devices, away
        self.on_gpu = away and backend.name != "cuda-host"
        self.bytes = pool_bytes(backend, self.shape, width)
        share = 4 if self.job.light else 8
        self.batch = max(1, width // share) if width > 16 else 1  # lanes refilled at once
        self.capacity = max(width, self._longest)
        isa = os.environ.get("BATCHFIT_ISA")
        self.key = self._key.and_also(repr(backend), isa, width, self.capacity, away)
        self.off_tape: dict[str, str] = self._causes.copy()

    def _probe(self, ticket: Entries) -> tuple[Member, Shape, bool, dict[str, str]]:
        """A member's layout, its chain's shape, whether that is sparse, and what has no tape."""
        found: list = []

        def first(shared: Entries, ticket: Entries) -> Member:
            case = shared | self.own(shared, ticket)
            member = self.begin(case)
            chain = self.job.problem.chain(case, member.stage)
            shape = chain.shape(member.point)
            # A lone member gains nothing from the kernel's lanes.
            sparse = self.job.width != 1 and has_sparse_blocks(shape, chain.terms, member.point)
            found[:] = shape, sparse
            return member

        causes: dict[str, str] = {}
        with jax.enable_x64(True), fallbacks.collected(causes):
            return jax.eval_shape(first, self.shared, ticket), found[0], found[1], causes

    @property
    def operations(self) -> float:
        """About how much arithmetic one iteration of one member takes, by its tapes."""

        def count() -> float:
            backend, job = Counting(), self.job

            def step(shared: Entries, ticket: Entries, member: Member) -> Member:
                case = shared | self.own(shared, ticket)
                return iterate(job.problem, job.solver, backend, case, member)

            with jax.enable_x64(True), fallbacks.collected({}):
                jax.eval_shape(step, self.shared, self._ticket, self.member)
            return sum(backend.operations)

        with device.on(device.cpus()[0]):
            return self._key.and_also("operations").recall(count)

    def own(self, shared: Entries, ticket: Entries) -> Entries:
        return {**ticket, **self.job.expand(shared | ticket)}

    def begin(self, case: Entries) -> Member:
        return begin(self.job.problem, self.job.solver, case, self.job.draw(case))

    def empty_lanes(self) -> Lanes:
        members = jax.tree.map(lambda a: np.zeros((self.width, *a.shape), a.dtype), self.member)
        status = np.full_like(members.status, CONVERGED)
        return Lanes(np.full(self.width, EMPTY), members._replace(status=status))  # type: ignore[arg-type]

    def tickets(self, ids: np.ndarray, filler: int) -> Entries:
        """A row for each id, which is that of the id `filler` for an empty place."""
        return self.job.tickets(np.where(ids == EMPTY, filler, ids))

    def queue(self, waiting: np.ndarray, last: bool, filler: int) -> Queue:
        """A queue of at most `capacity` ids, on the host."""
        ids = np.full(self.capacity, EMPTY)
        ids[: len(waiting)] = waiting
        counts = np.int64(0), np.int64(len(waiting))
        return Queue(ids, self.tickets(ids, filler), *counts, np.bool_(last))  # type: ignore[arg-type]

    def example_arguments(self) -> tuple:
        lanes, queue = self.empty_lanes(), self.queue(np.zeros(0, int), True, 0)
        return self.shared, lanes, self.tickets(np.asarray(lanes.ids), 0), queue, np.int64(0)

    @functools.cached_property
    def executable(self) -> Compiled:
        def make() -> Compiled:
            return compile_function(self.program, *self.example_arguments(), hasty=self.job.brief)

        return self.compiled("program", make)

    def compiled(self, name: str, make: Callable[[], Compiled]) -> Compiled:
        """It also notes what has no tape."""

        def with_causes() -> tuple[Compiled, dict[str, str]]:
            causes: dict[str, str] = {}
            with fallbacks.collected(causes):
                return make(), causes

        with device.on(self.devices[0]):
            found, causes = self.key.and_also(name).recall(with_causes)
        self.off_tape |= causes
        return found

    def program(
        self, shared: Entries, lanes: Lanes, tickets: Entries, queue: Queue, budget: Array
    ) -> Exit:
        job, backend = self.job, self.backend
        lone = self.width == 1 and isinstance(self.shape, SweptShape | WideShape)
        over_lanes = _only_lane if lone else jax.vmap
        gathers = self.away and isinstance(job.solver, GaussNewton) and type(self.shape) is Shape

        @jax.jit  # traced once, for its shapes and for the loop
        @over_lanes
        def score(own: Entries, member: Member) -> dict[str, Array]:
            counters = {
                "cost": member.cost,
                "status": member.status,
                "iterations": member.iterations,
            }
            return counters | job.score(backend, shared | own, member)

        @over_lanes
        def start(ticket: Entries) -> tuple[Entries, Member]:
            own = self.own(shared, ticket)
            return own, self.begin(shared | own)

        @over_lanes
        def step(own: Entries, member: Member) -> Member:
            return iterate(job.problem, job.solver, backend, shared | own, member)

        def wanting(state: Exit) -> Array:
            """2 for a lane whose member has ended, 1 for an empty one that the queue can fill."""
            ids, members = state.lanes
            refill = (state.taken < queue.length).astype(int)
            return jnp.where(ids == EMPTY, refill, 2 * (members.status != RUNNING))

        def serve(carry: tuple[Exit, Entries]) -> tuple[Exit, Entries]:
            state, cases = carry
            ids, members = state.lanes
            need, chosen = jax.lax.top_k(wanting(state).astype(jnp.float32), self.batch)
            rows = score(*_take((cases, members), chosen)) | {"id": ids[chosen]}
            write = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
            rows = jax.tree.map(lambda a, b: write(a, b, state.finished), state.rows, rows)

            position = state.taken + jnp.arange(self.batch)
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

        def running(members: Member) -> Array:
            return jnp.sum(members.status == RUNNING, dtype=jnp.int32)

        def fewest_running(state: Exit) -> Array:
            """With no more than these it is time to serve. On a GPU that is thousands of launches,
            so it waits until a whole batch of lanes wants it."""
            patience = (self.batch if self.away or job.light else 1) - jnp.sum(wanting(state) > 0)
            fewest = jnp.maximum(running(state.lanes.members) - patience, 0)
            return jnp.where(may_iterate(state), fewest, self.width).astype(jnp.int32)

        def is_due(state: Exit) -> Array:
            return wanting(state).any() & (running(state.lanes.members) <= fewest_running(state))

        def advance(cases: Entries, members: Member, plenty: Array) -> Member:
            """On a GPU a few steps in float64 take as long as all the lanes' in float32. So while
            there are `plenty` of other problems, such members wait for company."""
            if not gathers:
                return step(cases, members)
            waits = (members.status == RUNNING) & members.solver.widened
            waits &= plenty & (jnp.sum(waits, dtype=jnp.int32) < self.width // COMPANY)
            moved = step(
                cases, members._replace(status=jnp.where(waits, CONVERGED, members.status))
            )
            return moved._replace(status=jnp.where(waits, RUNNING, moved.status))

        def work(carry: tuple[Exit, Entries]) -> tuple[Exit, Entries]:
            (state, cases), fewest = carry, fewest_running(carry[0])
            plenty = ~queue.last | (state.taken < queue.length)

            def counted(members: Member, iterations: Array) -> tuple[Member, Array, Array]:
                return members, iterations, (iterations < budget) & (running(members) > fewest)

            members, iterations, _ = jax.lax.while_loop(
                lambda inner: inner[2],
                lambda inner: counted(advance(cases, inner[0], plenty), inner[1] + 1),
                counted(state.lanes.members, state.iterations),
            )
            state = state._replace(lanes=Lanes(state.lanes.ids, members), iterations=iterations)
            return jax.lax.while_loop(lambda c: is_due(c[0]), serve, (state, cases))

        cases = jax.vmap(lambda ticket: self.own(shared, ticket))(tickets)
        sample = _take((cases, lanes.members), jnp.arange(self.batch))
        length = self.capacity + self.width + self.batch
        row_shapes = jax.eval_shape(score, *sample) | {"id": lanes.ids}
        rows = jax.tree.map(lambda a: jnp.zeros((length, *a.shape[1:]), a.dtype), row_shapes)
        zero = jnp.zeros((), int)
        state, cases = jax.lax.while_loop(
            lambda carry: wanting(carry[0]).any() | may_iterate(carry[0]),
            work,
            (Exit(lanes, rows, zero, queue.taken, zero), cases),
        )
        return state._replace(tickets={k: cases[k] for k in tickets}) if self.away else state


def _only_lane(function: Callable) -> Callable:
    """`jax.vmap` over one lane. It spares a field's nested loops from being traced again."""

    def mapped(*arguments: object) -> object:
        found = function(*jax.tree.map(lambda array: array[0], arguments))
        return jax.tree.map(lambda array: jnp.asarray(array)[None], found)

    return mapped


def _take(tree: Tree, indices: Array) -> Tree:
    return jax.tree.map(lambda array: array.at[indices].get(mode="promise_in_bounds"), tree)


def _put(tree: Tree, indices: Array, values: Tree) -> Tree:
    """Indices beyond the end are skipped."""
    return jax.tree.map(
        lambda a, v: a.at[indices].set(v.astype(a.dtype), mode="drop"), tree, values
    )
