"""Gauss-Newton for heavy constraints, whose valley is narrow and bent.

A step along such a valley leaves it, and the cost of that hides the step's worth. So a step that
disappoints is not judged at once. The next iterations hold theta and descend from its end, back
into the valley, and the whole is then judged as one step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.solvers import gauss_newton
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.member import Progress, select
from batchfit.solvers.status import RUNNING

DISAPPOINTING = 0.75  # of the decrease that was promised
MOST_CORRECTIONS, HOPEFUL = 3, 0.25  # the second is the share of its shortfall that each may leave


class State(NamedTuple):
    plain: gauss_newton.State
    corrections: Array  # of the open step
    origin: Point  # of that step, with the cost there and the decrease that it promised
    cost: Array
    decrease: Array


@dataclass(frozen=True)
class Correcting:
    plain: GaussNewton

    def settings(self) -> dict:
        return self.plain.settings()

    def begin(self, point: Point) -> State:
        return State(self.plain.begin(point), jnp.int32(0), point, jnp.zeros(()), jnp.zeros(()))

    def restart(self, chain: Chain, state: State) -> State:
        return state._replace(plain=self.plain.restart(chain, state.plain))

    def holding(self, chain: Chain, state: State) -> Chain:
        """The chain whose steps it takes: theta stays put while a step is open."""
        still = chain.still or Point(False, False)
        return replace(chain, still=still._replace(theta=still.theta | (state.corrections > 0)))

    def step(
        self,
        backend: Backend,
        chain: Chain,
        point: Point,
        state: State,
        settings: Mapping[str, Array],
        active: Array,
    ) -> Progress:
        is_open, chain = state.corrections > 0, self.holding(chain, state)
        tried = self.plain.attempt(backend, chain, point, state.plain, settings, active)
        step, here = tried.step, tried.step.cost

        failed = is_open & ~(tried.solved & (tried.cost < here))
        trial, cost = select(failed, (point, here), (step.trial, tried.cost))
        origin, before, decrease = select(is_open, state[2:], (point, here, step.decrease))
        shortfall, solved = cost - (before - decrease), tried.solved | is_open & active
        hopeful = ~is_open | (shortfall < HOPEFUL * (here - (before - decrease)))
        waits = solved & hopeful & (state.corrections < MOST_CORRECTIONS) & jnp.isfinite(cost)
        waits &= (shortfall > (1 - DISAPPOINTING) * decrease) & (
            decrease > tried.tolerance * before
        )

        whole = step._replace(trial=trial, cost=before, decrease=decrease)
        tried = tried._replace(step=whole, cost=cost, solved=solved)
        judged = self.plain.judge(chain.advice, origin, state.plain, tried)
        # A damping far below the curvature along the step would take many rejections to matter.
        length = sum(jnp.sum((a - b) ** 2) for a, b in zip(trial, origin, strict=True))
        least = jnp.where(judged.state.rejections > 0, decrease / length, 0)
        least = jnp.where(solved & jnp.isfinite(least), least, 0)
        judged = judged._replace(
            state=judged.state._replace(damping=jnp.maximum(judged.state.damping, least))
        )
        same = state.plain._replace(damping=tried.damping)
        waiting = Progress(trial, same, cost, jnp.asarray(RUNNING))
        point, plain, cost, outcome = select(waits, waiting, judged)
        corrections = jnp.where(waits, state.corrections + 1, 0)
        return Progress(point, State(plain, corrections, origin, before, decrease), cost, outcome)
