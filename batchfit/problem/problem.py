"""A problem: records of one model, with the links, likelihood and schedule of an objective."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.data.data import Data
from batchfit.hints import Rows, Values
from batchfit.keys import Key
from batchfit.linalg.backend import Backend
from batchfit.linalg.square_root import Covariance
from batchfit.linalg.term import DOUBLE, IDLE, Point
from batchfit.models.model import Model
from batchfit.problem.case import Case
from batchfit.problem.check import Check
from batchfit.problem.layout import Layout, Origin, at_places
from batchfit.problem.parts import Likelihood, Links, Outputs, Schedule, StageWeights
from batchfit.solvers.member import Member
from batchfit.solvers.status import NAMES, NON_FINITE, RUNNING, TIME_LIMIT

# Members whose costs differ by less than this fraction found the same fit. The search's other
# tolerances are in search/members.py.
SAME_COST = 1e-4


class Objective(Protocol):
    def discretise(self, model: Model, records: Sequence[Sequence[Data]]) -> "Problem": ...


@dataclass(frozen=True, eq=False)
class Problem:
    """It is the `Continuation` that a pool takes, and has no subclasses."""

    links: Links
    likelihood: Likelihood
    schedule: Schedule[Any]
    objective: Objective = field(compare=False)  # the options that it was made from

    @property
    def layout(self) -> Layout:
        return self.links.layout

    @property
    def shared(self) -> Case:
        """The entries of a case that all records have in common."""
        return self.layout.shared | {"schedule": self.schedule.entry}

    def case(self, record: int) -> Case:
        return self.shared | self.layout.case(record)

    @cached_property
    def key(self) -> Key:
        """Problems with equal keys, and cases of equal shapes, trace to the same programs."""
        return self.links.functions.and_fields(self.links, self.likelihood, self.schedule)

    def guess(self, case: Case, key: Array, number: Values) -> Point:
        """Start number 0 has the user's guesses. Observed states start at the data."""
        (state_key, theta_key), number = jax.random.split(key), jnp.asarray(number)
        (low, high), measured = case["grid"].range, case["grid"].measured
        uniform = self.schedule.hidden(uniform_states(state_key, measured.shape), number)
        x = jnp.where(jnp.isnan(measured), low + (high - low) * uniform, measured)
        theta = self.schedule.theta(self.layout, case, theta_key, number)
        drawn = Point(self.links.nodes(case, x / self.layout.state_scale(case)), theta)
        return self.links.started(case, drawn, number)

    def point(self, origin: Origin | None, record: int = 0) -> Point:
        """For a `Start`: NaN wherever the origin says nothing."""
        layout = self.layout
        if not self.links.has_nodes:
            return Point(np.zeros((1, 1)), origin.theta if origin else np.nan * layout.space.guess)
        x = np.full((layout.nodes, self.links.block), np.nan)
        if origin is None:
            return Point(x, np.nan * layout.space.guess)
        states = at_places(origin.paths, layout.grids[record].points, layout.places)
        scale = 1 if layout.raw else layout.cases["grid"].scale[record][..., : states.shape[1]]
        x[:, : states.shape[1]] = states / scale
        if layout.events:  # what a path does not reach is simulated
            points, spans = layout.grids[record].points, [t[[0, -1]] for t, _ in origin.paths]
            first, last = np.array(spans)[points.experiment.astype(int)].T
            x[((points.t < first) | (points.t > last))[layout.places]] = np.nan
        return Point(x, origin.theta)

    def first_stage(self, case: Case) -> object:
        return self.schedule.first(case, self.links)

    def chain(self, case: Case, stage: object) -> Chain:
        return self.chain_at(case, self.schedule.stage_weights(case, self.likelihood, stage))

    def chain_at(self, case: Case, weights: StageWeights) -> Chain:
        chain = self.links.chain(case, weights.likelihood or self.likelihood, weights)
        return chain if weights.still is None else replace(chain, still=weights.still)

    def next_stage(
        self, backend: Backend, case: Case, stage: object, point: Point, outcome: Array, mode: Array
    ) -> tuple[object, Array]:
        read = partial(self.links.gaps, backend, case, point=point, mode=mode)
        return self.schedule.after(case, self.likelihood, stage, read, outcome)

    def outputs(self, backend: Backend, case: Case, member: Member) -> Outputs:
        """The columns of a member's row, which checkpoints hold by name."""
        mode = jnp.where((member.status == RUNNING) | (member.status == NON_FINITE), IDLE, DOUBLE)

        def outputs_at(weights: StageWeights) -> Outputs:
            weights = weights._replace(mode=mode)
            return self.links.outputs(backend, case, self.likelihood, weights, member.point)

        row = self.schedule.rank(case, self.likelihood, member.stage, outputs_at)
        return self.schedule.finished(self.layout, case, self.likelihood, row, member.point.theta)


@dataclass(frozen=True, eq=False)
class Answer:
    """One record's members."""

    problem: Problem
    record: int  # its place in the problem
    rows: Rows  # one for each start
    best: int
    check: Check = field(default_factory=Check)
    # The spectral route works these out itself: the best member's covariance, with the variances of
    # its states and channels; and the points that are above the noise level, judged over space too.
    covariance: Covariance | None = None
    bad: np.ndarray | None = None
    ties: int = 0  # other optima that fit as well
    late: bool = False  # the time was up before its search had ended

    @property
    def row(self) -> Rows:
        return row_of(self.rows, self.best)

    @property
    def status(self) -> str:
        return TIME_LIMIT if self.late else NAMES[self.rows["status"][self.best]]


def row_of(rows: Rows, index: int | np.ndarray | tuple) -> Rows:
    return {name: column[index] for name, column in rows.items()}


def uniform_states(key: Array, shape: tuple[int, ...], precision: DTypeLike = float) -> Array:
    """Drawn flat, because LLVM takes seconds to unroll the generator over a short last axis."""
    return jax.random.uniform(key, (shape[0] * shape[1],), precision).reshape(shape)
