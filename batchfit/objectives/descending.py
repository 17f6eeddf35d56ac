"""The stages of single shooting: a search by coarse steps of the integrator, and then fine ones.

A drawn start first fits the scales and offsets of its measurements, or they would bend the rates.
A rough stage follows where one of these calls for it:

- Under a likelihood it is least squares under rough sds, and then the noise adapts.
- A rate that is decades off may not matter, and then has no slope. Half the starts are pulled
  gently towards the middle of wide bounds. The others keep their variety.
- A sample on the wrong side of a moving jump is an outlier that no slope leads away from. Every
  other start forgives large misfits.

Where a loss or a prior needs the noise's size, the last stage is repeated until that stays put.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Advice
from batchfit.chain.losses import forgiving
from batchfit.hints import Number
from batchfit.likelihoods.declared import Declared
from batchfit.linalg.term import Point
from batchfit.objectives.closing import LAST_NOISE_STAGE, NOISE_TOLERANCE, Closing, plain_weights
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.parts import Likelihood, Links, Outputs, Reader, Schedule, StageWeights
from batchfit.problem.spreads import ROUGH as ROUGH_SD
from batchfit.solvers.status import CONVERGED, RUNNING, STALLED

SCALES, ROUGH, NOISE, SEARCH, FINAL = range(5)
# By phase, the fall of the cost that ends it. That of a likelihood is absolute.
RELATIVE, ABSOLUTE = (1e-3, 1e-3, 1e-3, 1e-5, 1e-11), (0.0, 0.0, 1e-2, 1e-3, 1e-6)
CRAWLING = 1e-7, 3e-5  # the same of a last stage that has crawled along a flat valley
PULL = 3e-3  # the share that a parameter on its bound adds to the cost
FORGIVEN = 0.03  # of the data's size, beyond which a misfit counts by its logarithm
FINAL_DAMPING = 1e-7
COST_OF_ONE = 30.0  # measurement under a likelihood, about


class Orders(NamedTuple):
    """A member's entry of a case."""

    first: Number = np.array(SCALES)
    last: Number = np.array(FINAL)
    pulled: Number = np.array(False)
    crawling: Number = np.array(False)
    finer: Number = np.array(1.0)  # see `StageWeights`
    trusted: Number = np.array(0.0)  # see `Advice`


class Stage(NamedTuple):
    number: Array  # its phase, or beyond for a repeat of the last
    noise: Array | None = None


