"""The back ends that XLA compiles whole, and which therefore run on any device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from batchfit.linalg.normal import Normal, assemble, ungrouped
from batchfit.linalg.term import Point, Sides, Step, Term, WindowFunction, held_by


class Evaluating:
    """What these back ends share: they evaluate all of a term's windows at once."""

    def map(
        self, term: Term, function: WindowFunction, point: Point, mode: Array
    ) -> Float[Array, "count ..."]:
        return term.over_windows(function, point)

    def cost(self, terms: Sequence[Term], point: Point, mode: Array) -> Float[Array, ""]:
        return sum((term.over_windows(term.cost, point).sum() for term in terms), jnp.zeros(()))


@dataclass(frozen=True)
class XLABackend(Evaluating):
    """For small blocks: assemble the whole matrix, then solve."""

    name: str
    width: int
    solve: Callable[[Array, Array, Array], Array]  # of a block-tridiagonal system

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        normal, gradient, cost = assemble(terms, point)
        curvature = jnp.concatenate(jax.tree.map(jnp.ravel, normal.curvature(point))).max()
        held = held_by(sides, gradient)
        gradient = jax.tree.map(lambda h, g: jnp.where(h, 0, g), held, gradient)
        step = self._bordered(normal.damped(damping, held), gradient)
        parts = jax.tree.map(lambda s, g: jnp.sum(s * (damping * s - g)), step, gradient)
        return Step(jax.tree.map(jnp.add, point, step), cost, parts.x + parts.theta, curvature)

    def _bordered(self, normal: Normal, gradient: Point) -> Point:
        """Eliminate the nodes, solve for theta, and substitute."""
        rhs = jnp.concatenate([-normal.grouped(gradient.x)[..., None], normal.border], axis=2)
        solved = self.solve(normal.diagonal, normal.below, rhs)
        theta = gradient.theta
        if len(theta):
            update = jnp.einsum("nia,nib->ab", normal.border, solved)
            root = jnp.linalg.cholesky(normal.corner - update[:, 1:])
            theta = cho_solve((root, True), -gradient.theta - update[:, 0])
        return Point(ungrouped(solved[..., 0] - solved[..., 1:] @ theta, gradient.x), theta)
