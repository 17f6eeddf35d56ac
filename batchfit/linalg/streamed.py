"""The back end for blocks of tens to hundreds of states: assemble and factorise in one sweep.

At each group of nodes it differentiates the windows that start there, and eliminates the group:

    link = L[n-1]^-1 A[n-1, n],   L[n] L[n]' = A[n, n] - link' link

Only L and the links are stored, two blocks for each group.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax.linalg import cholesky
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array

from batchfit.linalg.native import NativeBackend
from batchfit.linalg.normal import ungrouped
from batchfit.linalg.shares import group_size, share_of_group
from batchfit.linalg.tabulate import tabulated
from batchfit.linalg.term import FIXED, FREE, Point, Sides, Step, Term, held_by
from batchfit.linalg.xla import Evaluating


class _Front(NamedTuple):
    """What the groups so far leave for the next."""

    diagonal: Array
    columns: Array
    link: Array  # not yet cut loose from the next group's held unknowns
    reduced: Array  # L^-1 of the last group's columns


@dataclass(frozen=True)
class StreamedBackend(Evaluating):
    width: int
    kernel: NativeBackend | None = None  # for one member at a time, on a CPU
    name: str = "blocked"

    def linearised(self, terms: Sequence[Term], point: Point) -> Sequence[Term]:
        """Terms that have the same normal equations at `point`, and give them sooner."""
        if self.kernel is None or group_size(terms) > 1:
            return terms
        return [tabulated(term, point, self.kernel) for term in terms]

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        group, terms = group_size(terms), self.linearised(terms, point)
        groups, size = -(-len(point.x) // group), group * point.x.shape[1]
        padding, eye = groups * size - point.x.size, jnp.eye(size, dtype=bool)
        side = None
        if sides.x is not None or padding:
            side = jnp.broadcast_to(FREE if sides.x is None else sides.x, point.x.shape).ravel()
            side = jnp.pad(side, (0, padding), constant_values=FIXED).reshape(groups, size)

        def eliminate(front: _Front, row: tuple) -> tuple[_Front, tuple]:
            index, side = row
            share = share_of_group(terms, point, group, index)
            diagonal, columns = front.diagonal + share.own, front.columns + share.own_columns
            curvature, link, above = jnp.diagonal(diagonal).max(), front.link, share.below.T
            diagonal += jnp.where(eye, damping, 0)
            if side is not None:
                held = (side == FIXED) | (side * columns[:, 0] < 0)
                diagonal = jnp.where(held[:, None] | held, eye, diagonal)
                columns, above = (jnp.where(held[:, None], 0, a) for a in (columns, above))
                link = jnp.where(held, 0, link)
            root = cholesky(diagonal - link.T @ link, symmetrize_input=False)
            rhs = jnp.concatenate([above, columns - link.T @ front.reduced], axis=1)
            onward, reduced = jnp.split(solve_triangular(root, rhs, lower=True), [size], axis=1)
            totals = share.cost, share.corner, curvature
            following = _Front(share.following, share.following_columns, onward, reduced)
            return following, (root, link, reduced, columns[:, 0], totals)

        square, tall = jnp.zeros((size, size)), jnp.zeros((size, 1 + len(point.theta)))
        rows = jax.lax.scan(
            eliminate, _Front(square, tall, square, tall), (jnp.arange(groups), side)
        )
        roots, links, reduced, slope, (costs, corners, curvatures) = rows[1]
        corner = corners.sum(axis=0)
        theta, theta_slope = _solve_border(corner, reduced, damping, sides)

        def substitute(later: Array, row: tuple) -> tuple[Array, Array]:
            root, link, rhs = row
            solved = solve_triangular(root, rhs - later, lower=True, trans=1)
            return link @ solved, solved

        rhs = -reduced[..., 0] - reduced[..., 1:] @ theta
        x = jax.lax.scan(substitute, jnp.zeros(size), (roots, links, rhs), reverse=True)[1]
        decrease = jnp.sum(x * (damping * x - slope)) + theta @ (damping * theta - theta_slope)
        curvature = jnp.concatenate([curvatures, jnp.diagonal(corner)[1:]]).max()
        trial = Point(point.x + ungrouped(x, point.x), point.theta + theta)
        return Step(trial, costs.sum(), decrease, curvature)


def _solve_border(
    corner: Array, reduced: Array, damping: Array, sides: Sides
) -> tuple[Array, Array]:
    """Theta's step, from its Schur complement, and its gradient."""
    slope = corner[1:, 0]
    if not len(slope):
        return slope, slope
    held = held_by(Sides(None, sides.theta), Point(slope, slope)).theta
    schur, eye = corner - jnp.einsum("nia,nib->ab", reduced, reduced), jnp.eye(len(slope))
    matrix = jnp.where(held[:, None] | held, eye, schur[1:, 1:] + damping * eye)
    step = cho_solve((jnp.linalg.cholesky(matrix), True), jnp.where(held, 0, -schur[1:, 0]))
    return step, slope
