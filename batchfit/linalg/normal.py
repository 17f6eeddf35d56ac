"""The normal equations in XLA, as a block-tridiagonal matrix with a border.

    | A  B |   A[n, n] = diagonal[n], A[n + 1, n] = below[n],
    | B' C |   B[n] = border[n],      C = corner.

A wider band is made tridiagonal by grouping neighbouring nodes into one block.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from batchfit.linalg.term import Point, Term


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
        diagonal = diagonal + damping * jnp.eye(diagonal.shape[-1])
        corner = corner + damping * jnp.eye(len(corner))
        if held is None:
            return Normal(diagonal, below, border, corner)
        x = self.grouped(held.x)
        return Normal(
            jnp.where(_either(x, x), jnp.eye(x.shape[1]), diagonal),
            jnp.where(_either(jnp.roll(x, -1, axis=0), x), 0, below),
            jnp.where(_either(x, held.theta), 0, border),
            jnp.where(_either(held.theta, held.theta), jnp.eye(len(corner)), corner),
        )


def ungrouped(values: Float[Array, "groups size"], like: Array) -> Float[Array, "nodes block"]:
    return values.ravel()[: like.size].reshape(like.shape)


def _either(rows: Bool[Array, "... m"], columns: Bool[Array, "... n"]) -> Bool[Array, "... m n"]:
    return rows[..., :, None] | columns[..., None, :]


def assemble(terms: Sequence[Term], point: Point) -> tuple[Normal, Point, Float[Array, ""]]:
    """J'J, J'r and the cost."""
    nodes, block = point.x.shape
    width = len(point.theta)
    group = max(1, max(term.span for term in terms) - 1)
    groups, size = -(-nodes // group), group * block
    pair = jnp.zeros((groups, 2 * size + width, 2 * size + width))
    gradient = jnp.zeros((groups, 2 * size + width))
    cost = jnp.zeros(())
    for term in terms:
        costs, residual, jacobian = term.over_windows(term.linearise, point)
        residual, jacobian = _by_group(term, residual, jacobian, groups, group, block)
        pair += jnp.einsum("gri,grj->gij", jacobian, jacobian)
        gradient += jnp.sum(jacobian * residual[..., None], axis=1)
        cost += jnp.sum(costs)

    def joined(own: Array, following: Array) -> Array:
        return own + jnp.concatenate([jnp.zeros_like(own[:1]), following[:-1]])

    own, following, theta = slice(size), slice(size, 2 * size), slice(2 * size, None)
    padding = (jnp.arange(groups * size) >= nodes * block).reshape(groups, size)
    normal = Normal(
        joined(pair[:, own, own], pair[:, following, following])
        + padding[..., None] * jnp.eye(size),
        pair[:, following, own],
        joined(pair[:, own, theta], pair[:, following, theta]),
        pair[:, theta, theta].sum(axis=0),
    )
    slope = ungrouped(joined(gradient[:, own], gradient[:, following]), point.x)
    return normal, Point(slope, gradient[:, theta].sum(axis=0)), cost


def _by_group(
    term: Term, residual: Array, jacobian: Array, groups: int, group: int, block: int
) -> tuple[Array, Array]:
    """The rows of the windows that start in each group, over its columns and the next group's."""
    before, after = term.first, groups * group - term.first - term.count
    residual = jnp.pad(residual, ((before, after), (0, 0))).reshape(groups, -1)
    jacobian = jnp.pad(jacobian, ((before, after), (0, 0), (0, 0)))
    jacobian = jacobian.reshape(groups, group, *jacobian.shape[1:])
    reach, columns = term.span * block, 2 * group * block
    band = jnp.pad(jacobian[..., :reach], ((0, 0), (0, 0), (0, 0), (0, columns - reach)))
    if group > 1:
        shift = jax.vmap(lambda rows, by: jnp.roll(rows, by, axis=-1), in_axes=(1, 0), out_axes=1)
        band = shift(band, block * jnp.arange(group))
    jacobian = jnp.concatenate([band, jacobian[..., reach:]], axis=-1)
    return residual, jacobian.reshape(groups, -1, jacobian.shape[-1])
