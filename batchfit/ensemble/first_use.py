"""Before a pool's generated kernels are trusted, each is compared with the CPU's on real members.

The damping is heavy, so that rounding explains no difference, and the points are shaken, so that a
member at its solution still has a step to take. Each kernel is given what the CPU's found before
it: on a plateau, a step would magnify the rounding of a simulation without bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from batchfit import device
from batchfit.compiling import compile_function
from batchfit.ensemble.pool import Pool
from batchfit.errors import UnavailableError
from batchfit.linalg.backend import Backend, WalkedShape
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.term import DOUBLE, SINGLE, Point, Sides, Step, Term, WindowFunction
from batchfit.linalg.walks.walk import Integration
from batchfit.solvers.correcting import Correcting
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.lbfgs import LBFGS
from batchfit.solvers.member import Entries, Member
from batchfit.solvers.status import CONVERGED
from batchfit.tapes import fallbacks, library

GIVEN = "sides"  # which is handed on, and not compared
MOST_MEMBERS = 72  # more than two blocks of threads
SHAKE, DAMPING = 1e-3, 1e-3
TOLERANCE = {SINGLE: 5e-3, DOUBLE: 1e-6}  # of a member's largest number of the same kind
WILD_SHARE = 0.25  # of the members, whose integrations may magnify rounding beyond that
LARGEST = 1e30  # beyond it float32 may overflow in one order of summation, and not in another


@dataclass(frozen=True)
class _Recorder:
    """A back end that keeps what it finds, and hands on what was `expected` in its place."""

    inner: Backend
    expected: dict[str, Array]
    found: dict[str, Array] = field(default_factory=dict)
    name: str = "recorder"
    width: int = 1
    trace: object = field(default_factory=get_opaque_trace_state)

    def _keep(self, what: str, value: Array) -> Array:
        if get_opaque_trace_state() != self.trace:  # a value cannot leave a branch or a loop
            return value
        self.found[name := f"{len(self.found):03d}{what}"] = jnp.ravel(value)
        return self.expected.get(name, value).reshape(value.shape)

    def map(self, term: Term, function: WindowFunction, point: Point, mode: Array) -> Array:
        return self._keep(f'term "{term.name}"', self.inner.map(term, function, point, mode))

    def cost(self, terms: Sequence[Term], point: Point, mode: Array) -> Array:
        return self._keep("cost", self.inner.cost(terms, point, mode))

    def gradient(self, terms: Sequence[Term], point: Point, mode: Array) -> tuple[Array, Point]:
        cost, (x, theta) = self.inner.gradient(terms, point, mode)
        self._keep("gradient", jnp.append(x, theta))
        return self._keep("cost", cost), Point(x, theta)

    def walk(self, walk: Integration, mode: Array) -> Array:
        return self._keep("simulation", self.inner.walk(walk, mode))

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        # A point on the CPU's bound may lie a rounding error inside another device's.
        sides = jax.tree.map(lambda own: self._keep(GIVEN, own), sides)
        step = self.inner.step(terms, point, damping, sides, mode)
        for what in ("curvature", "decrease", "cost"):
            self._keep(f"step's {what}", getattr(step, what))
        self._keep("step", jnp.append(step.trial.x - point.x, step.trial.theta - point.theta))
        return step


def check_kernels(pool: Pool, ids: np.ndarray, shared: Entries) -> None:
    """Raises UnavailableError if a kernel cannot be built, or differs."""
    library.launcher()
    with fallbacks.collected(pool.off_tape):
        pool.key.and_also("first use").recall(lambda: _compare(pool, ids, shared), lasting=False)


def _compare(pool: Pool, ids: np.ndarray, shared: Entries) -> None:
    job, count = pool.job, int(np.clip(pool.width, 2, MOST_MEMBERS))
    tickets = job.tickets(ids[np.linspace(0, len(ids) - 1, count).astype(int)])
    modes, random = np.resize([SINGLE, DOUBLE], count), np.random.default_rng(0)
    noise = Point(*(random.normal(size=(count, *a.shape)) for a in pool.member.point))

    def probe(
        backend: _Recorder, case: Entries, member: Member, damping: Array, mode: Array
    ) -> dict:
        point = member.point
        if isinstance(job.solver, GaussNewton | Correcting):
            chain = job.problem.chain(case, member.stage)
            if isinstance(job.solver, Correcting):
                chain = job.solver.holding(chain, member.solver)
            if isinstance(pool.shape, WalkedShape):  # float32 cannot meet the last tolerance
                mode = jnp.where(chain.advice.narrow, mode, DOUBLE)
            chain.step(backend, point, damping, mode)
            chain.cost_by(backend, point, mode)
        if isinstance(job.solver, LBFGS):
            job.problem.chain(case, member.stage).gradient_by(backend, point, jnp.asarray(DOUBLE))
        job.problem.next_stage(backend, case, member.stage, point, jnp.int32(CONVERGED), mode)
        job.score(backend, case, member._replace(status=jnp.int32(CONVERGED)))
        return backend.found

    def known(shared: Entries, ticket: Entries, noise: Point, *rest: Array) -> tuple:
        own = pool.own(shared, ticket)
        member = pool.begin(shared | own)
        point = jax.tree.map(lambda a, z: a + SHAKE * z * (abs(a) + SHAKE), member.point, noise)
        member = member._replace(point=job.problem.chain(shared | own, member.stage).clip(point))
        return own, member, probe(_Recorder(NativeBackend(count), {}), shared | own, member, *rest)

    def tried(shared: Entries, own: Entries, member: Member, expected: dict, *rest: Array) -> dict:
        return probe(_Recorder(pool.backend, expected), shared | own, member, *rest)

    with device.on(device.cpus()[0]):
        damping = np.ones(count)
        arguments = shared, tickets, noise
        reference = compile_function(
            jax.vmap(known, (None, 0, 0, 0, 0)), *arguments, damping, modes
        )
        first = reference(*arguments, damping, modes)[2]
        curvatures = (own for name, own in first.items() if name.endswith("curvature"))
        damping = DAMPING * np.asarray(next(curvatures, damping)).ravel()
        *inputs, expected = jax.tree.map(np.asarray, reference(*arguments, damping, modes))
    with device.on(pool.devices[0]):
        given = shared, *inputs, expected, damping, modes
        found = compile_function(jax.vmap(tried, (None, 0, 0, 0, 0, 0)), *given)(*given)
    for name, wanted in expected.items():
        for mode in () if name.endswith(GIVEN) else TOLERANCE:
            own = modes == mode
            narrow = name[3:].startswith(("step", "simulation"))
            _judge(name[3:], np.asarray(found[name])[own], wanted[own], mode if narrow else DOUBLE)


@np.errstate(all="ignore")
def _judge(what: str, found: np.ndarray, wanted: np.ndarray, mode: int) -> None:
    """Each has a row for each member. NaN must be where the CPU has it."""
    size = np.max(np.abs(wanted), axis=1, where=~np.isnan(wanted), initial=0)
    usable = (size < LARGEST) & (~np.isnan(wanted)).any(axis=1)
    if what.startswith("step") and not usable.any() and mode == DOUBLE:
        raise UnavailableError("Its kernels could not be checked, as no start has a finite step.")
    tolerance = TOLERANCE[mode]
    same = (np.abs(found - wanted) <= tolerance * size[:, None] + 1e-14) | (found == wanted)
    same |= np.isnan(found) & np.isnan(wanted)
    if (wrong := np.sum(usable & ~same.all(axis=1))) > WILD_SHARE * usable.sum():
        raise UnavailableError(
            f"A generated kernel failed its check: the {what} differs from the CPU's for {wrong} "
            f"of {usable.sum()} members. Please report this, with the output of `batchfit doctor`."
        )
