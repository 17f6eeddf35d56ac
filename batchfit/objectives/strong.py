"""Strong-constraint 4D-Var: the least-squares fit of the exact model, by multiple shooting.

    minimise sum loss(|y - h(x)|^2 / sd^2) + priors   subject to   flow(x[n]) - x[n+1] = 0

A start whose own trajectory would run far from the data does no harm, because no integration is
longer than one window. But rates that are far too fast overflow even within one. So most starts
open with a rough stage, in which the field is integrated along the chord from x[n] to x[n+1]. That
cannot blow up, and it is linear in any parameter that the field is linear in.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain, Interval, overlay
from batchfit.chain.losses import SD_PER_MEDIAN, TUNING, Loss, check_loss, loss_function
from batchfit.data.data import Data
from batchfit.errors import InputError, check_choice, check_count
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point, Term
from batchfit.models.model import Model
from batchfit.models.ode import ODE
from batchfit.objectives.posterior import Posterior
from batchfit.objectives.problem import Problem
from batchfit.objectives.refinement import integration_notes, refine
from batchfit.objectives.shooting import Shooting, Window
from batchfit.objectives.stages import (
    FIRST_WEIGHT,
    Stage,
    advice,
    first_stage,
    price_of_gaps,
    tighten,
)
from batchfit.solvers.member import Case, Member, select

FIRST_WEIGHTS = FIRST_WEIGHT, FIRST_WEIGHT, 1.0, FIRST_WEIGHT, 1e2  # the starts take turns
WARM_WEIGHT = 1e2  # for a start that is an earlier answer
# Beyond the knee a gap counts by its logarithm, so that one wild window cannot rule a step. From
# OVERFLOW times that, a start would only crawl back, and is ended.
KNEE, OVERFLOW = 2.0, 1e12
NOISE_TOLERANCE, LAST_NOISE_STAGE = 1e-5, 30
EFFICIENCY = {"l2": 1.0, "l1": 2 / np.pi, "huber": 0.95, "cauchy": 0.95}


@dataclass(frozen=True, kw_only=True)
class Strong4DVar:
    """The ordinary least-squares fit of the exact model.

    loss: "l2", or one that resists outliers: "huber", "cauchy" or "l1". Its scale comes from the
        data's sd, or else from the median misfit.
    stiff: whether to integrate an ODE implicitly. By default, when the explicit scheme cannot cope.
    substeps: integration steps between two points of the grid. By default the grid is refined until
        the integration error is far below what the noise lets the data resolve.
    background: (mean, sd) or (mean, covariance matrix) of the first state.
    covariances: {"data": matrix}, for noise that is correlated between the columns.
    """

    loss: str = "l2"
    stiff: bool | None = None
    substeps: int | None = None
    background: Any = None
    covariances: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_loss(self.loss)
        check_choice("stiff", self.stiff, [None, True, False])
        if self.substeps is not None:
            check_count("substeps", self.substeps)

    def discretise(self, model: Model, records: Sequence[Sequence[Data]]) -> Problem:
        if self.stiff and type(model).step is not ODE.step:
            raise InputError(
                f"stiff=True is for an ODE, but the model is a {type(model).__name__}. Remove it."
            )
        if model.delays:
            from batchfit.objectives.delay_strong import StrongDelayProblem

            if self.loss != "l2":
                raise InputError(f'A DDE is fitted with loss="l2" only, not "{self.loss}".')
            return StrongDelayProblem(self, model, records)
        return StrongProblem(self, model, records)


class StrongProblem(Shooting):
    @property
    def _estimates_noise(self) -> bool:
        """A loss and a prior must know the size of the noise; plain least squares need not."""
        needed = self.objective.loss != "l2" or len(self.space.believed) > 0
        return needed and not self.weighted

    def guess(self, case: Case, key: Array, number: Array) -> Point:
        drawn = super().guess(case, key, number)
        if "warm_x" not in case:
            return drawn
        warm = Point(case["warm_x"] / case["scale"], case["warm_theta"])
        return select(number > 0, drawn, overlay(warm, drawn))

    def draw(self, case: Case, key: Array, number: Array) -> Array:
        return self.space.draw_widely(case, key, number)

    def first_stage(self, case: Case) -> Stage:
        """A light weight forgives a bad start, but lets a hidden state shrink away: try both."""
        number = case.get("start", 0)
        weight = jnp.asarray(FIRST_WEIGHTS)[number % len(FIRST_WEIGHTS)]
        weight = jnp.where(self.is_given(case, number), WARM_WEIGHT, weight)
        if "warm_x" in case:
            weight = jnp.where(
                (number == 0) & ~jnp.isnan(case["warm_x"][0, 0]), WARM_WEIGHT, weight
            )
        rough = self.is_ode & (number % 3 > 0)
        stage = first_stage((self.nodes - 1, len(self.model.states)), weight, -1 * rough)
        return stage._replace(noise=0.1 * case["unit"]) if self._estimates_noise else stage

    def _loss(self, stage: Stage, factor: Any) -> Loss | None:
        name, noise = self.objective.loss, 1.0 if stage.noise is None else stage.noise
        return loss_function(name, TUNING[name] * noise * factor)

    def _priors(self, case: Case, noise: Any, factor: Any) -> list[Term]:
        parameters = self.space.prior_terms(case, factor if noise is None else factor * noise)
        return [*parameters, *self.background_terms(case, factor)]

    def chain(self, case: Case, stage: Stage) -> Chain:
        root, per_unit = jnp.sqrt(stage.weight), 1 / case["unit"]
        rough = stage.number < 0 if self.is_ode else None
        knee = KNEE if rough is None or self.stiff else jnp.where(rough, 1e30, KNEE)

        def residual(window: Array, theta: Array, local: tuple) -> Array:
            misfits, gap = self.shoot(case, window, theta, local[0], self.misfit, rough=rough)
            signed = jnp.where(gap < 0, -knee, knee)
            gap = jnp.where(
                jnp.abs(gap) < OVERFLOW * knee, signed * jnp.log1p(gap / signed), jnp.nan
            )
            return jnp.concatenate([per_unit * misfits.ravel(), root * (gap + local[1])])

        def robust(squares: Array) -> Array:
            misfits, gaps = jnp.split(squares, [len(squares) - len(self.model.states)])
            return jnp.concatenate([self._loss(stage, per_unit)(misfits), gaps])  # type: ignore[misc]

        loss = None if self.objective.loss == "l2" else robust
        local = self.windows(case), stage.shift
        term = Term("shooting", residual, self.nodes - 1, 2, local=local, loss=loss)
        terms = [term, *self._priors(case, stage.noise, per_unit)]
        return Chain(terms, self._x_bounds(case, stage), self.space.bounds(case), advice(stage))

    def _x_bounds(self, case: Case, stage: Stage) -> Interval | None:
        """With rates far too fast, nodes that are free settle into a false equilibrium, and so
        every other rough stage holds the measured states at the data."""
        bounds = self.x_bounds(case)
        if not self.is_ode:
            return bounds
        bounds = bounds or Interval(-np.inf, np.inf)
        measured = jnp.clip(case["measured"] / case["scale"], *bounds)
        held = (stage.number < 0) & ~jnp.isnan(measured)
        if self.stiff:
            held &= jnp.pad(~jnp.isnan(case["y"]).all(axis=(1, 2)), (0, 1))[:, None]
        held &= case.get("start", 0) % 3 == 1
        return Interval(*(jnp.where(held, measured, end) for end in bounds))

    def next_stage(
        self, backend: Backend, case: Case, stage: Stage, point: Point, outcome: Array, mode: Array
    ) -> tuple[Stage, Array]:
        visit = self.misfit if self._estimates_noise else lambda *_: jnp.zeros(0)

        def read(window: Array, theta: Array, local: Window) -> Array:
            misfits, gap = self.shoot(case, window, theta, local, visit)
            return jnp.concatenate([gap, misfits.ravel()])

        values = backend.map(self.term("gaps", read, case), read, point, mode)
        gaps, misfits = jnp.split(values, [len(self.model.states)], axis=1)
        if not self._estimates_noise:
            return tighten(stage, gaps, outcome)
        # While the gaps are wide the nodes follow the noise, and the misfits understate it.
        frozen = (stage.weight < 1e2) | (stage.number >= LAST_NOISE_STAGE)
        noise = jnp.where(frozen, stage.noise, self._noise(case, misfits.ravel()))
        ready = jnp.abs(noise - stage.noise) <= NOISE_TOLERANCE * noise
        return tighten(stage._replace(noise=noise), gaps, outcome, ready)

    def _noise(self, case: Case, misfits: Array) -> Array:
        """From the n - k largest misfits, because k unknowns can make k of them zero."""
        count = jnp.sum(~jnp.isnan(case["y"]))
        free = len(self.model.states) - len(self.declared)
        left = jnp.maximum(count - len(self.space.guess) - free * self.space.experiments, count / 2)
        if self.objective.loss == "l2":
            noise = jnp.sqrt(jnp.sum(misfits**2) / left)
        else:
            noise = SD_PER_MEDIAN * jnp.sort(jnp.abs(misfits))[-1 - (left // 2).astype(int)]
        return jnp.maximum(noise, 1e-7 * case["unit"])

    def outputs(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        size, noise = len(self.model.states), member.stage.noise
        loss = self._loss(member.stage, 1.0) or (lambda squares: squares)

        def visit(t: Array, x: Array, p: Any, y: Array, weight: Array) -> Array:
            cost = jnp.sum(loss(self.misfit(t, x, p, y, weight) ** 2), keepdims=True)
            return jnp.concatenate([x, self.observe(t, x, p), cost])

        def read(window: Array, theta: Array, local: Window) -> Array:
            seen, gap = self.shoot(case, window, theta, local, visit)
            error = self.integration_error(case, window, theta, local, gap)
            return jnp.concatenate([gap, error[None], seen.ravel()])

        term = self.term("outputs", read, case)
        values = backend.map(term, read, member.point, jnp.asarray(DOUBLE))
        gaps, error, seen = jnp.split(values, [size, size + 1], axis=1)
        seen = seen.reshape(len(case["y"]), -1)
        cost = seen[:, -1].sum() + Chain(self._priors(case, noise, 1.0)).cost(member.point)
        outputs = {
            "states": seen[:, :size],
            "fitted": seen[:, size:-1],
            "cost": cost + case["unit"] ** 2 * price_of_gaps(gaps),
            "integration_error": error[:, 0],
        }
        if self.objective.loss != "l2":
            outputs["noise_inflation"] = jnp.asarray(EFFICIENCY[self.objective.loss] ** -0.5)
        return outputs if noise is None else outputs | {"noise": noise}

    def posterior(self, case: Case, row: dict[str, Array]) -> Posterior:
        per_unit = 1 / case["unit"]
        root = max(1e6, 300 * np.sqrt(self.nodes * np.size(case["y"])))

        def residual(window: Array, theta: Array, local: Window) -> Array:
            misfits, gap = self.shoot(case, window, theta, local, self.misfit)
            return jnp.concatenate([per_unit * misfits.ravel(), root * gap])

        def reading(window: Array, theta: Array, local: Window) -> Array:
            return self.readings(case, window, theta, local).ravel()

        priors = self._priors(case, row.get("noise"), per_unit)
        terms = [self.term("shooting", residual, case), *priors]
        return Posterior(terms, per_unit, self.term("reading", reading, case), self.substeps)

    def refined(self, best: dict[str, np.ndarray]) -> tuple[Problem, np.ndarray] | None:
        return refine(self, best)

    def notes(self, record: int, row: dict[str, np.ndarray]) -> list[str]:
        return integration_notes(self, record, row)
