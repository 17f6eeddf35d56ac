"""The posterior of an exact model's parameters, in coordinates u that have no bounds.

An unknown without a prior has a flat one: in its logarithm, if it has `log`. Without an sd, that of
the noise is integrated out under a prior that is flat in its logarithm.
"""

from dataclasses import dataclass
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.linalg.backend import Backend, Shape
from batchfit.linalg.term import DOUBLE, IDLE, Point
from batchfit.links.single_shooting.links import SingleShooting
from batchfit.objectives.closing import plain_weights
from batchfit.problem.case import Case
from batchfit.problem.parameters import seed_key
from batchfit.problem.parts import Outputs, StageWeights
from batchfit.problem.problem import Problem
from batchfit.solvers.member import Member
from batchfit.solvers.status import RUNNING

COARSER = 100.0  # than a fit's last steps, which makes the integrator's tolerance 1e-6
SLACK = 1e-6  # of a state's size, by which it may pass a bound


def bounded(lower: Any, upper: Any, u: Any, xp: Any = np) -> tuple[Any, Any]:
    """Theta, and the log of its slope by u."""
    below, above = xp.isfinite(lower), xp.isfinite(upper)
    low, high = xp.where(below, lower, 0), xp.where(above, upper, 0)
    gap, rising = xp.exp(xp.where(below | above, xp.minimum(u, 700), 0)), -xp.logaddexp(0, -u)
    between = low + (high - low) * xp.exp(rising)
    theta = xp.where(below, xp.where(above, between, low + gap), xp.where(above, high - gap, u))
    both = xp.log(xp.where(below & above, high - low, 1)) + 2 * rising - u
    return theta, xp.where(below & above, both, xp.where(below | above, u, 0))


@np.errstate(all="ignore")
def unbounded(lower: np.ndarray, upper: np.ndarray, theta: np.ndarray) -> np.ndarray:
    below, above, low, high = lower > -np.inf, upper < np.inf, theta - lower, upper - theta
    return np.select([below & above, below, above], np.log([low / high, low, high]), theta)


@dataclass(frozen=True)
class Target(Chain):
    posterior: Any = None
    case: Any = None
    key: Any = None

    def shape(self, point: Point) -> Shape:
        return self.posterior.links.shape

    def cost_by(self, backend: Backend, point: Point, mode: Array) -> Array:
        return self.posterior.cost(backend, self.case, point, mode)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A `Continuation` of one stage, for a problem of single shooting."""

    problem: Problem

    @property
    def links(self) -> SingleShooting:
        return cast(SingleShooting, self.problem.links)

    @property
    def knows_noise(self) -> bool:
        return self.problem.layout.has_likelihood or bool(self.problem.layout.has_sd[0])

    @property
    def weights(self) -> StageWeights:
        return plain_weights(self.problem.likelihood, 1.0, 0.0, None)._replace(finer=COARSER)

    def first_stage(self, case: Case) -> Array:
        return jnp.zeros(())

    def chain(self, case: Case, stage: Array) -> Target:
        key = seed_key(case["seed"], case["number"])
        return Target([], posterior=self, case=case, key=key)

    def next_stage(
        self, backend: Backend, case: Case, stage: Array, point: Point, outcome: Array, mode: Array
    ) -> tuple[Array, Array]:
        return stage, outcome

    def cost(self, backend: Backend, case: Case, point: Point, mode: Array) -> Array:
        """Minus twice the log of the density, but for a constant; infinite where a run fails."""
        links, space, weights = self.links, self.problem.layout.space, self.weights
        theta, slopes = bounded(*case["bounds"], point.theta, jnp)
        nodes = links.simulated(backend, case, weights, theta, mode)
        term, at = links.misfits_at(case, self.problem.likelihood, weights, theta, nodes)
        cost = backend.cost([term], at, mode)
        if not self.knows_noise:
            cost = jnp.sum(case["y"] == case["y"]) * jnp.log(cost)
        cost += Chain(links.theta_terms(case, weights)).cost(point._replace(theta=theta))
        by_value = [k for k, own in space.densities.items() if space.log[k] and not own.bare]
        cost -= 2 * (slopes.sum() + theta[np.array(by_value, int)].sum())
        return jnp.where(jnp.isfinite(cost) & self._inside(case, nodes), cost, np.inf)

    def _inside(self, case: Case, nodes: Array) -> Array:
        """Whether the states keep their bounds, at each point that a step has led to."""
        layout, inside = self.problem.layout, jnp.ones((), bool)
        reached = jnp.roll(case["grid"].points.h, 1) > 0
        for state, (lower, upper) in layout.given.bounds.items():
            x = nodes[:, (k := layout.model.states.index(state))]
            slack = SLACK * jnp.max(jnp.where(reached, jnp.abs(nodes[:, k]), 0))
            inside &= ~jnp.any(reached & ((x < lower - slack) | (x > upper + slack)))
        return inside

    def score(self, backend: Backend, case: Case, member: Member) -> Outputs:
        """The draws that it kept, or for a member that took no step, its states and channels."""
        theta = bounded(*case["bounds"], member.point.theta, jnp)[0]
        mode = jnp.where((member.status == RUNNING) | (member.solver.steps > 1), IDLE, DOUBLE)
        nodes = self.links.simulated(backend, case, self.weights, theta, mode)
        row = {name: getattr(member.solver, name) for name in ("kept", "accepted", "proposed")}
        return row | {"read": self.links.read_at(backend, case, theta, nodes, mode)}
