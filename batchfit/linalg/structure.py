"""What a term may tell the back ends for large states about its Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.linalg.term import Point, Term

# Given the point and the damping, a cheap approximation to (J'J + damping)^-1 over the nodes.
Preconditioner = Callable[[Point, Array], Callable[[Array], Array]]


@dataclass(frozen=True)
class StructuredTerm(Term):
    """diagonal: the places in a window whose node moves row i through its entry i alone.

    preconditioner: of the whole chain, for the matrix-free back end.
    """

    diagonal: tuple[int, ...] = ()
    preconditioner: Preconditioner | None = None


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
