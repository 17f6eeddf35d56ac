"""The null space of a scaled sensitivity matrix, and what it says.

The singular values below NULL count as zero. The decision is clear if those above are CLEAR_GAP
times larger than those below. An unknown is determined if it takes no part in the null space V.
Fixing a set of unknowns (pivots) removes the null space if their rows of V form a regular matrix
V1. In the basis V inverse(V1), each direction moves one pivot and no other: what moves with it is
a group of quantities that trade off.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

NULL = 1e-10
CLEAR_GAP = 1e4
NOISE = 1e-12  # what a zero may look like after integration and rounding
MOST_SETS = 100
MOST_TRIALS = 5000


class NullSpace(NamedTuple):
    singular_values: np.ndarray
    basis: np.ndarray  # unknowns x nullity, orthonormal
    gap: float
    tolerance: float  # a smaller component of a unit null vector is zero

    @property
    def nullity(self) -> int:
        return self.basis.shape[1]

    @property
    def certain(self) -> bool:
        return bool(self.gap >= CLEAR_GAP)

    @property
    def involved(self) -> np.ndarray:
        return np.linalg.norm(self.basis, axis=1) > self.tolerance


def triangle(matrices: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation, which has the same singular values and null space."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def null_space(matrix: np.ndarray) -> NullSpace:
    """Of a square matrix whose columns would have length one or so if their effects were seen."""
    _, values, vectors = np.linalg.svd(matrix)
    values = values / max(values[0], 1.0)
    rank = int((values > NULL).sum())
    above = values[rank - 1] if rank else 1.0
    below = max(values[rank], 1e-16) if rank < len(values) else NOISE
    tolerance = np.clip(30 * max(below, 1e-15) / above, 1e-8, 1e-3)
    return NullSpace(values, vectors[rank:].T, float(above / below), float(tolerance))


def can_fix(null: NullSpace, rows: Sequence[int]) -> bool:
    """Whether fixing these unknowns, and no fewer, makes the rest observable."""
    if len(rows) != null.nullity:
        return False
    block = null.basis[list(rows)]
    return bool(np.linalg.svd(block, compute_uv=False).min(initial=1.0) > null.tolerance)


def pivoted(null: NullSpace, pivots: Sequence[int]) -> np.ndarray:
    """The basis in which each direction moves only one pivot; columns have length one."""
    basis = null.basis @ np.linalg.inv(null.basis[list(pivots)])
    return basis / np.linalg.norm(basis, axis=0)


def choose_pivots(null: NullSpace, preferred: np.ndarray) -> list[int]:
    """Pivots that give small groups and hold them firmly; `preferred` ones if those suffice."""
    rest, pivots = null.basis.copy(), []
    for _ in range(null.nullity):
        lengths = np.linalg.norm(rest, axis=1)
        usable = preferred & (lengths > 100 * null.tolerance)
        lengths = np.where(usable, lengths, 0) if usable.any() else lengths
        pivots.append(int(np.argmax(lengths > 0.99 * lengths.max())))
        direction = rest[pivots[-1]] / lengths[pivots[-1]]
        rest -= np.outer(rest @ direction, direction)

    def members(pivots: list[int]) -> int:
        return int((np.abs(pivoted(null, pivots)) > null.tolerance).sum())

    def merit(pivots: list[int]) -> tuple[int, float]:
        return members(pivots), -round(np.linalg.slogdet(null.basis[pivots])[1], 2)

    def exchanges(pivots: list[int]) -> Iterator[list[int]]:
        basis = np.abs(pivoted(null, pivots))
        for row, column in np.argwhere(preferred[:, None] & (basis > 1e3 * null.tolerance)):
            if row not in pivots:
                yield [*pivots[:column], int(row), *pivots[column + 1 :]]

    while null.nullity > 1:
        better = min(islice(exchanges(pivots), 200), key=merit, default=pivots)
        if merit(better) >= merit(pivots):
            break
        pivots = better
    return sorted(pivots)


def fixable_sets(null: NullSpace, pivots: list[int], preferred: np.ndarray) -> list[list[int]]:
    """Up to MOST_SETS sets whose fixing makes the rest observable, `pivots` first."""
    if not null.nullity:
        return []
    eligible = null.involved & (preferred if preferred[pivots].all() else True)
    trials = islice(combinations(np.flatnonzero(eligible).tolist(), null.nullity), MOST_TRIALS)
    others = (list(rows) for rows in trials if set(rows) != set(pivots) and can_fix(null, rows))
    return [pivots, *islice(others, MOST_SETS - 1)]


def covariance(root: np.ndarray, fixed: Sequence[int]) -> np.ndarray:
    """inverse(R'R) with some unknowns fixed. For a determined unknown, which ones is immaterial."""
    free = np.setdiff1d(np.arange(root.shape[1]), fixed)
    result = np.zeros((root.shape[1],) * 2)
    if free.size:
        lengths = np.maximum(np.linalg.norm(root[:, free], axis=0), 1e-100)
        _, values, vectors = np.linalg.svd(root[:, free] / lengths, full_matrices=False)
        half = vectors.T / np.maximum(values, 1e-17) / lengths[:, None]
        result[np.ix_(free, free)] = half @ half.T
    return result


def correlations(covariance: np.ndarray) -> np.ndarray:
    """Of one covariance matrix or a stack; NaN where a variance is zero or not finite."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    sd = np.where((sd > 0) & np.isfinite(sd), sd, np.nan)
    return np.clip(covariance / sd[..., :, None] / sd[..., None, :], -1, 1)
