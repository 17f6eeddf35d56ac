"""A field's records on the grid of their snapshots, for the links that work in waves."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Advice
from batchfit.hints import Number
from batchfit.links.fields import pooled_spread, state_groups
from batchfit.links.runge_kutta_grid import sampling_grid
from batchfit.problem.case import Case
from batchfit.problem.grid import TimeGrid
from batchfit.problem.layout import Layout, lay
from batchfit.problem.parts import Likelihood, Links, Reader, Schedule, StageWeights
from batchfit.problem.records import Records


def field_spread(records: Records, record: int) -> np.ndarray:
    """By state, the sd of its whole field: of the pixels that are measured, if any are."""
    scales, groups = records.scales[record], state_groups(records.model)
    hidden = np.bincount(groups, ~scales.assumed) == 0
    seen, middle = ~scales.assumed | hidden[groups], (scales.low + scales.high) / 2
    spread = pooled_spread(scales.spread[seen], middle[seen], groups[seen])
    return spread[np.unique(groups[seen], return_index=True)[1]][groups]


def channel_spread(y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """By channel, the sd of all its group's measurements, or else their size."""
    parts = [y[..., groups == group] for group in range(groups.max() + 1)]
    parts = [part[~np.isnan(part)] for part in parts]
    return np.array([len(part) and (part.std() or abs(part[0])) or 1.0 for part in parts])[groups]


def whole_layout(records: Records) -> Layout:
    """Of one record, with one node."""
    grid, spread = sampling_grid(records, 0, least=2), field_spread(records, 0)

    def finish(records: Records, record: int, plain: TimeGrid, wide: TimeGrid, case: Case) -> Case:
        return case | {"grid": case["grid"]._replace(scale=spread)}

    return lay(records, [grid], len(grid.y), 0, finish)


@dataclass(frozen=True, eq=False)
class Once(Schedule[Array]):
    """One stage, in the noise's units. Its entry is the damping, the tolerance and a count."""

    exact = True

    @property
    def entry(self) -> object:
        return np.ones(3)

    def hidden(self, uniform: Array, number: Array) -> Array:
        return uniform[0]

    def first(self, case: Case, links: Links) -> Array:
        return jnp.zeros(())

    def stage_weights(self, case: Case, likelihood: Likelihood, stage: Array) -> StageWeights:
        damping, tolerance, count = case["schedule"]
        advice = Advice(tolerance, count, damping=damping, absolute=True)
        return StageWeights(1.0, 0.0, 1.0, 1.0, likelihood.loss(1.0, 1.0), advice)

    def after(
        self, case: Case, likelihood: Likelihood, stage: Array, read: Reader, outcome: Array
    ) -> tuple[Array, Array]:
        return stage, outcome

    def last(self, case: Case, likelihood: Likelihood, noise: Number | None) -> StageWeights:
        return self.stage_weights(case, likelihood, jnp.zeros(()))
