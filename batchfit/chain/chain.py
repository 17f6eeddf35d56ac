"""A chain: a sum of terms over nodes and a few global unknowns, within bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.hints import Number, Tree, Values
from batchfit.linalg.backend import Backend, Shape
from batchfit.linalg.term import AT_LOWER, AT_UPPER, DOUBLE, FIXED, FREE, Point, Sides, Step, Term


class Interval(NamedTuple):
    """Bounds that broadcast against the unknowns. Equal bounds fix an unknown."""

    lower: Any
    upper: Any

    def side(self, value: Array) -> Array:
        low, high = value <= self.lower, value >= self.upper
        side = jnp.where(low, AT_LOWER, jnp.where(high, AT_UPPER, FREE))
        return jnp.where(self.lower >= self.upper, FIXED, side)  # however the value was rounded


class Advice(NamedTuple):
    """How an objective would like this stage to be solved."""

    tolerance: Number = 1e-4  # on the relative decrease of the cost
    negligible: Number = 0.0  # a cost that is as good as zero
    precise: bool | Values = False  # confirm convergence with less damping; factorise in float64
    restart: bool = True  # each stage forgets the damping of the one before
    damping: Number = 1e-3  # the first, over the largest diagonal entry
    stiffness: Number = 1.0  # a guess at that entry, which is right at least in how it varies
    absolute: bool = False  # the first damping is as it stands, so no step need measure that entry
    passing: bool | Values = False  # it only leads on, so a first step as foreseen ends it
    double: bool = False  # float32 would fail so many members that it saves nothing
    trusted: Number = 0.0  # a damping that is so light that a small step needs no confirming
    narrow: bool | Values = False  # it is precise, but may simulate in float32 until its last step
    # The cost is about the squared distance from its minimum, in the unknowns as they stand. A gain
    # below `negligible` then ends the stage, and a short run of steps shows it.
    whitened: bool = False


@dataclass(frozen=True)
class Chain:
    terms: Sequence[Term]
    x_bounds: Interval | None = None
    theta_bounds: Interval | None = None
    advice: Advice = field(default_factory=Advice)
    still: Point | None = None  # flags that broadcast against the unknowns, for those that stay
    # Of a back end, a point, a trial that failed and a mode: a trial that may do better.
    mend: Callable[[Backend, Point, Point, Array], Point] | None = None

    def shape(self, point: Point) -> Shape:
        nodes, block = point.x.shape
        return Shape(nodes, block, point.theta.shape[0], max(term.span for term in self.terms))

    def term(self, name: str) -> Term:
        return next(term for term in self.terms if term.name == name)

    def clip(self, point: Point) -> Point:
        parts = zip((self.x_bounds, self.theta_bounds), point, strict=True)
        return Point(*(v if bounds is None else jnp.clip(v, *bounds) for bounds, v in parts))

    def sides(self, point: Point) -> Sides:
        parts = zip((self.x_bounds, self.theta_bounds), point, strict=True)
        sides = Sides(*(None if bounds is None else bounds.side(v) for bounds, v in parts))
        if self.still is None:
            return sides
        each = zip(self.still, sides, point, strict=True)
        return Sides(
            *(
                jnp.where(flag, FIXED, jnp.zeros_like(v) if own is None else own)
                for flag, own, v in each
            )
        )

    def excerpt(self, start: Array, length: int, nodes: int) -> "Chain":
        """The chain of `length` of its `nodes`, from a traced position on, with loose ends."""
        bounds = self.x_bounds and Interval(
            *(
                jax.lax.dynamic_slice_in_dim(b, start, length) if jnp.ndim(b) == 2 else b
                for b in self.x_bounds
            )
        )
        terms = [_excerpt(term, start, length, nodes) for term in self.terms]
        return replace(self, terms=terms, x_bounds=bounds)

    def cost(self, point: Point) -> Float[Array, ""]:
        """In plain JAX, so that it can be differentiated."""
        return sum((t.over_windows(t.cost, point).sum() for t in self.terms), jnp.zeros(()))

    def step(self, backend: Backend, point: Point, damping: Array, mode: Array) -> Step:
        return backend.step(self.terms, point, damping, self.sides(point), mode)

    def cost_by(self, backend: Backend, point: Point, mode: Array) -> Float[Array, ""]:
        return backend.cost(self.terms, point, mode)

    def gradient_by(self, backend: Backend, point: Point, mode: Array) -> tuple[Array, Point]:
        """The cost and its gradient."""
        return backend.gradient(self.terms, point, mode)

    def node_costs(
        self, backend: Backend, point: Point, mode: int | Array = DOUBLE
    ) -> Float[Array, " nodes"]:
        """The cost, with each window's share laid at its middle node."""
        total = jnp.zeros(len(point.x))
        for term in self.terms:
            start = term.first + (term.span - 1) // 2
            costs = backend.map(term, term.cost, point, jnp.asarray(mode))
            total += jnp.pad(costs, (start, len(total) - start - term.count))
        return total


def overlay(given: Tree, guess: Tree) -> Tree:
    """The guess fills in where what is given is NaN."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), given, guess)


def _excerpt(term: Term, start: Array, length: int, nodes: int) -> Term:
    count = length - term.span + 1
    if term.stand_ins:
        others = [_excerpt(other, start, length, nodes) for other in term.stand_ins]
        term = replace(term, stand_ins=others)
    if term.count == nodes - term.span + 1:
        local = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, count), term.local)
        return replace(term, count=count, local=local)

    def residual(window: Array, theta: Array, local: tuple) -> Array:
        return jnp.where(local[1], term.residual(window, theta, local[0]), 0)

    index = start - term.first + jnp.arange(count)
    rows = jax.tree.map(lambda a: jnp.take(a, index, axis=0, mode="clip"), term.local)
    exists = (index >= 0) & (index < term.count)
    return replace(term, residual=residual, count=count, first=0, local=(rows, exists))
