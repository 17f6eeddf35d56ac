"""The share of the normal equations that comes from the windows that start in one group of nodes.

With P and Q those windows' Jacobians in the group and in the next, and C their residuals beside
their Jacobian in theta, it is P'P, Q'P, Q'Q, P'C, Q'C and C'C. Large blocks are made one group at
a time, so that a Jacobian lives in the cache and is never stored.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.hints import Tree
from batchfit.linalg.structure import linearise_by_node
from batchfit.linalg.term import Point, Term


class Share(NamedTuple):
    cost: Float[Array, ""]
    own: Float[Array, "size size"]
    below: Float[Array, "size size"]
    following: Float[Array, "size size"]
    own_columns: Float[Array, "size 1+border"]  # the gradient, then the border
    following_columns: Float[Array, "size 1+border"]
    corner: Float[Array, "1+border 1+border"]


def group_size(terms: Sequence[Term]) -> int:
    """How many nodes make a block of a tridiagonal matrix."""
    return max(1, max(term.span for term in terms) - 1)


def share_of_group(terms: Sequence[Term], point: Point, group: int, index: Array) -> Share:
    nodes, block = point.x.shape
    size, columns = group * block, 1 + len(point.theta)
    shares = []
    for term in terms:
        share = functools.partial(_share_of_term, term, point, group, index)
        if 2 * term.count < nodes:
            start = index * group - term.first
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(share))
            reached = (start + group > 0) & (start < term.count)
            shares.append(jax.lax.cond(reached, share, lambda zeros=zeros: zeros))
        else:
            shares.append(share())
    shapes = [(), *[(size, size)] * 3, *[(size, columns)] * 2, (columns, columns)]
    return Share(*map(_total, shapes, zip(*shares, strict=True)))


def _total(shape: tuple, parts: Sequence[Array | None]) -> Array:
    """A sum of arrays, of vectors that stand for diagonal matrices, and of None for zero."""
    full = [part for part in parts if part is not None and part.ndim == len(shape)]
    diagonals = [part for part in parts if part is not None and part.ndim < len(shape)]
    if diagonals:
        full.append(jnp.where(jnp.eye(shape[0], dtype=bool), sum(diagonals), 0))
    return sum(full[1:], full[0]) if full else jnp.zeros(shape)


def _share_of_term(term: Term, point: Point, group: int, index: Array) -> Share:
    block = point.x.shape[1]

    def window(number: Array) -> tuple[Array, tuple]:
        nearest = jnp.clip(number, 0, term.count - 1)
        nodes = jax.lax.dynamic_slice_in_dim(point.x, term.first + nearest, term.span)
        local = jax.tree.map(lambda rows: jnp.asarray(rows)[nearest], term.local)
        return number == nearest, (nodes, point.theta, local)

    def shifted(offset: Array) -> tuple[Array, Array, Array]:
        exists, arguments = window(index * group + offset - term.first)
        cost, residual, jacobian = term.linearise(*arguments)
        band, border = jnp.split(jacobian, [term.span * block], axis=1)
        wide = jnp.zeros((len(residual), 2 * group * block))
        band = jax.lax.dynamic_update_slice_in_dim(wide, band, offset * block, axis=1)
        return _kept(exists, (cost, jnp.column_stack([residual, border]), band))

    if group == 1:
        exists, arguments = window(index - term.first)
        cost, columns, blocks = _kept(exists, linearise_by_node(term, *arguments))
        own, following = [*blocks, None][:2]
    else:
        costs, columns, band = jax.vmap(shifted)(jnp.arange(group))
        cost, columns = costs.sum(), columns.reshape(-1, columns.shape[-1])
        own, following = jnp.split(band.reshape(len(columns), -1), 2, axis=1)
    pairs = [(own, own), (following, own), (following, following), (own, columns)]
    pairs += [(following, columns), (columns, columns)]
    return Share(cost, *(_product(*pair) for pair in pairs))


def _kept(exists: Array, tree: Tree) -> Tree:
    return jax.tree.map(lambda array: jnp.where(exists, array, 0), tree)


def _product(left: Any, right: Any) -> Any:
    """left' right, where a vector is a diagonal matrix."""
    if left is None:
        return None
    if left.ndim == 1:
        return left * right if right.ndim == 1 else left[:, None] * right
    return left.T * right if right.ndim == 1 else left.T @ right
