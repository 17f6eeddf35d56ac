"""The three parts of a problem: what a misfit costs, how the model ties the nodes, and the stages.

Each is a frozen dataclass. Its compared fields decide the compiled program, so any other field must
reach traced code through the case.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Advice, Chain
from batchfit.chain.losses import Loss
from batchfit.hints import Number, Rows, Values
from batchfit.keys import Key
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term, TermJacobian
from batchfit.models.model import Parameters
from batchfit.problem.case import Case
from batchfit.problem.check import Check
from batchfit.problem.first_bounds import first_bounds
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout, Origin, Paths

Stage = TypeVar("Stage")
Outputs = dict[str, Array]


class Likelihood(Protocol):
    @property
    def robust(self) -> bool:
        """Whether it expects outliers, and so must know the size of the noise."""

    @property
    def inflation(self) -> float:
        """Of the standard errors, over those that its residuals give."""

    def residuals(
        self, predicted: Array, y: Array, weight: Number, p: Parameters | None = None
    ) -> Float[Array, " rows"]:
        """Of one point's replicates x channels, flattened; zero where `y` is NaN."""

    def single(
        self, predicted: Array, chosen: Array, y: Array, weight: Array, side: Array, p: Parameters
    ) -> Float[Array, " rows"]:
        """The same of one measurement, of the `chosen` channel. Channels must be independent."""

    def loss(self, noise: Number, factor: Number) -> Loss | None:
        """Of residuals that have the sd `noise`, once they are multiplied by `factor`."""

    def noise(self, residuals: Array, freedom: Array) -> Array:
        """Their sd."""

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        """Weighted differences, less the correlations between channels."""


Reader = Callable[[Likelihood | None], tuple[Array, Array]]  # see `Links.gaps`


class StageWeights(NamedTuple):
    """The weights of one stage on the data, the gaps and the priors, and how to solve it."""

    data: Number  # the factor on the weighted misfits
    gaps: Number  # the weight of the squared gaps, or of the squared model error
    priors: Number  # the factor on the parameters' priors
    background: Number  # and on the first state's
    loss: Loss | None = None
    advice: Advice = Advice()
    shift: Array | None = None  # of the gaps, while multipliers close them
    rough: Array | None = None  # whether gaps are taken along the chord, where they can be
    held: Number = False  # whether a rough stage holds the measured states at the data
    waiting: tuple[tuple[int, ...], Array] | None = None  # entries of theta, and whether they stay
    loose: Array | None = None  # whether the gaps are still cheap
    still: Point | None = None  # which unknowns stay, whatever the links
    likelihood: Likelihood | None = None  # in place of the problem's
    finer: Number = 1.0  # the factor on an integrator's last tolerance
    pull: Array | None = None  # towards the middle of wide bounds, under single shooting
    mode: Array | None = None  # IDLE if nobody will read the outputs
    for_errors: bool = False  # the terms are only linearised, for a covariance


class Refinement(NamedTuple):
    links: "Links"
    records: np.ndarray  # the places that its records had
    origins: list[Origin | None]  # for each of those, the answer so far
    rivals: Sequence[Origin] = ()  # and perhaps another start, which promises better
    slight: np.ndarray | None = None  # for each of those, whether only its steps are finer


