"""Weak-constraint 4D-Var for a delay equation, and the scan over its unknown delays.

The cost has a valley at each delay that matches a period of the data, so a descent from one guess
is not enough. The scan holds the delays at many candidates, each a member of one batch, as in
Schumann-Bischoff, Luther and Parlitz, "Nonlinear system identification employing automatic
differentiation".
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain, Interval
from batchfit.errors import InputError
from batchfit.linalg.term import Point, Term
from batchfit.objectives.covariances import apply_root
from batchfit.objectives.delays import DelayProblem
from batchfit.objectives.grid import Grid
from batchfit.objectives.scales import Scales
from batchfit.objectives.weak import WeakProblem
from batchfit.solvers.member import Case, select


class WeakDelayProblem(DelayProblem, WeakProblem):
    def _given_step(self, scales: Scales) -> float | None:
        if self.objective.scheme == "central":
            raise InputError('A DDE takes the scheme "trapezoid" or "hermite-simpson".')
        return self.objective.step

    def _extras(self, grid: Grid, scales: Scales) -> Case:
        return WeakProblem._extras(self, grid, scales)

    def _model_terms(self, case: Case, doubt: Array) -> list[Term]:
        weight = doubt * jnp.sqrt(case["step"] / case["spacing"]) * case["model_weight"]
        scheme = self.objective.scheme
        return [self.error_term("model", case, scheme, lambda u, _: apply_root(weight, u))]

    def _priors(self, case: Case, trust: Array) -> list[Term]:
        return super()._priors(case, trust) + self.history_terms(case, trust)

    def _error_term(self, case: Case) -> Term:
        return self.error_term("model", case, self.objective.scheme, lambda u, _: u)


class ScanProblem(WeakDelayProblem):
    """Start k holds the delays at candidate k % candidates, and draws the rest as usual.

    If the case says "continued", it begins at the last alpha, from that candidate's "origins".
    """

    comfortable_lead, fewest_steps = 40, 4  # the work grows as the cube, and a valley is wide

    def hold(self, candidates: np.ndarray) -> None:
        """`candidates` has a column for each unknown delay."""
        natural = np.tile(self.space.guess, (len(candidates), 1))
        self.held = np.zeros(natural.shape[1], bool)
        for name, column in zip(self.unknown_delays, candidates.T, strict=True):
            natural[:, self.space.slices[name]] = column[:, None]
            self.held[self.space.slices[name]] = True
        nowhere = np.zeros((len(natural), self.nodes, len(self.model.states))), 0 * natural
        self.shared = self.shared | {
            "candidates": self.space.to_theta(natural),
            "origins": Point(*nowhere),
            "continued": np.False_,
        }

    def guess(self, case: Case, key: Array, number: Array) -> Point:
        repeat, candidate = jnp.divmod(number, len(case["candidates"]))
        origin = Point(*(part[candidate] for part in case["origins"]))
        return select(case["continued"], origin, super().guess(case, key, repeat))

    def first_stage(self, case: Case) -> Array:
        return jnp.int32(case["continued"] * (len(case["alpha"]) - 1))

    def chain(self, case: Case, stage: Array) -> Chain:
        candidate = case["candidates"][case["start"] % len(case["candidates"])]
        bounds = (jnp.where(self.held, candidate, end) for end in self.space.bounds(case))
        return replace(super().chain(case, stage), theta_bounds=Interval(*bounds))
