"""The stages that close the gaps of a trajectory, which enter a cost as weight * |gap + shift|^2.

The weight rises a hundredfold per stage. From MULTIPLIER_WEIGHT on, augmented-Lagrangian updates of
the shifts do the rest, and the weight rises only when they close the gaps too slowly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.chain.chain import Advice
from batchfit.solvers.status import RUNNING, STALLED

FIRST_WEIGHT, MULTIPLIER_WEIGHT, LAST_WEIGHT = 1e-2, 1e4, 1e12
MOST_STAGES = 40
CLOSED = 1e-9  # a gap, as a fraction of its state's size
HARMLESS = 1e-7  # a gap that cannot flatter a fit


class Stage(NamedTuple):
    number: Array  # negative for a rough stage, which passes its weight on unchanged
    weight: Array
    shift: Float[Array, "windows states"]  # the multipliers over the weight
    gap: Array  # the widest at the end of the stage before
    noise: Any = None  # the sd of a weighted misfit, if a loss or a prior needs an estimate


def first_stage(shape: tuple[int, ...], weight: Any = FIRST_WEIGHT, number: Any = 0) -> Stage:
    return Stage(jnp.int32(number), jnp.float64(weight), jnp.zeros(shape), jnp.float64(jnp.inf))


def advice(stage: Stage) -> Advice:
    late = stage.weight >= MULTIPLIER_WEIGHT
    return Advice(jnp.where(late, 1e-11, 1e-3), 1e-13, precise=True, restart=False)


def tighten(stage: Stage, gaps: Array, outcome: Array, ready: Any = True) -> tuple[Stage, Array]:
    """The next stage, and the member's status: `outcome` once it is `ready` and has no gap."""
    widest, late = jnp.abs(gaps).max(), stage.weight >= MULTIPLIER_WEIGHT
    slow = (widest > 0.05 * stage.gap) & (widest > CLOSED) & ready
    heavier = jnp.where(late, slow, stage.number >= 0)
    weight = jnp.where(heavier, jnp.minimum(100 * stage.weight, LAST_WEIGHT), stage.weight)
    shift = jnp.where(late, (stage.shift + gaps) * (stage.weight / weight), 0)
    status = jnp.where(stage.number < MOST_STAGES, RUNNING, STALLED)
    gap = jnp.where(late, widest, jnp.inf)
    following = Stage(stage.number + 1, weight, shift, gap, stage.noise)
    return following, jnp.where(late & ready & (widest < CLOSED), outcome, status)


def price_of_gaps(gaps: Array) -> Array:
    """Open gaps would make a misfit look better than the model can achieve."""
    return LAST_WEIGHT * jnp.sum(jnp.maximum(jnp.abs(gaps) - HARMLESS, 0) ** 2)