@dataclass(frozen=True, eq=False)
class Descending(Schedule[Stage]):
    exact = True
    shooting: Closing  # the same fit's schedule under multiple shooting
    has_likelihood: bool
    noisy: tuple[int, ...]  # the entries of theta that only the noise depends on
    scales: tuple[int, ...]  # and those that only the measurements do
    jumps: bool  # that move with theta
    wide: bool  # some bounds span decades
    thresholds: bool  # of the states, whose kinks leave the cost too rough for the last digits

    @property
    def entry(self) -> object:
        return Orders()

    def hidden(self, uniform: Array, number: Array) -> Array:
        return uniform

    def theta(self, layout: Layout, case: Case, key: Array, number: Array) -> Array:
        return self.shooting.theta(layout, case, key, number)

    def first(self, case: Case, links: Links) -> Stage:
        noise = jnp.float64(0.1 * case["noise"].unit) if self.estimates else None
        return Stage(jnp.int32(self._needed(case, case["schedule"].first)), noise)

    def _needed(self, case: Case, number: Array) -> Array:
        """The first phase from this one on that has something to do."""
        rough = (case["schedule"].pulled & self.wide) | self.has_likelihood | self._forgives(case)
        number += (number == SCALES) * (not self.scales)
        number += (number == ROUGH) & ~rough
        return number + (number == NOISE) * (not self.noisy)

    def _forgives(self, case: Case) -> Number:
        return self.jumps and case["number"] % 2 == 1

    @property
    def estimates(self) -> bool:
        return self.shooting.estimates_noise and not self.has_likelihood

    def stage_weights(self, case: Case, likelihood: Likelihood, stage: Stage) -> StageWeights:
        phase, entries = jnp.minimum(stage.number, FINAL), np.arange(len(case["theta"].guess))
        forgives = (phase == ROUGH) & self._forgives(case) if self.jumps else None
        still = (phase == SCALES) & ~np.isin(entries, self.scales)
        if self.has_likelihood:
            still |= jnp.where(np.isin(entries, self.noisy), phase <= ROUGH, phase == NOISE)
            rough = replace(cast(Declared, likelihood), rough=phase <= ROUGH)
            if forgives is not None:
                rough = replace(rough, forgiven=jnp.where(forgives, FORGIVEN / ROUGH_SD, 0))
            weights = plain_weights(likelihood, 1.0, 0.0, None)._replace(likelihood=rough)
        else:
            weights = plain_weights(likelihood, 1 / case["noise"].unit, 0.0, stage.noise)
            if forgives is not None and weights.loss is None:
                weights = weights._replace(
                    loss=partial(forgiving, jnp.where(forgives, FORGIVEN, 0))
                )
        return weights._replace(
            advice=self._advice(case, phase),
            loose=phase < FINAL,
            finer=case["schedule"].finer,
            still=Point(False, still) if self.has_likelihood or self.scales else None,
            pull=PULL * ((phase == ROUGH) & case["schedule"].pulled) if self.wide else None,
        )

    def _advice(self, case: Case, phase: Array) -> Advice:
        tolerance, absolute = (
            jnp.where(case["schedule"].crawling, crawling, jnp.asarray(own)[phase])
            for own, crawling in zip((RELATIVE, ABSOLUTE), CRAWLING, strict=True)
        )
        if self.has_likelihood:
            whole = COST_OF_ONE * jnp.sum(case["y"] == case["y"])
            tolerance = jnp.where(phase <= ROUGH, tolerance, absolute / whole)
        damping = jnp.where(phase < FINAL, Advice().damping, FINAL_DAMPING)
        advice = Advice(tolerance, 1e-13, True, damping=damping, absolute=True)
        return advice._replace(narrow=phase < FINAL, trusted=case["schedule"].trusted)

    def after(
        self, case: Case, likelihood: Likelihood, stage: Stage, read: Reader, outcome: Array
    ) -> tuple[Stage, Array]:
        number, noise = self._needed(case, stage.number + 1), stage.noise
        ready = stage.number >= case["schedule"].last
        if stage.noise is not None:
            count = jnp.sum(~jnp.isnan(case["y"]))
            freedom = jnp.maximum(count - self.shooting.unknowns, count / 2)
            noise = likelihood.noise(read(likelihood)[1], freedom)
            noise = jnp.maximum(noise, 1e-7 * case["noise"].unit)
            moving = jnp.abs(noise - stage.noise) > NOISE_TOLERANCE * noise
            ready &= ~moving | (stage.number < FINAL)
            ready |= number > LAST_NOISE_STAGE
        if self.shooting.timed or self.thresholds:  # an optimum may rest on a kink
            outcome = jnp.where(outcome == STALLED, CONVERGED, outcome)
        return Stage(number, noise), jnp.where(ready, outcome, RUNNING)

    def last(self, case: Case, likelihood: Likelihood, noise: Number | None) -> StageWeights:
        return self.shooting.last(case, likelihood, noise)

    def rank(
        self,
        case: Case,
        likelihood: Likelihood,
        stage: Stage,
        outputs: Callable[[StageWeights], Outputs],
    ) -> Outputs:
        weights = plain_weights(likelihood, 1.0, 0.0, stage.noise)
        orders = case["schedule"]
        row = outputs(weights._replace(loose=orders.last < FINAL, finer=orders.finer))
        if self.has_likelihood:
            cost = row["cost"] + cast(Declared, likelihood).constant(case)
            return row | {"cost": cost, "noise": jnp.ones(())}
        if likelihood.robust:
            row["noise_inflation"] = jnp.asarray(likelihood.inflation)
        return row if stage.noise is None else row | {"noise": stage.noise}

    def finished(
        self, layout: Layout, case: Case, likelihood: Likelihood, row: Outputs, theta: Array
    ) -> Outputs:
        return self.shooting.finished(layout, case, likelihood, row, theta)
