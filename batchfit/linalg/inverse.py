"""The entries of (J'J)^-1 that lie within the band and the border, in time linear in the nodes.

With W = A^-1 B and S = C - B'W, the inverse is [[A^-1 + W S^-1 W', -W S^-1], [., S^-1]].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.linalg.blocked import factorise
from batchfit.linalg.normal import Normal


class SelectedInverse(NamedTuple):
    """Laid out like `Normal`."""

    diagonal: Float[Array, "groups size size"]
    below: Float[Array, "groups size size"]
    border: Float[Array, "groups size border"]
    corner: Float[Array, "border border"]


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