@dataclass(frozen=True, eq=False)
class Links(ABC):
    """They make the data's terms too, because shooting gets both from one integration."""

    layout: Layout
    has_nodes: ClassVar[bool] = True  # among a member's unknowns, or else its x is one idle number

    @property
    def block(self) -> int:
        """The unknowns of a node, which begin with its state."""
        return len(self.layout.model.states)

    @property
    def count(self) -> int:
        """How many gaps there are."""
        return self.layout.nodes - 1

    @property
    def functions(self) -> Key:
        """The key of the model's functions, as these links call them."""
        return self.layout.functions

    @abstractmethod
    def chain(self, case: Case, likelihood: Likelihood, weights: StageWeights) -> Chain: ...

    @abstractmethod
    def outputs(
        self,
        backend: Backend,
        case: Case,
        likelihood: Likelihood,
        weights: StageWeights,
        point: Point,
    ) -> Outputs:
        """At each point, the "states" and the "fitted" channels; and the "cost" as weighted.

        The links of an exact model leave its gaps out of that, and give them as "gaps".
        """

    def gaps(
        self, backend: Backend, case: Case, likelihood: Likelihood | None, point: Point, mode: Array
    ) -> tuple[Array, Array]:
        """Of an exact model: each gap, and given a likelihood, the weighted misfits."""
        raise NotImplementedError

    def reading(self, case: Case) -> Term:
        """Its residual holds the states and then the channels: for each point of the grid in turn,
        and for any number of times from there up to the next. See `shares`."""

        def read(window: Array, theta: Array, at: Points) -> Array:
            x, p = self.layout.read(case, window[0], theta, at)
            return jnp.concatenate([x, self.layout.observe(at.t, x, p)])

        return Term("reading", read, self.layout.nodes, local=case["grid"].points)

    @property
    def shares(self) -> Float[np.ndarray, "passes parts"] | None:
        """How far towards the next point each reading lies, unless they are equally spaced.

        Links without nodes may take further passes, each with its row as the case's "shares".
        """
        return None

    def theta_terms(self, case: Case, weights: StageWeights) -> list[Term]:
        """The terms of theta alone."""
        loose = False if weights.loose is None else weights.loose
        priors = self.layout.space.prior_terms(case, weights.priors, weights.for_errors)
        return priors + first_bounds(self.layout, case, weights.data, loose)

    def states_and_channels(self, backend: Backend, case: Case, point: Point) -> Outputs:
        values = mapped(backend, self.reading(case), point).reshape(len(case["y"]), -1)
        states, fitted = jnp.split(values, [len(self.layout.model.states)], axis=1)
        return {"states": states, "fitted": fitted}

    def misfit(
        self, likelihood: Likelihood, t: Number, x: Array, p: Parameters, y: Array, weight: Number
    ) -> Array:
        wanted = (y == y).any(axis=0) if len(y) > 1 else (y == y)[0]
        predicted = self.layout.observe(t, x, p, wanted)
        return likelihood.residuals(predicted, y, weight, *[p] * self.layout.has_likelihood)

    def nodes(self, case: Case, states: Array) -> Float[Array, "nodes block"]:
        """The start that has these scaled states."""
        return states

    def started(self, case: Case, point: Point, number: Array) -> Point:
        """A drawn start, as the links improve it."""
        return point

    def paths(self, row: Rows, record: int = 0) -> Paths:
        """A member as times and states in each experiment."""
        points = self.layout.grids[record].points
        parts = (points.experiment == number for number in range(self.layout.space.experiments))
        return [(points.t[own], row["states"][own]) for own in parts]

    def whitened(self, record: int, residuals: np.ndarray) -> np.ndarray:
        """Weighted differences, less the correlations in time."""
        return residuals

    def refined(self, best: Rows) -> Refinement | None:
        """Given each record's best row: better links for the records that need them, if any."""
        return None

    def checked(
        self, likelihood: Likelihood, best: Rows, which: np.ndarray
    ) -> tuple[list[Check], Refinement | None]:
        """What an independent simulation finds for some records, and better links if it objects."""
        return [{} for _ in which], None

    def simulator(self, best: Rows, record: int) -> Callable | None:
        """The independent simulation of `checked`, as suits this record's answer."""
        return None

    def prepare_check(self) -> object:
        """Compile what `checked` will need."""
        return None

    def rescued(self, best: Rows, which: np.ndarray, seed: int) -> Refinement | None:
        """For some records with a poor fit: new starts, where simulations show better ones."""
        return None

    @property
    def timed(self) -> tuple[int, ...]:
        """The entries of theta that move a switch, and so put kinks in the cost."""
        return ()

    @property
    def switched(self) -> bool:
        """Whether the model's switches shaped the grid or the steps."""
        return any(len(series.cuts) for record in self.layout.series for series in record)

    def exacting(self, case: Case, row: Rows) -> tuple[Case, Point]:
        """Where to linearise this answer for its errors."""
        return case, Point(row["x"], row["theta"])

    def linearised(
        self, case: Case, likelihood: Likelihood, weights: StageWeights, point: Point
    ) -> list[TermJacobian]:
        """The Jacobians of each term, and then of `reading`."""
        terms = [*self.chain(case, likelihood, weights).terms, self.reading(case)]
        return [term.jacobians(point) for term in terms]

    def notes(self, record: int, row: Rows) -> list[str]:
        return []


@dataclass(frozen=True, eq=False)
class Schedule(ABC, Generic[Stage]):
    """A stage is part of a member's state, so checkpoints hold its fields by name."""

    exact: ClassVar[bool] = False  # whether it ends with no model error

    @property
    @abstractmethod
    def entry(self) -> object:
        """Its own entry of a case."""

    @abstractmethod
    def first(self, case: Case, links: Links) -> Stage:
        """For the warmth of the case's start."""

    @abstractmethod
    def stage_weights(self, case: Case, likelihood: Likelihood, stage: Stage) -> StageWeights: ...

    @abstractmethod
    def after(
        self, case: Case, likelihood: Likelihood, stage: Stage, read: Reader, outcome: Array
    ) -> tuple[Stage, Array]:
        """Given how a stage ended, the next one and RUNNING, or else the member's final status."""

    @abstractmethod
    def last(self, case: Case, likelihood: Likelihood, noise: Number | None) -> StageWeights:
        """At which the cost is, but for a scale, minus twice the log of the posterior density."""

    def rank(
        self,
        case: Case,
        likelihood: Likelihood,
        stage: Stage,
        outputs: Callable[[StageWeights], Outputs],
    ) -> Outputs:
        """The outputs under the last weights, so that stopping early does not flatter a member."""
        return outputs(self.last(case, likelihood, None))

    def finished(
        self, layout: Layout, case: Case, likelihood: Likelihood, row: Outputs, theta: Array
    ) -> Outputs:
        """With any further columns."""
        return row

    @abstractmethod
    def hidden(self, uniform: Array, number: Array) -> Array:
        """Where in their range the hidden states of a start begin, given a draw at every node."""

    def theta(self, layout: Layout, case: Case, key: Array, number: Array) -> Array:
        """Where its parameters begin."""
        return layout.space.draw(case, key, number == 0)

    def model_costs(self, layout: Layout, record: int, row: Rows) -> Values | float:
        """By point, what a member pays for model error, in squared weighted misfits."""
        return 0.0


def is_simulated(number: Number) -> Array:
    """Whether a start of a record with events begins as a simulation of its own parameters."""
    return jnp.asarray(number) % 2 == 0


def mapped(backend: Backend, term: Term, point: Point, mode: Number = DOUBLE) -> Array:
    """The term's residual at each of its windows."""
    return backend.map(term, term.residual, point, jnp.asarray(mode))
