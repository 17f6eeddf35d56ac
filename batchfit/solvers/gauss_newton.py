"""Levenberg-Marquardt: solve (J'J + damping I) step = -J'r, and keep the step if the cost falls.

The damping starts at a fraction of the largest diagonal entry of J'J and follows Nielsen's rule.
An unknown on a bound is held there while the gradient pushes it outwards, and steps are clipped.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from batchfit.chain.chain import Advice, Chain
from batchfit.errors import check_choice, check_count, check_positive
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, IDLE, SINGLE, Point, Step
from batchfit.solvers.member import Progress, select
from batchfit.solvers.status import CONVERGED, NON_FINITE, RUNNING, STALLED

# As a fraction of the largest diagonal entry.
LEAST_DAMPING = {SINGLE: 1e-7, DOUBLE: 1e-22}
REJECTIONS_TO_STALL = 6  # by then the damping has grown two-millionfold
CONFIRMATIONS, TRUSTING = 3, 1e-3  # small steps that end a precise stage; each one's factor
HANDED_OVER = -1  # in place of their count: float32 has ended, and one small step will do
FORESEEN = 0.03  # of the tolerance: how near a gain must come to its promise to end a passing stage
FAILURES_TO_WIDEN = 3  # of a float32 factorisation, in a row
CRAWLS_TO_WIDEN = 30  # steps in a row that gain all they promise, at float32's least damping


class State(NamedTuple):
    damping: Float[Array, ""]  # zero at the start of a stage
    curvature: Float[Array, ""]  # the largest diagonal entry, over the stage's stiffness
    rejections: Int[Array, ""]  # in a row
    confirmations: Int[Array, ""]  # small steps in a row; in float32, crawling ones
    widened: Bool[Array, ""]  # float32 has failed in this stage


class Attempt(NamedTuple):
    step: Step  # with its trial inside the bounds
    cost: Float[Array, ""]  # of the trial
    damping: Float[Array, ""]
    tolerance: Float[Array, ""]
    solved: Bool[Array, ""]
    measuring: Bool[Array, ""]  # it only served to find the curvature
    double: Bool[Array, ""]
    passing: Bool[Array, ""]  # it ends its stage, if it goes as foreseen


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Damped Gauss-Newton on the banded normal equations.

    tolerance: a stage ends when a step lowers the cost by less than this fraction. By default the
        objective chooses: loose in early stages and in a basin study, tight at the end of a fit.
    max_iterations: of one member, over all its stages.
    precision: "mixed" searches in float32 where the objective allows it: the factorisation, or
        single shooting's simulation. A member falls back on float64 when float32 fails it.
        "double" never uses float32.
    """

    tolerance: float | None = None
    max_iterations: int = 1000
    precision: str = "mixed"

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
        check_count("max_iterations", self.max_iterations)
        check_choice("precision", self.precision, ["mixed", "double"])

    def settings(self) -> dict[str, np.generic]:
        return {
            "tolerance": np.float64(self.tolerance or 0),
            "max_iterations": np.int64(self.max_iterations),
            "double": np.bool_(self.precision == "double"),
        }

    def begin(self, point: Point) -> State:
        return State(jnp.zeros(()), jnp.ones(()), jnp.int32(0), jnp.int32(0), jnp.bool_(False))

    def restart(self, chain: Chain, state: State) -> State:
        damping = 0 if chain.advice.restart else state.damping / _growth(state.rejections)
        return State(*map(jnp.zeros_like, state))._replace(
            damping=jnp.asarray(damping, float), curvature=state.curvature
        )

    def step(
        self,
        backend: Backend,
        chain: Chain,
        point: Point,
        state: State,
        settings: Mapping[str, Array],
        active: Array,
    ) -> Progress:
        tried = self.attempt(backend, chain, point, state, settings, active)
        if chain.advice.narrow is False:
            return self.judge(chain.advice, point, state, tried)
        # Only the simulation is in float32, so the damping may fall as far as in float64.
        judged = self.judge(chain.advice, point, state, tried._replace(double=jnp.bool_(True)))
        return select(tried.double, judged, _unsettled(judged, state, tried))

    def attempt(
        self,
        backend: Backend,
        chain: Chain,
        point: Point,
        state: State,
        settings: Mapping[str, Array],
        active: Array,
    ) -> Attempt:
        advice, fresh = chain.advice, state.damping == 0
        double = settings["double"] | jnp.where(advice.narrow, False, advice.precise)
        double |= state.widened | advice.double
        mode = jnp.where(active, jnp.where(double, DOUBLE, SINGLE), IDLE)
        expected = state.curvature * advice.stiffness
        first = advice.damping if advice.absolute else advice.damping * expected
        damping, fresh = jnp.where(fresh, first, state.damping), fresh & (not advice.absolute)
        step = chain.step(backend, point, damping, mode)
        damping = damping if step.damping is None else jnp.fmax(step.damping, damping)
        # If the curvature is not as expected, a stage's first step only serves to measure it.
        measuring = fresh & ((step.curvature > 2 * expected) | (2 * step.curvature < expected))
        damping = jnp.where(fresh, advice.damping * step.curvature, damping)
        trial = chain.clip(step.trial)
        solved = active & ~measuring & jnp.isfinite(step.decrease)
        costing = DOUBLE if advice.narrow is False else mode  # as the step's own cost was found
        cost = chain.cost_by(backend, trial, jnp.where(solved, costing, IDLE))
        if chain.mend is not None:
            failed = solved & ~(cost < step.cost)
            again = jnp.where(failed, DOUBLE, IDLE)
            other = chain.clip(chain.mend(backend, point, trial, again))
            lower = chain.cost_by(backend, other, again)
            trial, cost = select(failed & (lower < step.cost), (other, lower), (trial, cost))
        tolerance = jnp.where(settings["tolerance"] > 0, settings["tolerance"], advice.tolerance)
        step = step._replace(trial=trial)
        passing = (state.damping == 0) & (settings["tolerance"] == 0) & advice.passing
        return Attempt(step, cost, damping, tolerance, solved, measuring, double, passing)

    def judge(self, advice: Advice, point: Point, state: State, tried: Attempt) -> Progress:
        step, cost, damping, tolerance, solved, measuring, double, passing = tried
        gain = step.cost - cost
        # The last step of a precise answer still gains digits when the cost can no longer show it.
        below_rounding = advice.precise & (step.decrease + jnp.abs(gain) < 1e-14 * step.cost)
        accepted = solved & ((gain > 0) | below_rounding)

        threshold = tolerance * (step.cost + advice.negligible)
        small = solved & (step.decrease <= threshold) & (~accepted | (gain <= threshold))
        # Heavy damping makes small steps too, so a precise answer must survive less of it, twice.
        so_far = jnp.where(state.confirmations == HANDED_OVER, CONFIRMATIONS, state.confirmations)
        so_far = jnp.where(damping <= advice.trusted, CONFIRMATIONS, so_far)
        confirmations = jnp.where(small, so_far + 1, 0)
        refuted = (state.confirmations > 0) & ~accepted
        foreseen = passing & accepted & (jnp.abs(gain - step.decrease) <= FORESEEN * threshold)
        settled = jnp.where(
            advice.precise, refuted | (confirmations >= CONFIRMATIONS), small | foreseen
        )

        rejections = jnp.where(accepted | measuring, 0, state.rejections + 1)
        hopeless = rejections > 2 * REJECTIONS_TO_STALL
        stalled = (small & (state.rejections >= REJECTIONS_TO_STALL)) | hopeless
        widen = ~double & (stalled | (~solved & (rejections >= FAILURES_TO_WIDEN)))
        broken = ~jnp.isfinite(step.cost + step.curvature) | (hopeless & ~solved)
        # Nested, because jnp.select is a reduction, and so a kernel of its own on a GPU.
        outcome = jnp.where(stalled, STALLED, jnp.where(settled, CONVERGED, RUNNING))
        outcome = jnp.where(broken, NON_FINITE, jnp.where(widen, RUNNING, outcome))

        wanted = 1 - (2 * gain / step.decrease - 1) ** 3
        shrink = jnp.maximum(1 / 3, wanted)
        factor = jnp.where(small, TRUSTING, jnp.where(accepted, shrink, 2.0**rejections))
        least = jnp.where(double, LEAST_DAMPING[DOUBLE], LEAST_DAMPING[SINGLE]) * step.curvature
        # Samples that are very close give a curvature beside which that floor is a heavy damping.
        crawling = ~double & accepted & (wanted < 1 / 3) & (damping < 1.1 * least)
        confirmations = jnp.where(crawling, state.confirmations + 1, confirmations)
        held_back = crawling & (confirmations >= CRAWLS_TO_WIDEN)
        damping = jnp.where(measuring, damping, jnp.maximum(damping * factor, least))
        state = State(
            jnp.where(widen, 0, jnp.maximum(damping, 1e-300)),
            step.curvature / advice.stiffness,
            jnp.where(widen | small, 0, rejections),
            jnp.where(widen | held_back, 0, confirmations),
            state.widened | widen | held_back,
        )
        cost = jnp.where(accepted, cost, step.cost)
        return Progress(select(accepted, step.trial, point), state, cost, outcome)


def _unsettled(judged: Progress, before: State, tried: Attempt) -> Progress:
    """The progress of a simulation in float32, which may not end a stage.

    Float64 takes the last step, with no less damping than was last trusted, and goes on if that
    step is not small. It also repeats any step that failed, as the cause may be float32's range.
    """
    after = judged.state
    failed = ~jnp.isfinite(tried.cost + tried.step.decrease) | (judged.outcome > CONVERGED)
    last = judged.outcome == CONVERGED
    damping = jnp.where(after.confirmations > 0, after.damping, tried.damping / TRUSTING)
    handed = after._replace(damping=damping, rejections=0, confirmations=HANDED_OVER)
    state = select(failed, before, select(last, handed, after))._replace(widened=failed | last)
    return judged._replace(state=state, outcome=jnp.asarray(RUNNING))


def _growth(rejections: Array) -> Array:
    """How much a run of rejections has raised the damping."""
    return 2.0 ** (rejections * (rejections + 1) / 2)
