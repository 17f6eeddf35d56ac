"""The stages that maximise a likelihood while they close the gaps.

While gaps are cheap, the nodes can pass through the data, and an sd that was free would fall to
zero. So the loose stages are least squares under rough sds. Then the noise and the rest take turns
until the noise stays put, and only the last stages move both.

The data's weight beside the gaps is that of least squares with known sds: the finest measurement,
over its own size, counts once. `Stage.noise` holds that factor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Number
from batchfit.likelihoods.declared import Declared
from batchfit.linalg.term import Point
from batchfit.objectives.closing import (
    HARMLESS,
    LAST_WEIGHT,
    MOST_STAGES,
    MULTIPLIER_WEIGHT,
    Closing,
    Stage,
)
from batchfit.problem.case import Case
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout
from batchfit.problem.parts import Likelihood, Links, Outputs, Reader, StageWeights
from batchfit.problem.serial import is_serial
from batchfit.solvers.member import SOLVED, select
from batchfit.solvers.status import RUNNING, STALLED

ROUGH, NOISE, REST, ALL = range(4)
STEADY = 1.5  # a change of the noise by less than this factor ends the turns
TURN_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Maximising(Closing):
    """Its entry of a case is the factor of an answer that is refitted, or zero."""

    noisy: tuple[int, ...] = ()  # the entries of theta that only the noise depends on
    automatic: tuple[tuple[int, int], ...] = ()  # each sd="auto": its entry, and its channel

    def theta(self, layout: Layout, case: Case, key: Array, number: Array) -> Array:
        theta, seen = super().theta(layout, case, key, number), list(layout.channels.values())
        for entry, channel in self.automatic:
            rough = 1 / case["noise"].weight[0, 0, channel] / seen[channel].base
            theta = theta.at[entry].set(jnp.log(rough))
        return theta

    def first(self, case: Case, links: Links) -> Stage:
        stage, solved = super().first(case, links), case["start"].warmth == SOLVED
        given = solved & (case["schedule"] > 0)
        phase = jnp.where(given, ALL, jnp.where(solved, NOISE if self.noisy else REST, ROUGH))
        noise = jnp.where(given, case["schedule"], 1 / case["noise"].unit)
        return stage._replace(noise=noise, phase=jnp.int32(phase))

    def stage_weights(self, case: Case, likelihood: Likelihood, stage: Stage) -> StageWeights:
        assert stage.noise is not None
        weights, phase, factor = (
            super().stage_weights(case, likelihood, stage),
            stage.phase,
            stage.noise,
        )
        turn = jnp.where(phase == ROUGH, 1e-3, TURN_TOLERANCE)
        advice = weights.advice._replace(tolerance=jnp.where(phase == ALL, 1e-12, turn))
        weights = weights._replace(data=factor, priors=factor, background=factor, advice=advice)
        weights = weights._replace(
            likelihood=replace(cast(Declared, likelihood), rough=phase == ROUGH)
        )
        if not self.noisy:
            return weights
        noisy = np.isin(np.arange(len(case["theta"].guess)), self.noisy)
        still = Point(phase == NOISE, (phase != ALL) & (noisy != (phase == NOISE)))
        return weights._replace(gaps=jnp.where(phase == NOISE, 0, weights.gaps), still=still)

    def after(
        self, case: Case, likelihood: Likelihood, stage: Stage, read: Reader, outcome: Array
    ) -> tuple[Stage, Array]:
        assert stage.noise is not None
        gaps, sizes = read(cast(Declared, likelihood).probe())
        closer, status = self.tightened(case, stage, gaps, outcome)
        phase, noise = stage.phase, likelihood.noise(sizes, jnp.ones(()))
        loose = (phase == ROUGH) & (closer.weight < MULTIPLIER_WEIGHT)
        steady = jnp.abs(jnp.log(noise / stage.noise)) < np.log(STEADY)
        # A first turn of the noise says little: it saw the misfits of least squares.
        done = (steady & (stage.gap < np.inf)) | (stage.number > MOST_STAGES // 2)
        following = jnp.where(phase == NOISE, jnp.where(done, ALL, REST), NOISE)
        turned = Stage(
            stage.number + 1,
            jnp.maximum(stage.weight, MULTIPLIER_WEIGHT),
            jnp.zeros_like(stage.shift),
            jnp.where(phase == REST, 1.0, np.inf),
            jnp.where((phase == NOISE) | (not self.noisy), noise, stage.noise),
            following if self.noisy else jnp.int32(ALL),
        )
        turned = turned._replace(gap=jnp.where(turned.phase == ALL, np.inf, turned.gap))
        going = jnp.where(stage.number < MOST_STAGES, RUNNING, STALLED)
        return select(loose | (phase == ALL), closer, turned), jnp.where(
            phase == ALL, status, going
        )

    def last(self, case: Case, likelihood: Likelihood, noise: Number | None) -> StageWeights:
        assert noise is not None
        weights = super().last(case, likelihood, None)
        informative = replace(cast(Declared, likelihood), expected=True)
        return weights._replace(data=noise, priors=noise, background=noise, likelihood=informative)

    def rank(
        self,
        case: Case,
        likelihood: Likelihood,
        stage: Stage,
        outputs: Callable[[StageWeights], Outputs],
    ) -> Outputs:
        """Minus twice the log of the likelihood, and of the priors but for their constants."""
        assert stage.noise is not None
        row = outputs(StageWeights(1.0, 0.0, 1.0, 1.0, likelihood.loss(1.0, 1.0)))
        open_gaps = jnp.sum(jnp.maximum(jnp.abs(row.pop("gaps")) - HARMLESS, 0) ** 2)
        row["cost"] += cast(Declared, likelihood).constant(case)
        row["cost"] += LAST_WEIGHT * open_gaps / stage.noise**2
        return row | {"noise": stage.noise}

    def finished(
        self, layout: Layout, case: Case, likelihood: Likelihood, row: Outputs, theta: Array
    ) -> Outputs:
        def noise(at: Points, fitted: Array) -> Outputs:
            p = layout.parameters_at(case, theta, at)[0]
            found = {"spread": cast(Declared, likelihood).spreads(fitted, p)}
            if is_serial(layout.channels):
                found["correlation"] = cast(Declared, likelihood).correlations(p)
            return found

        return row | jax.vmap(noise)(case["grid"].points, row["fitted"])
