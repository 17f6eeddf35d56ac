"""The runs of the pool for one model's fields. Windows and records may share them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from batchfit.ensemble import side_by_side
from batchfit.ensemble.pool import Job, Pool
from batchfit.ensemble.route import Run
from batchfit.hints import Rows
from batchfit.keys import Key
from batchfit.linalg.memory import check_memory
from batchfit.links.field_4dvar.cost import FieldCost, Ticket
from batchfit.links.field_4dvar.flow import Flow
from batchfit.search.starts import SolveOptions
from batchfit.solvers.lbfgs import LBFGS
from batchfit.solvers.member import Entries

PAIRS = 24  # that L-BFGS remembers
SPARE_BYTES = 2**21  # of states, for which the adjoint has room before it needs them
SNAPSHOT_COPIES = 12  # of a record's snapshots, in a gradient
PAIR_COPIES = 6  # of the unknowns, for each pair: its two vectors, in and out of the program


class Wish(NamedTuple):
    """Some members of one search."""

    run: Run
    text: str  # which progress shows
    iterations: int
    flow: Flow  # on their grid and in their precision
    key: Key  # of that flow
    steps: int  # that an experiment takes in all
    case: Entries
    tickets: Sequence[Ticket]
    alone: bool  # no other search shares its runs, so its case need not be in each ticket

    @property
    def program(self) -> Hashable:
        shapes = Key(()).and_shapes(self.case).parts
        return self.key.parts or id(self.flow.unknowns), shapes, self.flow.points, self.flow.narrow


class Descents:
    def __init__(self, options: SolveOptions, alone: bool) -> None:
        self.options, self.backend = options, ""
        self.alone = alone  # the searches that begin now share no runs
        self._pools: dict[Hashable, tuple[int, Pool]] = {}
        self._members: list[Entries] = []

    def solve(self, wish: Wish) -> Rows:
        """A row for each ticket."""
        return side_by_side.ask(wish, self.serve)

    def serve(self, wishes: list[Wish]) -> dict[int, Rows]:
        """The briefest go first, so that the long descents gather into full runs."""
        kinds = [(wish.iterations, wish.run, wish.program) for wish in wishes]
        kind = min(kinds, key=lambda own: own[0])
        chosen = {k: wishes[k] for k, own in enumerate(kinds) if own == kind}
        first, *others = group = [*chosen.values()]
        shared = first.case if first.alone else {}
        self._members = [
            {"ticket": ticket, **({} if own.alone else own.case)}
            for own in group
            for ticket in own.tickets
        ]
        pool = self._pool(first, max(own.steps for own in group), shared)
        settings = pool.job.solver.settings() | {"max_iterations": np.int64(first.iterations)}
        text = first.text + f", with {len(others)} more beside it" * bool(others)
        ids, shared = np.arange(len(self._members)), {**shared, "solver": settings}
        rows = self.options.runner.run(pool, ids, first.run, shared, text=text)
        self.backend, self._members = pool.placed.backend.name, []
        ends = np.cumsum([0, *(len(own.tickets) for own in group)])
        return {
            k: {name: column[start:stop] for name, column in rows.items()}
            for k, start, stop in zip(chosen, ends, ends[1:], strict=False)
        }

    def _tickets(self, ids: np.ndarray) -> Entries:
        distinct, places = np.unique(ids, return_inverse=True)
        members = [self._members[k] for k in distinct]
        return jax.tree.map(lambda *rows: np.stack(rows)[places], *members)

    def _pool(self, wish: Wish, steps: int, shared: Entries) -> Pool:
        name, flow = (wish.program, wish.alone), wish.flow
        if self._pools.get(name, [0])[0] <= steps:
            own, given = flow.unknowns, self.options.solver
            state = (4 if flow.narrow else 8) * flow.model.size * own.experiments
            room = max(2 * steps, SPARE_BYTES // state)
            solver = LBFGS(memory=given.memory if isinstance(given, LBFGS) else PAIRS)
            needed = state * (room + SNAPSHOT_COPIES * own.times)
            what = f"The adjoint of {steps:,} steps on {' x '.join(map(str, flow.points))} points"
            check_memory(needed + 8 * PAIR_COPIES * solver.memory * own.size, what)
            cost = FieldCost(replace(flow, room=room))
            job = Job(cost, solver, shared, self._tickets, cost.draw, cost.score)
            key = wish.key.and_also("descents", flow.points, flow.narrow, room)
            self._pools[name] = room, Pool(job, key=key)
        return self._pools[name][1]
