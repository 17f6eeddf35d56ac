"""Block cyclic reduction: a block-tridiagonal solve in log2(nodes) batched steps, for GPUs.

Each level eliminates the odd blocks, all at once, and leaves a system of half the size in the
even ones. This is a Cholesky factorisation in nested-dissection order, so it is as stable.
"""

import jax.numpy as jnp
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array

from batchfit.linalg.blocked import Blocks, Columns

LARGEST_DENSE = 128  # unknowns for which one factorisation is cheaper than more levels' launches


def solve_cyclic(diagonal: Blocks, below: Blocks, rhs: Columns) -> Columns:
    """The chain is padded once, so that every level has an even number of blocks."""
    count, size = diagonal.shape[:2]
    levels = 0
    while -(-count // 2**levels) > max(1, LARGEST_DENSE // size):
        levels += 1
    padding = (0, -count % 2**levels), (0, 0), (0, 0)
    diagonal, below, rhs = (jnp.pad(blocks, padding) for blocks in (diagonal, below, rhs))
    diagonal += (jnp.arange(len(diagonal)) >= count)[:, None, None] & jnp.eye(size, dtype=bool)
    return _reduced(diagonal, below, rhs, levels)[:count]


def _reduced(diagonal: Blocks, below: Blocks, rhs: Columns, levels: int) -> Columns:
    if not levels:
        return _dense(diagonal, below, rhs)
    size = diagonal.shape[1]
    # Each odd block's couplings to the even blocks on its left and right, and its right-hand side.
    root = cholesky(diagonal[1::2], symmetrize_input=False)
    rows = jnp.concatenate([below[::2].mT, below[1::2], rhs[1::2].mT], axis=1)
    rows = _forward(root, rows.mT).mT
    update = jnp.einsum("nik,njk->nij", rows, rows)
    left, right, own = slice(size), slice(size, 2 * size), slice(2 * size, None)

    def from_both_sides(columns: slice, same_on_the_right: slice) -> Array:
        before = jnp.pad(update[:-1, right, same_on_the_right], ((1, 0), (0, 0), (0, 0)))
        return update[:, left, columns] + before

    even = _reduced(
        diagonal[::2] - from_both_sides(left, right),
        -update[:, right, left],
        rhs[::2] - from_both_sides(own, own),
        levels - 1,
    )
    neighbours = jnp.concatenate([even, jnp.pad(even[1:], ((0, 1), (0, 0), (0, 0)))], axis=1)
    unit = jnp.eye(rhs.shape[2], dtype=rhs.dtype)
    weights = jnp.concatenate([-neighbours, jnp.tile(unit, (len(even), 1, 1))], axis=1)
    odd = _backward(root, jnp.einsum("nic,nik->nck", weights, rows).mT)
    return jnp.stack([even, odd], axis=1).reshape(rhs.shape)


def _dense(diagonal: Blocks, below: Blocks, rhs: Columns) -> Columns:
    count, size = diagonal.shape[:2]
    on, under = (
        jnp.where(jnp.eye(count, k=-k, dtype=bool)[:, None, :, None], blocks.swapaxes(0, 1), 0)
        for k, blocks in enumerate([diagonal, below])
    )
    root = cholesky((on + under).reshape(count * size, -1), symmetrize_input=False)
    return _backward(root, _forward(root, rhs.reshape(count * size, -1))).reshape(rhs.shape)


def _forward(root: Array, rhs: Array) -> Array:
    return triangular_solve(root, rhs, left_side=True, lower=True)


def _backward(root: Array, rhs: Array) -> Array:
    return triangular_solve(root, rhs, left_side=True, lower=True, transpose_a=True)
