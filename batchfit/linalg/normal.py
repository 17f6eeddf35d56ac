"""The normal equations in XLA, as a block-tridiagonal matrix with a border.

    | A  B |   A[n, n] = diagonal[n], A[n + 1, n] = below[n],
    | B' C |   B[n] = border[n],      C = corner.

A wider band is made tridiagonal by grouping neighbouring nodes into one block.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from batchfit.linalg.shares import Share, group_size, share_of_group
from batchfit.linalg.term import Linearised, Point, Term

LARGEST_SMALL_BLOCK = 32  # beyond it, LAPACK on one block at a time beats working on all at once


class Normal(NamedTuple):
    """J'J. Unknowns beyond the last node, which pad the last group, have a unit diagonal."""

    diagonal: Float[Array, "groups size size"]
    below: Float[Array, "groups size size"]  # the last is zero
    border: Float[Array, "groups size border"]
    corner: Float[Array, "border border"]

    def grouped(self, x: Array) -> Float[Array, "groups size"]:
        """Values by node, padded with zeros and laid out by group."""
        groups, size = self.diagonal.shape[:2]
        return jnp.pad(x.ravel(), (0, groups * size - x.size)).reshape(groups, size)

    def curvature(self, like: Point) -> Point:
        """The diagonal of the matrix."""
        entries = jnp.diagonal(self.diagonal, axis1=1, axis2=2)
        return Point(ungrouped(entries, like.x), jnp.diagonal(self.corner))

    def damped(self, damping: Array | float, held: Point | None = None) -> "Normal":
        """With `damping` added to the diagonal, and held unknowns cut loose from the others."""
        diagonal, below, border, corner = self
        eye, unit = (jnp.eye(a.shape[-1], dtype=a.dtype) for a in (diagonal, corner))
        diagonal, corner = diagonal + damping * eye, corner + damping * unit
        if held is None:
            return Normal(diagonal, below, border, corner)
        x = self.grouped(held.x)
        return Normal(
            jnp.where(_either(x, x), eye, diagonal),
            jnp.where(_either(jnp.roll(x, -1, axis=0), x), 0, below),
            jnp.where(_either(x, held.theta), 0, border),
            jnp.where(_either(held.theta, held.theta), unit, corner),
        )


def ungrouped(values: Float[Array, "groups size"], like: Array) -> Float[Array, "nodes block"]:
    return values.ravel()[: like.size].reshape(like.shape)


def _either(rows: Bool[Array, "... m"], columns: Bool[Array, "... n"]) -> Bool[Array, "... m n"]:
    return rows[..., :, None] | columns[..., None, :]


def assemble(
    terms: Sequence[Term],
    point: Point,
    group: int | None = None,
    precision: DTypeLike = float,
    *,
    at_once: bool = False,
) -> tuple[Normal, Point, Float[Array, ""]]:
    """J'J, J'r and the cost. A block holds `group` nodes: by default, as few as the terms allow.

    With small blocks, the products are taken in `precision`. Large ones are made one after
    another, unless `at_once`.
    """
    group = group or group_size(terms)
    if point.x.shape[1] > LARGEST_SMALL_BLOCK:
        groups = jnp.arange(-(-len(point.x) // group))
        share = functools.partial(share_of_group, terms, point, group)
        shares = jax.vmap(share)(groups) if at_once else jax.lax.map(share, groups)
    else:
        parts = [term.over_windows(term.linearise, point) for term in terms]
        shares = _all_shares(terms, parts, point, group, precision)
    return *_summed(shares, point), shares.cost.sum()


def _joined(own: Array, following: Array) -> Array:
    return own + jnp.concatenate([jnp.zeros_like(own[:1]), following[:-1]])


def _summed(shares: Share, like: Point) -> tuple[Normal, Point]:
    groups, size = shares.own.shape[:2]
    padding = (jnp.arange(groups * size) >= like.x.size).reshape(groups, size, 1)
    diagonal = _joined(shares.own, shares.following) + (padding & jnp.eye(size, dtype=bool))
    columns, corner = _joined(shares.own_columns, shares.following_columns), shares.corner.sum(0)
    normal = Normal(diagonal, shares.below, columns[..., 1:], corner[1:, 1:])
    return normal, Point(ungrouped(columns[..., 0], like.x), corner[1:, 0])


def _all_shares(
    terms: Sequence[Term],
    parts: Sequence[Linearised],
    like: Point,
    group: int,
    precision: DTypeLike,
) -> Share:
    """Every group's at once, which suits small blocks."""
    nodes, block = like.x.shape
    size, pieces = group * block, []
    for term, part in zip(terms, parts, strict=True):
        rounded = Linearised(*(array.astype(precision) for array in part))
        pieces.append(_by_group(term, rounded, -(-nodes // group), group, block))
    rows, cost = jnp.concatenate(pieces, axis=1), jnp.stack([part.cost.sum() for part in parts])
    pair = jnp.einsum("gri,grj->gij", rows, rows)
    own, following, rest = slice(size), slice(size, 2 * size), slice(2 * size, None)
    places = [(own, own), (following, own), (following, following), (own, rest), (following, rest)]
    return Share(cost, *(pair[:, left, right] for left, right in [*places, (rest, rest)]))


def _by_group(term: Term, part: Linearised, groups: int, group: int, block: int) -> Array:
    """The rows of the windows that start in each group.

    Their columns are the group's, the next group's, the residual and the border.
    """
    band, border = jnp.split(part.jacobian, [term.span * block], axis=2)
    blank = jnp.zeros((*band.shape[:2], (2 * group - term.span) * block), band.dtype)
    rows = jnp.concatenate([band, blank, part.residual[..., None], border], axis=2)
    rows = jnp.pad(rows, ((term.first, groups * group - term.first - term.count), (0, 0), (0, 0)))
    if group > 1:
        band, rest = jnp.split(rows.reshape(groups, group, *rows.shape[1:]), [2 * group * block], 3)
        shift = jax.vmap(lambda rows, by: jnp.roll(rows, by, axis=-1), in_axes=(1, 0), out_axes=1)
        rows = jnp.concatenate([shift(band, block * jnp.arange(group)), rest], axis=3)
    return rows.reshape(groups, -1, rows.shape[-1])
