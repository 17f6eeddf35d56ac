"""From the Jacobian DG of some coordinates to how much it amplifies noise.

    uncertainty nu[j] = sqrt(inverse(DG' DG)[j, j]),    conditioning = sigma_min / sigma_max.

The observability index is the mean of the conditioning's square (Parlitz, Schumann-Bischoff and
Luther, "Quantifying uncertainty in state and parameter estimation"). Both are in the model's own
units. The inverse is taken with scaled columns, so units do not affect its accuracy.
"""

from typing import NamedTuple

import numpy as np

from batchfit.analysis.observability.dependency import correlations, triangle

SINGULAR = 1e-13


class Spectra(NamedTuple):
    """NaN at a point whose trajectory diverges."""

    uncertainty: np.ndarray  # ... x unknowns; infinite for those in the null space
    conditioning: np.ndarray
    correlation: np.ndarray  # ... x unknowns x unknowns


def spectra(jacobians: np.ndarray, sizes: np.ndarray) -> Spectra:
    """Of a stack of matrices. `sizes` are typical values of the unknowns."""
    finite = (np.abs(jacobians) < 1e100).all(axis=(-2, -1))
    jacobians = triangle(np.where(finite[..., None, None], jacobians, 0.0))
    raw = np.linalg.svd(jacobians, compute_uv=False)
    lengths = _lengths(jacobians, sizes)
    _, values, vectors = np.linalg.svd(jacobians / lengths)
    kept = values > SINGULAR * values[..., :1]
    half = vectors / np.where(kept, values, np.inf)[..., None] / lengths
    covariance = half.swapaxes(-2, -1) @ half
    diagonal = np.arange(len(sizes))
    variance = np.where(_hidden(values, vectors, kept), np.inf, covariance[..., diagonal, diagonal])
    covariance[..., diagonal, diagonal] = variance
    uncertainty = np.where(finite[..., None], np.sqrt(variance), np.nan)
    conditioning = np.where(finite, raw[..., -1] / np.maximum(raw[..., 0], 1e-300), np.nan)
    return Spectra(uncertainty, conditioning, correlations(covariance))


def rank_test(jacobians: np.ndarray, sizes: np.ndarray) -> tuple[int, np.ndarray]:
    """The highest rank in a stack of matrices, and the unknowns that it leaves open.

    Rows are scaled too, since derivatives differ in their units and chaos inflates late delays.
    """
    jacobians = jacobians[(np.abs(jacobians) < 1e100).all(axis=(-2, -1))]
    rows = np.linalg.norm(jacobians * sizes, axis=-1, keepdims=True)
    jacobians = jacobians / np.where(rows > 0, rows, 1.0)
    _, values, vectors = np.linalg.svd(jacobians / _lengths(jacobians, sizes), full_matrices=False)
    kept = values > SINGULAR * values[..., :1]
    if not kept.any():
        return 0, np.ones(len(sizes), bool)
    rank = int(kept.sum(axis=-1).max())
    clearest = np.argmax(values[:, rank - 1] / np.maximum(values[:, 0], 1e-300))
    return rank, _hidden(values, vectors, kept)[clearest]


def _hidden(values: np.ndarray, vectors: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Whether each unknown takes part in the null space."""
    blur = SINGULAR / np.where(kept, values, 1.0).min(axis=-1, keepdims=True)
    return np.linalg.norm(vectors * ~kept[..., None], axis=-2) > blur.clip(1e-8, 1e-3)


def _lengths(jacobians: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Of the columns, but with a floor: a column of rounding errors must stay small."""
    lengths = np.linalg.norm(jacobians * sizes, axis=-2, keepdims=True)
    lengths = np.maximum(lengths, 1e-2 * lengths.max(axis=-1, keepdims=True))
    return np.where(lengths > 0, lengths, 1.0) / sizes


def quantile(values: np.ndarray, level: float, axis: int) -> np.ndarray:
    """The value at that level of those that are not NaN. Infinite ones count."""
    known = (~np.isnan(values)).sum(axis=axis, keepdims=True)
    place = np.round(level * np.maximum(known - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(values, axis=axis), place, axis).squeeze(axis)
