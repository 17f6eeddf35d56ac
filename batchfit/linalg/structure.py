"""What a term may tell the back ends for large states about its Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from batchfit.linalg.term import Linearised, Point, Term, WindowFunction

JITTER = 1e-12  # of each curvature, which lets a singular J'J be factorised
# Given the point and the damping, a cheap approximation to (J'J + damping)^-1 over the nodes.
Preconditioner = Callable[[Point, Array], Callable[[Array], Array]]


@dataclass(frozen=True)
class StructuredTerm(Term):
    """diagonal: the places in a window whose node moves row i through its entry i alone.

    preconditioner: of the whole chain, for the matrix-free back end.
    """

    diagonal: tuple[int, ...] = ()
    preconditioner: Preconditioner | None = None


@dataclass(frozen=True)
class SummedTerm(Term):
    """For a window with far more rows than unknowns. `sums` gives its cost, J'r and J'J."""

    sums: WindowFunction = field(kw_only=True)

    def linearise(self, window: Array, theta: Array, local: object) -> Linearised:
        """As few rows as give the same sums."""
        cost, gradient, normal = self.sums(window, theta, local)
        size = jnp.sqrt(jnp.diagonal(normal)) + 1e-150
        root = jnp.linalg.cholesky(normal / size / size[:, None] + JITTER * jnp.eye(len(size)))
        return Linearised(cost, solve_triangular(root, gradient / size, lower=True), root.T * size)


class TabulatedTerm(Term):
    """Its `local` holds what `linearise_by_node` gives at each window. It serves nothing else."""


def linearise_by_node(
    term: Term, window: Array, theta: Array, local: Any
) -> tuple[Float[Array, ""], Float[Array, "rows 1+border"], list[Array]]:
    """The cost; the residuals beside their Jacobian in theta; and their Jacobian in each node.

    A diagonal Jacobian is a vector, and takes one tangent where a full one takes a block of them.
    """
    if isinstance(term, TabulatedTerm):
        return local
    if not isinstance(term, StructuredTerm) or not term.diagonal:
        cost, residual, jacobian = term.linearise(window, theta, local)
        ends = [window.shape[1] * (k + 1) for k in range(term.span)]
        *blocks, border = jnp.split(jacobian, ends, 1)
        return cost, jnp.column_stack([residual, border]), blocks
    residual, tangent = jax.linearize(lambda x, p: term.residual(x, p, local), window, theta)
    cost, root = term.reweighting(residual)

    def along(place: int, node: Array) -> Array:
        moved = jnp.stack([node if k == place else jnp.zeros_like(node) for k in range(term.span)])
        return root * tangent(moved, jnp.zeros_like(theta))

    blocks = [
        along(place, jnp.ones_like(window[0]))
        if place in term.diagonal
        else jax.vmap(along, (None, 0))(place, jnp.eye(window.shape[1])).T
        for place in range(term.span)
    ]
    units = jnp.eye(len(theta))
    border = jax.vmap(lambda unit: root * tangent(jnp.zeros_like(window), unit))(units)
    return cost, jnp.column_stack([root * residual, border.T]), blocks
