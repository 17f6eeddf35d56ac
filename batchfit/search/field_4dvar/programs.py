"""The compiled programs of one record: a simulation, its tangents, and the pool's descents.

Only another grid, precision or kind of noise compiles anew.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from batchfit import device
from batchfit.compiling import compile_function
from batchfit.ensemble.placement import LARGE_GRID
from batchfit.ensemble.pool import Job, Pool, Table
from batchfit.ensemble.route import Run
from batchfit.hints import Rows
from batchfit.keys import Key
from batchfit.linalg.memory import check_memory
from batchfit.links.field_4dvar.cost import FieldCost, Ticket
from batchfit.links.field_4dvar.flow import Flow, Given, Simulated
from batchfit.links.field_4dvar.unknowns import Unknowns
from batchfit.models.functions import model_key
from batchfit.problem.field_record import FieldRecord
from batchfit.search.starts import SolveOptions
from batchfit.solvers.lbfgs import LBFGS
from batchfit.solvers.member import Entries

BUNDLE = 16  # tangents that travel together
PAIRS = 24  # that L-BFGS remembers
SPARE_BYTES = 2**21  # of states, for which the adjoint has room before it needs them
REMEMBERED = 8  # simulations
SNAPSHOT_COPIES = 12  # of a record's snapshots, in a gradient


class Resolution(NamedTuple):
    points: tuple[int, ...]
    substeps: int  # in the median interval

    def describe(self) -> str:
        steps = f"{self.substeps} step{'s' * (self.substeps > 1)} per sample"
        return f"{' x '.join(map(str, self.points))} points and {steps}"


class Programs:
    def __init__(self, record: FieldRecord, unknowns: Unknowns, options: SolveOptions) -> None:
        self.flow, self.options, space = Flow.of(record, unknowns), options, unknowns.space
        self.key = model_key(record.model).and_fields(self.flow)
        self._case = space.entries() | {"constants": space.constants([record.data])}
        self._inputs, self._room = record.inputs, 0
        self._programs: dict[tuple, Callable] = {}
        self._pools: dict[tuple, Pool] = {}
        self._simulated: dict[tuple, Simulated] = {}
        self._tickets: Table = Table({})
        self.backend = ""
        large = device.wanted() == "auto" and unknowns.size >= LARGE_GRID
        cards = device.gpus() if large or device.wanted() == "gpu" else ()
        self._device = (cards or device.cpus())[0]  # of the simulations; the pool finds its own

    def given(self, resolution: Resolution, horizon: int) -> Given:
        return Given(self.flow.timetable(resolution.substeps, horizon), self._case, self._inputs)

    def steps(self, resolution: Resolution) -> int:
        return int(self.flow.timetable(resolution.substeps, 0).counts.sum())

    def _compiled(self, function: Callable, points: tuple[int, ...], *examples: object) -> Callable:
        if (name := (function.__name__, points)) not in self._programs:
            own = partial(function, replace(self.flow, points=points))
            key = self.key.and_also(name).and_shapes(examples)
            with device.on(self._device):
                self._programs[name] = key.recall(partial(compile_function, own, *examples))
        return self._programs[name]

    def simulate(self, x: np.ndarray, resolution: Resolution, horizon: int) -> Simulated:
        """In float64."""
        if (name := (resolution, horizon, hash(x.tobytes()))) not in self._simulated:
            arguments = self.given(resolution, horizon), x
            found = self._compiled(Flow.read, resolution.points, *arguments)(*arguments)
            self._simulated = dict([*self._simulated.items()][1 - REMEMBERED :])
            self._simulated[name] = jax.tree.map(np.asarray, found)
        return self._simulated[name]

    def tangents(
        self, x: np.ndarray, resolution: Resolution, horizon: int, directions: np.ndarray
    ) -> Iterator[Simulated]:
        """The derivative of a simulation along each row of `directions`."""
        given = self.given(resolution, horizon)
        for start in range(0, len(directions), BUNDLE):
            own = directions[start : start + BUNDLE]
            arguments = given, x, np.pad(own, ((0, BUNDLE - len(own)), (0, 0)))
            found = self._compiled(_tangents, resolution.points, *arguments)(*arguments)
            found = jax.tree.map(np.asarray, found)
            yield from (jax.tree.map(lambda a, k=k: a[k], found) for k in range(len(own)))

    def solve(
        self,
        run: Run,
        text: str,
        resolution: Resolution,
        narrow: bool,
        case: Entries,
        tickets: Sequence[Ticket],
        iterations: int,
    ) -> Rows:
        """A row for each ticket."""
        self._tickets.rows = {"ticket": jax.tree.map(lambda *rows: np.stack(rows), *tickets)}
        pool = self._pool(resolution, narrow, case)
        settings = pool.job.solver.settings() | {"max_iterations": np.int64(iterations)}
        ids, shared = np.arange(len(tickets)), case | {"solver": settings}
        rows = self.options.runner.run(pool, ids, run, shared, text=text)
        self.backend = pool.placed.backend.name
        return rows

    def _pool(self, resolution: Resolution, narrow: bool, case: Entries) -> Pool:
        state = (4 if narrow else 8) * self.flow.unknowns.domain.on(resolution.points).size
        if (steps := self.steps(resolution)) > self._room:
            self._room = max(2 * steps, SPARE_BYTES // state)
        name = resolution.points, narrow, self._room, jax.tree.structure(case)
        if name not in self._pools:
            what = f"The adjoint of a field on {resolution.describe()}"
            check_memory(state * (self._room + SNAPSHOT_COPIES * len(self.flow.t)), what)
            flow = replace(self.flow, points=resolution.points, narrow=narrow, room=self._room)
            cost = FieldCost(flow)
            own = self.options.solver
            solver = LBFGS(memory=own.memory if isinstance(own, LBFGS) else PAIRS)
            job = Job(cost, solver, case, self._tickets, cost.draw, cost.score)
            key: Key = self.key.and_also("descents", *name[:3])
            self._pools = {name: Pool(job, key=key)}
        return self._pools[name]


def _tangents(flow: Flow, given: Given, x: Array, directions: Array) -> Simulated:
    return jax.vmap(lambda d: jax.jvp(partial(flow.read, given), (x,), (d,))[1])(directions)
