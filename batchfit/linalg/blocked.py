"""Block Cholesky factorisation of a block-tridiagonal matrix, one block after another.

A = L L', with L[n, n] = root[n] and L[n + 1, n] = link[n]. Each step is a LAPACK or cuSOLVER call,
which suits large blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax.linalg import cholesky
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

Blocks = Float[Array, "n size size"]
Columns = Float[Array, "n size columns"]


class Factors(NamedTuple):
    root: Blocks
    link: Blocks

    def solve(self, rhs: Columns) -> Columns:
        def forward(known: Array, block: tuple) -> tuple[Array, Array]:
            root, link, rhs = block
            solved = solve_triangular(root, rhs - known, lower=True)
            return link @ solved, solved

        def backward(later: Array, block: tuple) -> tuple[Array, Array]:
            root, link, rhs = block
            solved = solve_triangular(root, rhs - link.T @ later, lower=True, trans=1)
            return solved, solved

        zero = jnp.zeros_like(rhs[0])
        halfway = jax.lax.scan(forward, zero, (*self, rhs))[1]
        return jax.lax.scan(backward, zero, (*self, halfway), reverse=True)[1]

    def selected_inverse(self) -> tuple[Blocks, Blocks]:
        """The blocks [n, n] and [n + 1, n] of the inverse, by Takahashi's recursion."""

        def backward(later: Array, block: tuple) -> tuple[Array, tuple[Array, Array]]:
            root, link = block
            inverse = solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
            gain = link @ inverse
            below = -later @ gain
            diagonal = inverse.T @ inverse - gain.T @ below
            return diagonal, (diagonal, below)

        return jax.lax.scan(backward, jnp.zeros_like(self.root[0]), tuple(self), reverse=True)[1]


def factorise(diagonal: Blocks, below: Blocks) -> Factors:
    def eliminate(update: Array, block: tuple) -> tuple[Array, Factors]:
        root = cholesky(block[0] - update, symmetrize_input=False)
        link = solve_triangular(root, block[1].T, lower=True).T
        return link @ link.T, Factors(root, link)

    return jax.lax.scan(eliminate, jnp.zeros_like(diagonal[0]), (diagonal, below))[1]


def solve_blocked(diagonal: Blocks, below: Blocks, rhs: Columns) -> Columns:
    return factorise(diagonal, below).solve(rhs)
