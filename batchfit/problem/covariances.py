"""Covariance matrices as weights: r' C^-1 r = |W r|^2, where W is the inverse Cholesky factor.

A diagonal W is kept as a vector, so that it costs a term nothing.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from batchfit.errors import InputError, check_choice, listed

LEAST_EIGENVALUE = 1e-13  # of a correlation matrix
FIRM = 1e-8  # the same of a belief


class Belief(NamedTuple):
    """An earlier fit's, about a first state and the parameters, in the user's units."""

    mean: np.ndarray
    labels: list[str]
    values: np.ndarray
    covariance: np.ndarray  # of the states, and then the parameters
    noise: float  # the sd of a weighted misfit


def check_covariances(covariances: object, keys: Sequence[str]) -> Mapping[str, Any]:
    if covariances is not None and not isinstance(covariances, Mapping):
        raise InputError(
            f'covariances must be a dict, such as {{"data": matrix}}, but is {covariances!r}.'
        )
    for key in covariances or {}:
        check_choice("A key of covariances", key, keys)
    return covariances or {}


def covariance(what: str, given: object, labels: Sequence[str]) -> np.ndarray:
    """The matrix that a variance, a variance for each label, or a full matrix stands for."""
    size = len(labels)
    try:
        matrix = np.asarray(given, float)
        matrix = np.diag(np.broadcast_to(matrix, size)) if matrix.ndim < 2 else matrix
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(
            f"{what} must be a finite variance, one for each of {listed(labels)}, or a "
            f"{size} x {size} matrix in that order, but is {given!r}."
        )
    variances = np.diag(matrix)
    if variances.min() <= 0:
        raise InputError(
            f"{what} is not positive definite: it gives {labels[int(variances.argmin())]} the "
            f"variance {variances.min():g}. Give a small positive one to what is nearly exact."
        )
    correlation = matrix / np.sqrt(np.outer(variances, variances))
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise InputError(f"{what} is not symmetric. Give the covariance, not a factor of it.")
    if (least := np.linalg.eigvalsh(correlation)[0]) < LEAST_EIGENVALUE:
        raise InputError(
            f"{what} is not positive definite: its correlation matrix has the eigenvalue "
            f"{least:.3g}. Check its entries, or add a little to its diagonal."
        )
    return (matrix + matrix.T) / 2


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    if not np.tril(matrix, -1).any():
        return 1 / np.sqrt(np.diag(matrix))
    return np.tril(np.linalg.inv(np.linalg.cholesky(matrix)))


def apply_root(root: Any, residual: Array) -> Array:
    return root * residual if root.ndim == 1 else root @ residual


def firm_root(matrix: np.ndarray) -> np.ndarray:
    """The weight of a covariance that may be singular. What it leaves exact is held firmly."""
    sd = np.sqrt(np.diag(matrix))
    sd = np.where(sd > 0, sd, np.sqrt(FIRM) * (sd.max() or 1))
    correlation = matrix / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1 + FIRM)
    return np.tril(np.linalg.inv(np.linalg.cholesky(correlation))) / sd


def read_background(background: Any, states: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the weight, from (mean, sd) or (mean, covariance matrix). Of a `Belief`, those
    of its states alone."""
    if isinstance(background, Belief):
        return background.mean, firm_root(background.covariance[: len(states), : len(states)])
    if hasattr(background, "uncertainty"):
        raise InputError(
            "Only fit and sample take a result as background. Give (mean, sd) instead."
        )
    try:
        mean, spread = (np.asarray(part, float) for part in background)
        mean = np.broadcast_to(mean, len(states))
        valid = np.isfinite(mean).all()
        if valid and spread.ndim < 2 and np.all(spread > 0):
            return mean, 1 / np.broadcast_to(spread, len(states))
    except (TypeError, ValueError):
        valid = False
    if valid and spread.ndim == 2:
        return mean, inverse_root(covariance("The background's covariance", spread, states))
    raise InputError(
        f"background must be (mean, sd), each a number or {len(states)} numbers with sd above "
        f"zero, or (mean, covariance matrix), but is {background!r}."
    )
