"""Block cyclic reduction: a block-tridiagonal solve in log2(nodes) batched steps, for GPUs.

Each level eliminates the odd blocks, all at once, and leaves a system of half the size in the
even ones. This is a Cholesky factorisation in nested-dissection order, so it is as stable.
"""

import jax.numpy as jnp
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array, Float


def solve_cyclic(
    diagonal: Float[Array, "n size size"],
    below: Float[Array, "n size size"],
    rhs: Float[Array, "n size columns"],
) -> Float[Array, "n size columns"]:
    count, size = diagonal.shape[:2]
    if count == 1:
        root = cholesky(diagonal, symmetrize_input=False)
        return _backward(root, _forward(root, rhs))
    if count % 2:
        diagonal = jnp.concatenate([diagonal, jnp.eye(size, dtype=diagonal.dtype)[None]])
        below, rhs = (jnp.pad(blocks, ((0, 1), (0, 0), (0, 0))) for blocks in (below, rhs))

    # Each odd block's couplings to the even blocks on its left and right, and its right-hand side.
    root = cholesky(diagonal[1::2], symmetrize_input=False)
    reduced = _forward(root, jnp.concatenate([below[::2], below[1::2].mT, rhs[1::2]], axis=2))
    left, right, own = slice(size), slice(size, 2 * size), slice(2 * size, None)
    update = reduced[:, :, : 2 * size].mT @ reduced
    from_before = jnp.pad(update[:-1, right], ((1, 0), (0, 0), (0, 0)))
    even = solve_cyclic(
        diagonal[::2] - update[:, left, left] - from_before[:, :, right],
        -update[:, right, left],
        rhs[::2] - update[:, left, own] - from_before[:, :, own],
    )
    neighbours = jnp.concatenate([even, jnp.pad(even[1:], ((0, 1), (0, 0), (0, 0)))], axis=1)
    odd = _backward(root, reduced[:, :, own] - reduced[:, :, : 2 * size] @ neighbours)
    return jnp.stack([even, odd], axis=1).reshape(rhs.shape)[:count]


def _forward(root: Array, rhs: Array) -> Array:
    return triangular_solve(root, rhs, left_side=True, lower=True)


def _backward(root: Array, rhs: Array) -> Array:
    return triangular_solve(root, rhs, left_side=True, lower=True, transpose_a=True)
