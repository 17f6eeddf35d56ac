"""The stages of weak 4D-Var: alpha falls from near 1, and each starts from the answer before."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Advice
from batchfit.hints import Number, Rows, Values
from batchfit.models.map import Map
from batchfit.models.model import Model
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.parts import Likelihood, Links, Reader, Schedule, StageWeights
from batchfit.solvers.member import NEAR, SOLVED
from batchfit.solvers.status import RUNNING

STAGE_TOLERANCE, LAST_TOLERANCE, FINAL_TOLERANCE = 1e-3, 1e-4, 1e-10
# By stage. Caution pays from a random guess, and only slows a stage that follows another.
DAMPINGS = 1e-2, 1e-4, 1e-5, 1e-6
# A stand-in's steps take three more iterations to smooth a random guess. A damping that has fallen
# by then leads to false minima.
STAND_IN_DAMPING = 0.3


class Rungs(NamedTuple):
    """By stage. Any after the last only pad the end."""

    alpha: np.ndarray
    tolerance: np.ndarray
    precise: np.ndarray
    damping: np.ndarray
    ahead: np.ndarray  # how many stages follow

    @property
    def last(self) -> Array:
        return jnp.asarray(self.ahead[0])


def rungs(alpha: np.ndarray, precise: bool, stand_ins: bool = False) -> Rungs:
    stage = np.arange(len(alpha))
    last, ending = stage == stage[-1], FINAL_TOLERANCE if precise else LAST_TOLERANCE
    damping = np.take(DAMPINGS, stage, mode="clip")
    damping[0] = STAND_IN_DAMPING if stand_ins else damping[0]
    tolerance = np.where(last, ending, STAGE_TOLERANCE)
    return Rungs(alpha, tolerance, precise & last, damping, stage[::-1].astype(np.int32))


def time_per_error(model: Model) -> float:
    """A map's model error has a variance per iteration, and any other's per unit of time."""
    return 1 / model.dt if isinstance(model, Map) else 1.0


@dataclass(frozen=True, eq=False)
class Ladder(Schedule[Array]):
    """A stage is the number of a rung."""

    rungs: Rungs = field(compare=False)
    expects_error: bool  # the user has given its covariance

    @property
    def entry(self) -> Rungs:
        return self.rungs

    def hidden(self, uniform: Array, number: Array) -> Array:
        """Start 0 keeps to the middle. Among many states, a wide draw mostly leaves a flaw."""
        return jnp.where(number == 0, 0.49 + 0.02 * uniform, uniform)

    def first(self, case: Case, links: Links) -> Array:
        """The early stages would lose a start that is already near a solution."""
        alpha, warmth = jnp.asarray(case["schedule"].alpha), case["start"].warmth
        near = jnp.where(warmth == NEAR, jnp.argmin(jnp.abs(alpha - 0.5)), 0)
        return jnp.where(warmth == SOLVED, case["schedule"].last, near).astype(jnp.int32)

    def stage_weights(self, case: Case, likelihood: Likelihood, stage: Array) -> StageWeights:
        alpha, tolerance, precise, damping, ahead = (
            jnp.asarray(a)[stage] for a in case["schedule"]
        )
        count, *_, (of_data, of_model) = case["model_error"]
        trust = jnp.sqrt(alpha / count)
        stiffness = (alpha * of_data + (1 - alpha) * of_model) / count
        passing = (stage > 0) & (ahead > 0)
        advice = Advice(tolerance, 1e-14, precise, True, damping, stiffness, passing=passing)
        belief = trust * case["noise"].sd
        return StageWeights(trust, (1 - alpha) / count, belief, belief, advice=advice)

    def after(
        self, case: Case, likelihood: Likelihood, stage: Array, read: Reader, outcome: Array
    ) -> tuple[Array, Array]:
        return stage + 1, jnp.where(stage < case["schedule"].last, RUNNING, outcome)

    def last(self, case: Case, likelihood: Likelihood, noise: Number | None) -> StageWeights:
        return self.stage_weights(case, likelihood, case["schedule"].last)

    def model_costs(self, layout: Layout, record: int, row: Rows) -> Values | float:
        if self.expects_error:
            return 0.0
        alpha, (_, spacing, root, *_) = self.rungs.alpha[-1], layout.case(record)["model_error"]
        u, h = row["model_error"], layout.grids[record].points.h
        squares = np.sum((u * root if root.ndim == 1 else u @ root.T) ** 2, axis=1)
        squares = np.repeat(squares / layout.stride, layout.stride)[: len(h)]
        return np.where(h > 0, (1 - alpha) / alpha * squares * h / spacing, 0)

    def implied_variance(self, layout: Layout, noise: float) -> np.ndarray:
        """By state, that of the white model error for which the last alpha is the right weight.

        `noise` is the variance of a weighted measurement of the first record.
        """
        alpha, (_, spacing, root, *_) = self.rungs.alpha[-1], layout.case(0)["model_error"]
        with np.errstate(divide="ignore"):
            unit = 1 / root**2 if root.ndim == 1 else np.sum(np.linalg.inv(root) ** 2, axis=1)
        return alpha / (1 - alpha) * noise * unit * spacing * time_per_error(layout.model)
