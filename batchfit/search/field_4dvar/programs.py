"""The compiled programs of one record: a simulation, its tangents, and the pool's descents.

Only another grid, precision or kind of noise compiles anew.
"""

import threading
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
from batchfit.ensemble.route import Run
from batchfit.hints import Rows
from batchfit.links.field_4dvar.cost import Ticket
from batchfit.links.field_4dvar.flow import Flow, Simulated
from batchfit.links.field_4dvar.given import Given, Itinerary
from batchfit.links.field_4dvar.unknowns import Unknowns
from batchfit.models.functions import model_key
from batchfit.problem.fields.record import FieldRecord
from batchfit.search.field_4dvar.descents import Descents, Wish
from batchfit.solvers.member import Entries

BUNDLE = 16  # tangents that travel together
REMEMBERED = 8  # simulations
_compiling = threading.Lock()  # so that a window finds what another is making


class Resolution(NamedTuple):
    points: tuple[int, ...]
    substeps: int  # in the median interval

    def describe(self) -> str:
        steps = f"{self.substeps} step{'s' * (self.substeps > 1)} per sample"
        return f"{' x '.join(map(str, self.points))} points and {steps}"


class Programs:
    def __init__(self, record: FieldRecord, unknowns: Unknowns, descents: Descents) -> None:
        self.flow, self.descents = Flow.of(record, unknowns), descents
        self.key = model_key(record.model).and_fields(self.flow)
        self._itinerary, self._alone = Itinerary(record, unknowns), descents.alone
        self._programs: dict[tuple, Callable] = {}
        self._simulated: dict[tuple, Simulated] = {}
        large = device.wanted() == "auto" and unknowns.size >= LARGE_GRID
        cards = device.gpus() if large or device.wanted() == "gpu" else ()
        self._device = (cards or device.cpus())[0]  # of the simulations; the pool finds its own

    def given(self, resolution: Resolution, horizon: int) -> Given:
        return self._itinerary.given(*resolution, horizon)

    def steps(self, resolution: Resolution) -> int:
        return int(self._itinerary.counts(resolution.substeps).sum(axis=1).max())

    def forget(self) -> None:
        """Free the simulations that it remembers."""
        self._simulated = {}

    def _compiled(self, function: Callable, points: tuple[int, ...], *examples: object) -> Callable:
        if (name := (function.__name__, points)) not in self._programs:
            own = partial(function, replace(self.flow, points=points))
            key = self.key.and_also(name).and_shapes(examples)
            with _compiling, device.on(self._device):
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
        flow = replace(self.flow, points=resolution.points, narrow=narrow)
        needs = flow, self.key, self.steps(resolution), case, tickets, self._alone
        return self.descents.solve(Wish(run, text, iterations, *needs))


def _tangents(flow: Flow, given: Given, x: Array, directions: Array) -> Simulated:
    return jax.vmap(lambda d: jax.jvp(partial(flow.read, given), (x,), (d,))[1])(directions)
