"""SciPy's least_squares: a trust region with bounds, LSMR, and a hand-written sparse Jacobian."""

import numpy as np
from peer_problem import (
    AHEAD,
    BEHIND,
    NODES,
    OBSERVED,
    STATES,
    TOLERANCE,
    TWO_BEHIND,
    Cost,
    Peer,
    bounds,
    split,
)
from scipy import sparse
from scipy.optimize import least_squares

LSMR = {"maxiter": 100}


def build(cost: Cost) -> Peer:
    difference, mean, roughness = (
        sparse.kron(a, sparse.eye_array(STATES), format="csr")
        for a in (cost.difference, cost.mean, cost.roughness)
    )
    observed = sparse.kron(sparse.eye_array(NODES), np.eye(STATES)[OBSERVED], format="csr")
    forcing = sparse.csr_array(-np.ones((mean.shape[0], 1)))
    neighbours = np.column_stack([AHEAD, TWO_BEHIND, BEHIND, range(STATES)])
    columns = np.add.outer(STATES * np.arange(NODES), neighbours).ravel()
    starts = np.arange(0, len(columns) + 1, 4)

    def residuals(z: np.ndarray, y: np.ndarray, alpha: float) -> np.ndarray:
        weights = np.sqrt(np.array([alpha, 1 - alpha, 1 - alpha]) / NODES)
        return np.concatenate(
            [w * a.ravel() for w, a in zip(weights, cost.parts(z, y), strict=True)]
        )

    def jacobian(z: np.ndarray, y: np.ndarray, alpha: float) -> sparse.csr_array:
        trust, doubt = np.sqrt(np.array([alpha, 1 - alpha]) / NODES)
        x = split(z)[0]
        entries = x[:, BEHIND], -x[:, BEHIND], x[:, AHEAD] - x[:, TWO_BEHIND], -np.ones(x.shape)
        slopes = sparse.csr_array((np.stack(entries, axis=2).ravel(), columns, starts))
        rows = [
            [trust * observed, None],
            [doubt * (difference - mean @ slopes), doubt * forcing],
            [doubt * roughness, None],
        ]
        return sparse.block_array(rows, format="csr")

    def minimise(z: np.ndarray, y: np.ndarray, alpha: float) -> np.ndarray:
        options = {"ftol": TOLERANCE, "gtol": None, "tr_options": dict(LSMR)}
        return least_squares(residuals, z, jacobian, bounds(), args=(y, alpha), **options).x

    return lambda *point: np.sum(residuals(*point) ** 2), minimise
