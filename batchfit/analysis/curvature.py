"""The observed information of a likelihood: the true curvature of its cost along the exact model.

J'J is only the expected one. With few measurements the two differ, because the predictions bend and
the noise's parameters mix with the model's. The gaps' Jacobian gives each node as a function of the
first states and theta. Along those directions, differences of the Lagrangian's gradient give the
second derivatives, from the program that gave the first.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from batchfit.linalg.square_root import Covariance, Windows
from batchfit.linalg.term import Point

if TYPE_CHECKING:
    from scipy.sparse import csr_array

STEP = 1e-3  # standard errors
MOST_DIRECTIONS, MOST_ENTRIES = 100, 2e7
MOST_WORK = 2e8  # entries of all the Jacobians that the differences take
TRUSTED = 30.0  # the observed information over the expected, or the reverse
ASYMMETRY = 0.02  # beyond it, a kink lies within the step


class Linear(NamedTuple):
    """The first term's last rows are the gaps."""

    terms: Sequence[Windows]
    residuals: Sequence[np.ndarray]


def observed(
    linearise: Callable[[Point], Linear],
    here: Linear,
    point: Point,
    readings: Windows,
    held: np.ndarray,
    expected: Covariance,
    sets: np.ndarray,
) -> Covariance:
    """Or `expected`, where the curvature cannot be had or is not that of a clear minimum."""
    from scipy.sparse.linalg import splu

    size, block = point.x.size, point.x.shape[1]
    costs, gaps, residuals = _split(here, point)
    linked = np.flatnonzero(abs(gaps).sum(axis=1) > 0)
    gaps, following = gaps[linked], linked + block
    used = (abs(costs).sum(axis=0) + abs(gaps).sum(axis=0) > 0) & np.append(
        np.ones(size, bool), ~held
    )
    free = np.setdiff1d(np.flatnonzero(used), following)
    if not 0 < len(free) <= MOST_DIRECTIONS or len(free) * size > MOST_ENTRIES:
        return expected
    if len(free) * readings.jacobian.size > MOST_WORK:
        return expected
    directions = np.zeros((costs.shape[1], len(free)))
    directions[free, np.arange(len(free))] = 1
    multipliers = np.zeros(len(linked))
    try:
        if len(linked):
            factor = splu(gaps[:, following].tocsc())
            directions[following] = -factor.solve(gaps[:, free].toarray())
            multipliers = -factor.solve((costs.T @ residuals)[following], "T")
        slopes = costs @ directions
        norms = np.linalg.norm(slopes, axis=0)
        _, sizes, turn = np.linalg.svd(slopes / np.where(norms > 0, norms, 1), full_matrices=False)
    except (RuntimeError, np.linalg.LinAlgError):
        return expected
    if len(sizes) < len(free) or not sizes[-1] > 1e-6:
        return expected
    directions = directions / norms @ (turn.T / sizes)

    def gradient(change: np.ndarray) -> np.ndarray:
        moved = Point(point.x + change[:size].reshape(-1, block), point.theta + change[size:])
        costs, gaps, residuals = _split(linearise(moved), point)
        return directions.T @ (costs.T @ residuals + gaps[linked].T @ multipliers)

    matrix = np.array([gradient(STEP * d) - gradient(-STEP * d) for d in directions.T]) / (2 * STEP)
    if not np.abs(matrix - matrix.T).max() < ASYMMETRY:
        return expected
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    if not 1 / TRUSTED < values[0] <= values[-1] < TRUSTED:
        return expected
    root = directions @ (vectors / np.sqrt(values))
    read, own = _sparse(readings, point) @ root, root[size:]
    variances = np.sum(read**2, axis=1).reshape(expected.variances.shape)
    joint = read[sets] @ read[sets].mT, read[sets] @ own.T
    return Covariance(own @ own.T, expected.from_ridge, variances, own, joint)


def _split(linear: Linear, point: Point) -> tuple["csr_array", "csr_array", np.ndarray]:
    """The Jacobians of the costs and of the gaps, and the costs' residuals."""
    from scipy.sparse import vstack

    (first, *others), block = linear.terms, point.x.shape[1]
    parts = [first._replace(jacobian=first.jacobian[:, :-block]), *others]
    residuals = [linear.residuals[0][:, :-block], *linear.residuals[1:]]
    gaps = _sparse(first._replace(jacobian=first.jacobian[:, -block:]), point)
    costs = vstack([_sparse(part, point) for part in parts], format="csr")
    return costs, gaps, np.concatenate([np.ravel(own) for own in residuals])


def _sparse(term: Windows, point: Point) -> "csr_array":
    from scipy.sparse import csr_array

    count, rows, width = term.jacobian.shape
    size, block = point.x.size, point.x.shape[1]
    own = np.arange(width)
    nodes = own + block * (term.first + np.arange(count))[:, None]
    columns = np.where(own < term.span * block, nodes, own - term.span * block + size)
    columns, starts = np.repeat(columns, rows, axis=0).ravel(), width * np.arange(count * rows + 1)
    shape = count * rows, size + len(point.theta)
    return csr_array((term.jacobian.ravel(), columns, starts), shape=shape)
