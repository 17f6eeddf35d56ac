"""Metropolis and Hastings' chains, whose proposals leave a mixture of t distributions unchanged.

A proposal is a fresh draw from the mixture, or else a Crank-Nicolson step within one of its
components. So both are accepted by the ratio of the target to the mixture. The first crosses
between modes, and the second works where the mixture fits badly. Neither needs a derivative.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Number, Values
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, IDLE, Point
from batchfit.solvers.member import Entries, Progress
from batchfit.solvers.status import CONVERGED, RUNNING

KEPT = 32  # draws of a member, which then hands its point on to the next run


def degrees(size: int) -> int:
    """Of freedom of the components. In many dimensions, heavier tails would waste proposals."""
    return max(5, size)


class Proposals(NamedTuple):
    log_weights: Values  # by component
    means: Values
    roots: Values  # of the scale matrices: lower triangles
    inverse_roots: Values
    fresh: Number = np.array(0.5)  # the share of proposals that are fresh draws
    reach: Number = np.array(0.5)  # of the others, where 1 forgets the point


class Walker(NamedTuple):
    cost: Array  # minus twice the log of the target
    steps: Array
    kept: Array
    accepted: Array  # of the steps and of the fresh draws
    proposed: Array


@dataclass(frozen=True)
class Metropolis:
    """Its chain has a random `key`. Each run brings its own settings."""

    components: int
    size: int

    def settings(
        self, proposals: Proposals | None = None, thinning: int = 1, steps: int = 0
    ) -> Entries:
        """A member takes so many `steps`, and keeps the point after every `thinning`."""
        roots = np.tile(np.eye(self.size), (self.components, 1, 1))
        proposals = proposals or Proposals(roots[:, 0, 0], roots[:, 0], roots, roots)
        counts = {"thinning": thinning, "steps": steps, "max_iterations": steps + 2}
        return {name: np.int64(own) for name, own in counts.items()} | {"proposals": proposals}

    def begin(self, point: Point) -> Walker:
        kept = jnp.zeros((KEPT, len(point.theta)))
        return Walker(jnp.float64(np.inf), jnp.int32(0), kept, jnp.zeros(2), jnp.zeros(2))

    def step(
        self,
        backend: Backend,
        chain: Any,
        point: Point,
        state: Walker,
        settings: Entries,
        active: Array,
    ) -> Progress:
        """The first only finds the cost where it stands."""
        proposals, moving = settings["proposals"], state.steps > 0
        key = jax.random.fold_in(chain.key, state.steps)
        trial, fresh, chance = _proposed(proposals, point.theta, key)
        trial = jnp.where(moving, trial, point.theta)
        cost = chain.cost_by(backend, point._replace(theta=trial), jnp.where(active, DOUBLE, IDLE))
        here, there = (jax.nn.logsumexp(_shares(proposals, u)[0]) for u in (point.theta, trial))
        accepted = active & (jnp.log(chance) < (state.cost - cost) / 2 + here - there)
        theta, cost = jnp.where(accepted, trial, point.theta), jnp.where(accepted, cost, state.cost)
        kept = state.kept.at[jnp.maximum(state.steps - 1, 0) // settings["thinning"]].set(theta)
        kind = moving & (np.arange(2) == fresh)
        counts = state.accepted + (kind & accepted), state.proposed + kind
        outcome = jnp.where(state.steps < settings["steps"], RUNNING, CONVERGED)
        walker = Walker(cost, state.steps + 1, kept, *counts)
        return Progress(point._replace(theta=theta), walker, cost, outcome)

    def restart(self, chain: object, state: Walker) -> Walker:
        return state


def _shares(proposals: Proposals, u: Array) -> tuple[Array, Array]:
    """By component: the log of its part of the density, and the squared distance from its mean."""
    size, inverse = len(u), proposals.inverse_roots
    far = jnp.sum(jnp.sum(inverse * (u - proposals.means)[:, None], axis=2) ** 2, axis=1)
    heights = proposals.log_weights + jnp.log(jnp.diagonal(inverse, axis1=1, axis2=2)).sum(axis=1)
    return heights - (degrees(size) + size) / 2 * jnp.log1p(far / degrees(size)), far


def _proposed(proposals: Proposals, u: Array, key: Array) -> tuple[Array, Array, Array]:
    """The proposal, whether it is fresh, and a uniform number that decides on it."""
    size, nu = len(u), degrees(len(u))
    uniform = jax.random.uniform(key, (4 + 2 * size + nu,), minval=1e-300, maxval=1 - 1e-16)
    (kind, which, length, chance), normal = uniform[:4], jax.scipy.special.ndtri(uniform[4:])
    fresh, (shares, far) = kind < proposals.fresh, _shares(proposals, u)
    odds = jax.nn.softmax(jnp.where(fresh, proposals.log_weights, shares))
    k = jnp.sum(jnp.cumsum(odds)[:-1] < which)
    # A t distribution is a normal one of random width, which a step draws given the point.
    z, more, squares = normal[:size], jnp.sum(normal[size:-nu] ** 2), jnp.sum(normal[-nu:] ** 2)
    width = jnp.sqrt(jnp.where(fresh, nu / squares, (nu + far[k]) / (squares + more)))
    reach = jnp.where(fresh, 1.0, jnp.minimum(proposals.reach * 9 ** (length - 0.5), 1))
    mean, root = jnp.asarray(proposals.means)[k], jnp.asarray(proposals.roots)[k]
    moved = jnp.sqrt(1 - reach**2) * (u - mean) + reach * width * jnp.sum(root * z, axis=1)
    return mean + moved, fresh, chance
