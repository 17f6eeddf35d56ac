"""Standard errors of a denoising: covariance = s^2 (J'J)^-1, at the chosen weight.

J is whitened for the tuner's description of the noise, and s^2 is the variance of a whitened
misfit. The weight thus counts as a real model error, which widens the errors of an exact model.
A robust loss enters as a parabola with its mean curvature c, and s^2 is then multiplied by c over
the loss's efficiency.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from batchfit.analysis.anchors import MOST_ANCHORED
from batchfit.analysis.linearisation import Linearisation, Probed
from batchfit.analysis.uncertainty import parameter_covariance, without_vague
from batchfit.chain.chain import Chain
from batchfit.chain.losses import CURVATURE, EFFICIENCY
from batchfit.hints import Rows
from batchfit.linalg.memory import room_for_pools
from batchfit.linalg.term import Point, Term, TermJacobian
from batchfit.links.fields import state_groups
from batchfit.problem.case import Case
from batchfit.problem.problem import row_of
from batchfit.search.denoise.rounds import Rounds
from batchfit.search.denoise.segments import median_error

EXACT_COPIES = 5  # of the factor's size, in the Jacobians and their reduction


class Errors(NamedTuple):
    """In the user's units. NaN for a parameter on a bound, and for what the data leave open."""

    parameters: Float[np.ndarray, " border"]
    states: Float[np.ndarray, "segments nodes states"]


class ErrorBars:
    """One program serves all records. It adds nothing to the rows that checkpoints hold."""

    def __init__(self, rounds: Rounds) -> None:
        self.rounds, self.layout = rounds, rounds.problem.layout
        self.loss = rounds.tuners[0].objective.loss
        self._method: Linearisation | Probed | None = None

    def of(self, record: int, best: Rows, places: list[slice]) -> Errors:
        """`best` has a row for each segment, and `places` their rows of the record."""
        noise = self._noise(record)
        pieces = [self._piece(record, k, row_of(best, k), noise) for k in range(len(places))]
        parameters, states = (np.stack(part) for part in zip(*pieces, strict=True))
        return Errors(median_error(parameters, places), states)

    def joint(self, record: int, segment: int, row: Rows, node: int) -> np.ndarray | None:
        """The covariance of a node's states and then theta; None if there are too many states."""
        (case, point, held), size = self.place(record, segment, row), len(self.layout.model.states)
        if size > MOST_ANCHORED or not np.isfinite(row["cost"]):
            return None
        unit = self.method(case, point).covariance(
            case, point, held, node * size + np.arange(size)[None]
        )
        if unit.joint is None:
            return None
        (own,), (cross,) = unit.joint
        return self._noise(record) ** 2 * np.block([[own, cross], [cross.T, unit.theta]])

    def _noise(self, record: int) -> float:
        return np.sqrt(
            self.rounds.tuners[record].variance * CURVATURE[self.loss] / EFFICIENCY[self.loss]
        )

    def place(self, record: int, segment: int, row: Rows) -> tuple[Case, Point, np.ndarray]:
        """Where to linearise a segment, and which entries of theta are on a bound there."""
        space = self.layout.space
        values = space.to_natural(row["theta"])
        held = (values <= space.lower) | (values >= space.upper)
        return self.rounds.case(record, segment), Point(row["x"], row["theta"]), held

    def method(self, case: Case, point: Point) -> Linearisation | Probed:
        """Compiled at the first call."""
        self._method = self._method or self._compiled(case, point)
        return self._method

    def _piece(self, record: int, segment: int, row: Rows, noise: float) -> Errors:
        space, piece = self.layout.space, record * self.rounds.segments + segment
        if not np.isfinite(row["cost"] + noise):
            return Errors(np.nan * row["theta"], np.nan * row["states"])
        case, point, held = self.place(record, segment, row)
        unit = self.method(case, point).covariance(case, point, held)
        matrix, undetermined = parameter_covariance(
            space, space.to_natural(point.theta), unit, noise
        )
        states = noise * np.sqrt(unit.variances)[:, None]
        size = self.layout.scales[piece].size
        states = without_vague(states, row["states"], size, undetermined.any())[:, 0]
        return Errors(np.where(held | undetermined, np.nan, np.sqrt(np.diag(matrix))), states)

    def _compiled(self, case: Case, point: Point) -> Linearisation | Probed:
        pool, tuners = self.rounds.pool, self.rounds.tuners
        readings = pool.shape.point_bytes * len(self.layout.model.states)
        needed = EXACT_COPIES * pool.shape.factor_bytes + 2 * readings
        if pool.backend.name != "matrix-free" and needed <= room_for_pools():
            return Linearisation(self._jacobians, case, point)
        spent = np.fmin.reduce([tuner.trials[tuner.best].sensitivity for tuner in tuners])
        soft = float(np.fmax(spent, 1)) / (self.rounds.segments * point.x.size)
        return Probed(self._terms, case, point, state_groups(self.layout.model), soft)

    def _jacobians(self, case: Case, point: Point) -> list[TermJacobian]:
        chain, reading = self._terms(case)
        return [term.jacobians(point) for term in [*chain.terms, reading]]

    def _terms(self, case: Case) -> tuple[Chain, Term]:
        """The chain, and the term that maps a node to its states: the start of its reading."""
        problem, size = self.rounds.problem, len(self.layout.model.states)
        weights = problem.schedule.last(case, problem.likelihood, None)
        weights = weights._replace(
            data=weights.data * np.sqrt(CURVATURE[self.loss]), loss=None, for_errors=True
        )
        reading = problem.links.reading(case)

        def states(window: Array, theta: Array, local: object) -> Array:
            return reading.residual(window, theta, local)[:size]

        chain = problem.links.chain(case, problem.likelihood, weights)
        return chain, replace(reading, residual=states)
