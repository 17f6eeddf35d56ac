"""The stages that close the gaps of a trajectory, which enter a cost as weight * |gap + shift|^2.

The weight rises a hundredfold per stage. From MULTIPLIER_WEIGHT on, augmented-Lagrangian updates of
the shifts do the rest, and the weight rises only when they close the gaps too slowly.

A start whose own trajectory would run far from the data does no harm, because no integration is
longer than one window. But rates that are far too fast overflow even within one. So most starts of
an ODE open with a rough stage, in which the field is integrated along the chord from x[n] to
x[n+1]. That cannot blow up, and it is linear in any parameter that the field is linear in. With
such rates, free nodes settle into a false equilibrium, so every other rough stage holds the
measured states.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Advice
from batchfit.hints import Number
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout
from batchfit.problem.parts import (
    Likelihood,
    Links,
    Outputs,
    Reader,
    Schedule,
    StageWeights,
    is_simulated,
)
from batchfit.solvers.member import COLD, SOLVED
from batchfit.solvers.status import CONVERGED, RUNNING, STALLED

FIRST_WEIGHT, MULTIPLIER_WEIGHT, LAST_WEIGHT = 1e-2, 1e4, 1e12
# A light weight forgives a bad start, but lets a hidden state shrink away, so the starts take
# turns.
FIRST_WEIGHTS = FIRST_WEIGHT, FIRST_WEIGHT, 1.0, FIRST_WEIGHT, 1e2
WARM_WEIGHT = 1e2  # for an earlier answer, which a loose model would let drift away
SOLVED_DAMPING = 1e-8
MOST_STAGES = 40
NOISE_TOLERANCE, LAST_NOISE_STAGE = 1e-5, 30
CLOSED = 1e-9  # a gap, as a fraction of its state's size
# A basin study of twins asks only where a solve ends, so these are its gap and its tolerance.
NEARLY_CLOSED, LOOSE_TOLERANCE = 1e-5, 1e-5
HARMLESS = 1e-7  # a gap that cannot flatter a fit


class Stage(NamedTuple):
    number: Array  # negative for a rough stage, which passes its weight on unchanged
    weight: Array
    shift: Float[Array, "windows states"]  # the multipliers over the weight
    gap: Array  # the widest at the end of the stage before
    noise: Array | None = None  # a weighted misfit's sd, if a loss or a prior needs an estimate
    phase: Array | None = None  # see `Maximising`


@dataclass(frozen=True, eq=False)
class Closing(Schedule[Stage]):
    """Its entry of a case is the noise to hold, or zero to estimate it."""

    exact = True
    rough: bool
    wide: bool  # some starts allow that the parameters' sizes are decades off
    estimates_noise: bool  # which a loss and a prior need, and plain least squares do not
    unknowns: int  # that can make a misfit zero
    timed: tuple[int, ...] = ()  # see `Links.timed`
    precise: bool = field(default=True, kw_only=True)

    @property
    def entry(self) -> object:
        return np.float64(0)

    def hidden(self, uniform: Array, number: Array) -> Array:
        """Drawn at every node for odd numbers, and once for even."""
        return jnp.where(number % 2 == 1, uniform, uniform[0])

    def theta(self, layout: Layout, case: Case, key: Array, number: Array) -> Array:
        if self.wide:
            drawn = layout.space.draw_widely(case, key, number)
            return (
                layout.space.spread_evenly(case, drawn, self.timed, number) if self.timed else drawn
            )
        return super().theta(layout, case, key, number)

    def first(self, case: Case, links: Links) -> Stage:
        number, warmth = case["number"], case["start"].warmth
        cold = jnp.asarray(FIRST_WEIGHTS)[number % len(FIRST_WEIGHTS)]
        warm = jnp.where(warmth == SOLVED, MULTIPLIER_WEIGHT, WARM_WEIGHT)
        noise = jnp.where(case["schedule"] > 0, case["schedule"], 0.1 * case["noise"].unit)
        first = jnp.int32(-1 * (self.rough & (number % 3 > 0)))
        if links.layout.events:  # a simulated start has no gaps to forgive
            simulates = is_simulated(number)
            cold = jnp.where(simulates, jnp.where(number % 4 == 0, WARM_WEIGHT, 1.0), cold)
            first = jnp.where(simulates, 0, first)
        weight = jnp.float64(jnp.where(warmth == COLD, cold, warm))
        shift, gap = jnp.zeros((links.count, links.block)), jnp.float64(jnp.inf)
        return Stage(first, weight, shift, gap, noise if self.estimates_noise else None)

    def stage_weights(self, case: Case, likelihood: Likelihood, stage: Stage) -> StageWeights:
        early = stage.weight < MULTIPLIER_WEIGHT
        tolerance = jnp.where(early, 1e-3, 1e-11 if self.precise else LOOSE_TOLERANCE)
        damping = jnp.where(case["start"].warmth == SOLVED, SOLVED_DAMPING, Advice().damping)
        return plain_weights(
            likelihood, 1 / case["noise"].unit, stage.weight, stage.noise
        )._replace(
            advice=Advice(
                tolerance, 1e-13, self.precise, restart=False, damping=damping, double=True
            ),
            shift=stage.shift,
            rough=stage.number < 0 if self.rough else None,
            loose=early,
            held=case["number"] % 3 == 1,
            waiting=(self.timed, _waits(case, stage)) if self.timed else None,
        )

    def after(
        self, case: Case, likelihood: Likelihood, stage: Stage, read: Reader, outcome: Array
    ) -> tuple[Stage, Array]:
        gaps, misfits = read(likelihood if self.estimates_noise else None)
        if stage.noise is None:
            return self.tightened(case, stage, gaps, outcome)
        count = jnp.sum(~jnp.isnan(case["y"]))
        noise = likelihood.noise(misfits, jnp.maximum(count - self.unknowns, count / 2))
        # While the gaps are wide the nodes follow the noise, and the misfits understate it.
        frozen = (stage.weight < 1e2) | (stage.number >= LAST_NOISE_STAGE) | (case["schedule"] > 0)
        noise = jnp.where(frozen, stage.noise, jnp.maximum(noise, 1e-7 * case["noise"].unit))
        ready = jnp.abs(noise - stage.noise) <= NOISE_TOLERANCE * noise
        return self.tightened(case, stage._replace(noise=noise), gaps, outcome, ready)

    def tightened(
        self, case: Case, stage: Stage, gaps: Array, outcome: Array, ready: Array | bool = True
    ) -> tuple[Stage, Array]:
        waited = _waits(case, stage) if self.timed else None
        closed = CLOSED if self.precise else NEARLY_CLOSED
        return tighten(stage, gaps, outcome, ready, waited, closed)

    def last(self, case: Case, likelihood: Likelihood, noise: Number | None) -> StageWeights:
        """A robust loss enters the errors by its inflation."""
        weight = max(LAST_WEIGHT, 300.0**2 * len(case["grid"].measured) * case["y"].size)
        return plain_weights(likelihood, 1 / case["noise"].unit, weight, noise)._replace(loss=None)

    def rank(
        self,
        case: Case,
        likelihood: Likelihood,
        stage: Stage,
        outputs: Callable[[StageWeights], Outputs],
    ) -> Outputs:
        """Open gaps would make a misfit look better than the model can achieve."""
        row = outputs(plain_weights(likelihood, 1.0, 0.0, stage.noise))
        open_gaps = jnp.sum(jnp.maximum(jnp.abs(row.pop("gaps")) - HARMLESS, 0) ** 2)
        row["cost"] += case["noise"].unit ** 2 * (LAST_WEIGHT * open_gaps)
        if likelihood.robust:
            row["noise_inflation"] = jnp.asarray(likelihood.inflation)
        return row if stage.noise is None else row | {"noise": stage.noise}


def _waits(case: Case, stage: Stage) -> Array:
    """Whether the unknowns that move a switch stay where they are.

    Loose gaps would draw every switch to one place, so at first half the starts hold theirs. Later,
    a switch that rests on a kink would stop all progress, so every other stage holds it.
    """
    early = (case["number"] % 2 == 1) | (case["start"].warmth != COLD)
    return jnp.where(stage.weight < MULTIPLIER_WEIGHT, early, stage.number % 2 == 1)


def plain_weights(
    likelihood: Likelihood, factor: Number, weight: Number, noise: Number | None
) -> StageWeights:
    sd = 1.0 if noise is None else noise
    return StageWeights(factor, weight, factor * sd, factor, likelihood.loss(sd, factor))


def tighten(
    stage: Stage,
    gaps: Array,
    outcome: Array,
    ready: Array | bool = True,
    waited: Array | None = None,
    closed: float = CLOSED,
) -> tuple[Stage, Array]:
    """The next stage, and the member's status: `outcome` once it is `ready` and has no gap."""
    widest, late = jnp.abs(gaps).max(), stage.weight >= MULTIPLIER_WEIGHT
    slow = (widest > 0.05 * stage.gap) & (widest > closed) & ready
    if waited is not None:  # it ends in a free stage, which found no way on from a held one
        slow, ready = slow & waited, ready & ~waited & (stage.gap < closed)
        outcome = jnp.where(outcome == STALLED, CONVERGED, outcome)
    heavier = jnp.where(late, slow, stage.number >= 0)
    weight = jnp.where(heavier, jnp.minimum(100 * stage.weight, LAST_WEIGHT), stage.weight)
    shift = jnp.where(late, (stage.shift + gaps) * (stage.weight / weight), 0)
    status = jnp.where(stage.number < MOST_STAGES, RUNNING, STALLED)
    gap = jnp.where(late, widest, jnp.inf)
    following = Stage(stage.number + 1, weight, shift, gap, stage.noise, stage.phase)
    return following, jnp.where(late & ready & (widest < closed), outcome, status)
