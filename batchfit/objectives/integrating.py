"""The one stage of a member under process noise: the most probable path for its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Advice
from batchfit.hints import Number
from batchfit.likelihoods.declared import Declared
from batchfit.objectives.closing import Closing, plain_weights
from batchfit.objectives.descending import COST_OF_ONE
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.parts import Likelihood, Links, Outputs, Reader, Schedule, StageWeights
from batchfit.solvers.member import SOLVED

# Beside the solution of neighbouring parameters, and else: the fall of the cost that ends it, and
# the first damping. A determinant is not stationary, so its differences need the path precisely.
GAINS, DAMPINGS = (1e-7, 1e-2), (1e-6, 1.0)


@dataclass(frozen=True, eq=False)
class Integrating(Schedule[Array]):
    shooting: Closing  # the schedule of the same likelihood without process noise

    @property
    def entry(self) -> object:
        return np.float64(0)

    def hidden(self, uniform: Array, number: Array) -> Array:
        return uniform

    def theta(self, layout: Layout, case: Case, key: Array, number: Array) -> Array:
        return self.shooting.theta(layout, case, key, number)

    def first(self, case: Case, links: Links) -> Array:
        return jnp.asarray(case["start"].warmth != SOLVED)

    def stage_weights(self, case: Case, likelihood: Likelihood, stage: Array) -> StageWeights:
        gain, damping = (jnp.where(stage, own[1], own[0]) for own in (GAINS, DAMPINGS))
        whole = COST_OF_ONE * jnp.sum(case["y"] == case["y"])
        advice = Advice(gain / whole, whole, damping=damping, absolute=True)
        return plain_weights(likelihood, 1.0, 1.0, None)._replace(advice=advice)

    def after(
        self, case: Case, likelihood: Likelihood, stage: Array, read: Reader, outcome: Array
    ) -> tuple[Array, Array]:
        return stage, outcome

    def last(self, case: Case, likelihood: Likelihood, noise: Number | None) -> StageWeights:
        informative = replace(cast(Declared, likelihood), expected=True)
        return plain_weights(likelihood, 1.0, 1.0, None)._replace(likelihood=informative)

    def rank(
        self,
        case: Case,
        likelihood: Likelihood,
        stage: Array,
        outputs: Callable[[StageWeights], Outputs],
    ) -> Outputs:
        row, constant = (
            outputs(plain_weights(likelihood, 1.0, 1.0, None)),
            cast(Declared, likelihood).constant(case),
        )
        evidence = row.pop("evidence") + constant
        return row | {
            "cost": row["cost"] + constant,
            "log_likelihood": -evidence / 2,
            "noise": jnp.ones(()),
        }

    def finished(
        self, layout: Layout, case: Case, likelihood: Likelihood, row: Outputs, theta: Array
    ) -> Outputs:
        return self.shooting.finished(layout, case, likelihood, row, theta)
