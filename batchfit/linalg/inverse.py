"""The entries of (J'J)^-1 that lie within the band and the border, in time linear in the nodes.

With W = A^-1 B and S = C - B'W, the inverse is [[A^-1 + W S^-1 W', -W S^-1], [., S^-1]].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.linalg.blocked import factorise
from batchfit.linalg.normal import Normal
from batchfit.linalg.term import Term


class SelectedInverse(NamedTuple):
    """Laid out like `Normal`."""

    diagonal: Float[Array, "groups size size"]
    below: Float[Array, "groups size size"]
    border: Float[Array, "groups size border"]
    corner: Float[Array, "border border"]

    def windows(self, term: Term, block: int) -> Float[Array, "count columns columns"]:
        """The inverse over each window's unknowns, in the order of its Jacobian's columns."""
        size = self.diagonal.shape[1]
        reach = term.span * block

        def window(first: Array) -> Array:
            here, offset = jnp.divmod(first * block, size)
            there = jnp.minimum(here + 1, len(self.diagonal) - 1)
            below = self.below[here]
            pair = jnp.block([[self.diagonal[here], below.T], [below, self.diagonal[there]]])
            band = jax.lax.dynamic_slice(pair, (offset, offset), (reach, reach))
            border = jnp.concatenate([self.border[here], self.border[there]])
            border = jax.lax.dynamic_slice_in_dim(border, offset, reach)
            return jnp.block([[band, border], [border.T, self.corner]])

        return jax.vmap(window)(term.first + jnp.arange(term.count))


def selected_inverse(normal: Normal) -> SelectedInverse:
    factors = factorise(normal.diagonal, normal.below)
    diagonal, below = factors.selected_inverse()
    if not len(normal.corner):
        return SelectedInverse(diagonal, below, normal.border, normal.corner)
    response = factors.solve(normal.border)
    corner = jnp.linalg.inv(normal.corner - jnp.einsum("nia,nib->ab", normal.border, response))
    spread = response @ corner
    following = jnp.pad(spread[1:], ((0, 1), (0, 0), (0, 0)))
    return SelectedInverse(
        diagonal + spread @ response.mT, below + following @ response.mT, -spread, corner
    )
