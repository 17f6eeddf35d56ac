"""The stages of single shooting: a search by coarse steps of the integrator, and then fine ones.

Under a likelihood, a drawn start opens with least squares under rough sds, and then the noise
adapts. A sample on the wrong side of a moving jump is an outlier that no slope leads away from, so
where there are such jumps, every other start opens by forgiving large misfits. Where a loss or
a prior needs the noise's size, the last stage is repeated until that stays put.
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
from batchfit.objectives.closing import LAST_NOISE_STAGE, NOISE_TOLERANCE, Closing, plain_price
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.parts import Likelihood, Links, Outputs, Price, Reader, Schedule
from batchfit.problem.spreads import ROUGH as ROUGH_SD
from batchfit.solvers.status import CONVERGED, RUNNING, STALLED

ROUGH, NOISE, SEARCH, FINAL = range(4)
# By phase, the fall of the cost that ends it. That of a likelihood is absolute.
RELATIVE, ABSOLUTE = (1e-3, 1e-3, 1e-5, 1e-11), (0.0, 1e-2, 1e-3, 1e-6)
FORGIVEN = 0.03  # of the data's size, beyond which a misfit counts by its logarithm
FINAL_DAMPING = 1e-7
COST_OF_ONE = 30.0  # measurement under a likelihood, about


class Stage(NamedTuple):
    number: Array  # its phase, or beyond for a repeat of the last
    noise: Array | None = None


@dataclass(frozen=True, eq=False)
class Descending(Schedule[Stage]):
    """Its entry of a case is the first phase and the last."""

    exact = True
    shooting: Closing  # the same fit's schedule under multiple shooting
    likely: bool
    noisy: tuple[int, ...]  # the entries of theta that only the noise depends on
    jumps: bool  # that move with theta

    @property
    def entry(self) -> object:
        return np.array([ROUGH, FINAL])

    def hidden(self, uniform: Array, number: Array) -> Array:
        return uniform

    def theta(self, layout: Layout, case: Case, key: Array, number: Array) -> Array:
        return self.shooting.theta(layout, case, key, number)

    def first(self, case: Case, links: Links) -> Stage:
        number = case["schedule"][0]
        number += (number == ROUGH) & jnp.logical_not(self.likely or self._forgives(case))
        number += (number == NOISE) * (not self.noisy)
        noise = jnp.float64(0.1 * case["noise"].unit) if self._estimates else None
        return Stage(jnp.int32(number), noise)

    def _forgives(self, case: Case) -> Number:
        return self.jumps and case["number"] % 2 == 1

    @property
    def _estimates(self) -> bool:
        return self.shooting.estimates_noise and not self.likely

    def price(self, case: Case, likelihood: Likelihood, stage: Stage) -> Price:
        phase = jnp.minimum(stage.number, FINAL)
        tolerance = jnp.asarray(RELATIVE)[phase]
        if self.likely:
            whole = COST_OF_ONE * jnp.sum(case["y"] == case["y"])
            tolerance = jnp.where(phase == ROUGH, tolerance, jnp.asarray(ABSOLUTE)[phase] / whole)
        damping = jnp.where(phase < FINAL, Advice().damping, FINAL_DAMPING)
        advice = Advice(tolerance, 1e-13, precise=True, damping=damping, absolute=True)
        forgives = (phase == ROUGH) & self._forgives(case) if self.jumps else None
        if not self.likely:
            price = plain_price(likelihood, 1 / case["noise"].unit, 0.0, stage.noise)
            if forgives is not None and price.loss is None:
                price = price._replace(loss=partial(forgiving, jnp.where(forgives, FORGIVEN, 0)))
            return price._replace(advice=advice, loose=phase < FINAL)
        noisy = np.isin(np.arange(len(case["theta"].guess)), self.noisy)
        still = Point(False, jnp.where(noisy, phase == ROUGH, phase == NOISE))
        rough = replace(cast(Declared, likelihood), rough=phase == ROUGH)
        if forgives is not None:
            rough = replace(rough, forgiven=jnp.where(forgives, FORGIVEN / ROUGH_SD, 0))
        price = plain_price(likelihood, 1.0, 0.0, None)
        return price._replace(advice=advice, loose=phase < FINAL, still=still, likelihood=rough)

    def after(
        self, case: Case, likelihood: Likelihood, stage: Stage, read: Reader, outcome: Array
    ) -> tuple[Stage, Array]:
        number, noise, ready = stage.number + 1, stage.noise, stage.number >= case["schedule"][1]
        number += (number == NOISE) * (not self.noisy)
        if stage.noise is not None:
            count = jnp.sum(~jnp.isnan(case["y"]))
            freedom = jnp.maximum(count - self.shooting.unknowns, count / 2)
            noise = likelihood.noise(read(likelihood)[1], freedom)
            noise = jnp.maximum(noise, 1e-7 * case["noise"].unit)
            moving = jnp.abs(noise - stage.noise) > NOISE_TOLERANCE * noise
            ready &= ~moving | (stage.number < FINAL)
            ready |= number > LAST_NOISE_STAGE
        if self.shooting.timed:  # an optimum may rest on a kink
            outcome = jnp.where(outcome == STALLED, CONVERGED, outcome)
        return Stage(number, noise), jnp.where(ready, outcome, RUNNING)

    def last(self, case: Case, likelihood: Likelihood, noise: Number | None) -> Price:
        return self.shooting.last(case, likelihood, noise)

    def rank(
        self, case: Case, likelihood: Likelihood, stage: Stage, outputs: Callable[[Price], Outputs]
    ) -> Outputs:
        price = plain_price(likelihood, 1.0, 0.0, stage.noise)
        row = outputs(price._replace(loose=case["schedule"][1] < FINAL))
        if self.likely:
            cost = row["cost"] + cast(Declared, likelihood).constant(case)
            return row | {"cost": cost, "noise": jnp.ones(())}
        if likelihood.robust:
            row["noise_inflation"] = jnp.asarray(likelihood.inflation)
        return row if stage.noise is None else row | {"noise": stage.noise}

    def finished(
        self, layout: Layout, case: Case, likelihood: Likelihood, row: Outputs, theta: Array
    ) -> Outputs:
        return self.shooting.finished(layout, case, likelihood, row, theta)
