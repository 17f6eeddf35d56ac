"""The chain of single shooting: its steps are in theta alone, and its own terms are the priors."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.chain.chain import Chain
from batchfit.linalg.backend import Backend, Shape
from batchfit.linalg.term import Point, Step
from batchfit.linalg.walks.dense import Dense, Pull, Room, dense_step

REACH = 1.5  # of a step: in a logarithm, or in times a value's size


@dataclass(frozen=True)
class SimulatedChain(Chain):
    links: Any = None
    parts: tuple = ()  # the case, the likelihood and the stage's weights

    def shape(self, point: Point) -> Shape:
        return self.links.shape

    def step(self, backend: Backend, point: Point, damping: Array, mode: Array) -> Step:
        side = self.sides(point).theta
        assert side is not None and self.theta_bounds is not None
        normal = self._normal(backend, point, mode)
        reach = REACH * jnp.where(self.links.layout.space.log, 1, jnp.maximum(abs(point.theta), 1))
        lower, upper = (end - point.theta for end in self.theta_bounds)
        return dense_step(backend, normal, point, damping, Room(side, lower, upper, reach), mode)

    def cost(self, point: Point) -> Array:
        raise NotImplementedError("A simulation's cost needs a back end. Use cost_by.")

    def cost_by(self, backend: Backend, point: Point, mode: Array) -> Array:
        term, nodes = self.links.misfits(backend, *self.parts, point.theta, mode)
        cost = backend.cost([term], nodes, mode) + super().cost(point)
        return cost * pull.factor if (pull := self._pull(point.theta)) else cost

    def gradient_by(self, backend: Backend, point: Point, mode: Array) -> tuple[Array, Point]:
        normal = self._normal(backend, point, mode)
        return normal.cost, Point(jnp.zeros_like(point.x), 2 * normal.slope)

    def _normal(self, backend: Backend, point: Point, mode: Array) -> Dense:
        normal = self.links.normal(backend, *self.parts, point, mode)
        return normal.pulled(pull) if (pull := self._pull(point.theta)) else normal

    def _pull(self, theta: Array) -> Pull | None:
        if (strength := self.parts[2].pull) is None or self.theta_bounds is None:
            return None
        wide = self.links.layout.space.wide
        lower, upper = (jnp.where(wide, end, 0) for end in self.theta_bounds)
        half = jnp.maximum((upper - lower) / 2, 1)
        return Pull(strength * wide / half**2, theta - (lower + upper) / 2)
