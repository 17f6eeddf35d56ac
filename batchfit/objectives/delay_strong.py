"""Strong-constraint 4D-Var for a delay equation: the least-squares fit of the exact model.

The gap of a step is its length times its Hermite-Simpson model error, which is of fourth order like
the cubics that recall the past. The stages that close the gaps are those of multiple shooting.
"""

import copy
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.data.data import Data
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.models.model import Model
from batchfit.objectives.delays import DelayProblem
from batchfit.objectives.grid import Grid
from batchfit.objectives.posterior import Posterior
from batchfit.objectives.problem import Problem
from batchfit.objectives.scales import Scales
from batchfit.objectives.stages import (
    LAST_WEIGHT,
    Stage,
    advice,
    first_stage,
    price_of_gaps,
    tighten,
)
from batchfit.objectives.strong import FIRST_WEIGHTS, WARM_WEIGHT, Strong4DVar
from batchfit.solvers.member import Case, Member

WIDEST_REFINED_BAND = 256  # unknowns in a window
CUBIC_ERROR = 3 / 128  # between two nodes, over the fourth difference


class StrongDelayProblem(DelayProblem):
    def __init__(
        self, objective: Strong4DVar, model: Model, records: Sequence[Sequence[Data]]
    ) -> None:
        super().__init__(
            model, records, background=objective.background, covariances=objective.covariances
        )
        self.objective = objective
        self.check_priors("of a DDE")
        self._arrange()

    def _given_step(self, scales: Scales) -> float | None:
        substeps = self.objective.substeps
        return None if substeps is None else scales.spacing / substeps

    def _extras(self, grid: Grid, scales: Scales) -> Case:
        log = np.array([observation.scale == "log" for observation in self.channels.values()])
        sizes = np.where(log, 1.0, np.abs(grid.y)) * self._weights(grid, scales)
        unit = np.max(sizes, where=~np.isnan(grid.y), initial=0) or 1.0
        return {"scale": scales.size, "unit": unit}

    def _gap_term(self, case: Case, root: Array | float, shift: Array) -> Term:
        length = case["step"] / case["scale"]
        return self.error_term(
            "gaps", case, "hermite-simpson", lambda u, own: root * (length * u + own), shift
        )

    def _gaps(self, backend: Backend, case: Case, point: Point, mode: Array) -> Array:
        term = self._gap_term(case, 1.0, self.first_stage(case).shift)
        return backend.map(term, term.residual, point, mode)

    def _other_terms(self, case: Case, factor: Array | float) -> list[Term]:
        priors = self.background_terms(case, factor) + self.history_terms(case, factor)
        return [self._data_term(case, factor), *priors, *self.space.prior_terms(case, factor)]

    def first_stage(self, case: Case) -> Stage:
        number = case.get("start", 0)
        weight = jnp.asarray(FIRST_WEIGHTS)[number % len(FIRST_WEIGHTS)]
        weight = jnp.where(self.is_given(case, number), WARM_WEIGHT, weight)
        return first_stage((self.cells - self.lead - 1, len(self.model.states)), weight)

    def chain(self, case: Case, stage: Stage) -> Chain:
        gaps = self._gap_term(case, jnp.sqrt(stage.weight), stage.shift)
        terms = [gaps, *self._other_terms(case, 1 / case["unit"])]
        return Chain(terms, self.x_bounds(case), self.space.bounds(case), advice(stage))

    def next_stage(
        self, backend: Backend, case: Case, stage: Stage, point: Point, outcome: Array, mode: Array
    ) -> tuple[Stage, Array]:
        return tighten(stage, self._gaps(backend, case, point, mode), outcome)

    def outputs(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        point, mode = member.point, jnp.asarray(DOUBLE)
        readings = self._readings(backend, case, point)
        states, fitted = jnp.split(readings, [len(self.model.states)], axis=1)
        cost = backend.cost(self._other_terms(case, 1.0), point, mode)
        gaps = self._gaps(backend, case, point, mode)
        cost += case["unit"] ** 2 * price_of_gaps(gaps)
        return {"states": states, "fitted": fitted, "cost": cost}

    def posterior(self, case: Case, row: dict[str, Array]) -> Posterior:
        factor = 1 / case["unit"]
        gaps = self._gap_term(case, np.sqrt(LAST_WEIGHT), self.first_stage(case).shift)
        return Posterior([gaps, *self._other_terms(case, factor)], factor, self._reading_term(case))

    def refined(self, best: dict[str, np.ndarray]) -> tuple[Problem, np.ndarray] | None:
        """Shorten the step where the cubics' typical error would show beside the noise."""
        room = WIDEST_REFINED_BAND // (self.lead * len(self.model.states))
        if self.objective.substeps or room < 2:
            return None
        stepping = self.records["points"].h[:, :: self.stride] > 0
        error = [
            CUBIC_ERROR * np.median(np.abs(np.diff(x[inside], 4, axis=0)), axis=0).max()
            if inside.sum() > 4
            else np.inf
            for x, inside in zip(best["x"][:, : self.cells], stepping, strict=True)
        ]
        count = np.sum(~np.isnan(self.records["y"]), axis=(1, 2, 3))
        noise = np.sqrt(best["cost"] / count) / self.records["unit"]
        excess = np.array(error) / np.maximum(0.1 * np.minimum(noise, 0.1) / np.sqrt(count), 1e-7)
        again = np.flatnonzero(excess > 1)
        if not len(again):
            return None
        finer = copy.copy(self)
        finer.fineness *= 4 if excess[again].max() > 16 and room >= 4 else 2
        finer.series = [self.series[k] for k in again]
        finer.scales = [self.scales[k] for k in again]
        finer._arrange()
        if len(self.series) == 1:
            finer.begin_at(self.paths(best["x"][0], best["states"][0]), best["theta"][0])
        return finer, again
