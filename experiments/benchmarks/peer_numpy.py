"""Levenberg-Marquardt by hand: NumPy assembles the band, and LAPACK factorises it.

With A[n] - I the Jacobian of the field at node n, the model's part of J'J has the blocks

    (n, m): square A[n]' A[m] + right A[m] + left A[n]' + plain I,

whose coefficients come from D'D + R'R, D'M and M'M. Row i of A holds only two numbers, x[i-1]
(twice) and x[i+1] - x[i-2]. So the band is a fixed sparse matrix times a few products of those,
each a vector along time, and no dense block is ever formed. Nothing is assembled again after a
rejected step. The update of the damping is batchfit's. Every stage starts with the same damping and
ends at the same tolerance, unless `rules` gives each its own. A stage that is `passing` also ends
with a first step that goes as foreseen.
"""

from collections.abc import Sequence

import numpy as np
from peer_problem import (
    AHEAD,
    BEHIND,
    FORCING_BOUNDS,
    NODES,
    OBSERVED,
    STATES,
    TOLERANCE,
    TWO_BEHIND,
    Cost,
    Peer,
    split,
)
from scipy import sparse
from scipy.linalg import LinAlgError, solveh_banded

MOST_ITERATIONS, FORESEEN = 1000, 0.03
EYE = np.eye(STATES)
# PATTERN[kind, i] is row i of A for a unit value of that row's first or second number.
PATTERN = np.stack([EYE[AHEAD] - EYE[TWO_BEHIND], EYE[BEHIND]])


def band_map(offsets: int) -> sparse.csr_array:
    """From the products of every offset to the band's rows, (state, diagonal)."""
    squares = np.einsum("ari,brj->abrij", PATTERN, PATTERN).reshape(-1, STATES, STATES)
    rights = np.einsum("ri,arj->arij", EYE, PATTERN).reshape(-1, STATES, STATES)
    blocks = np.concatenate([squares, rights, rights.transpose(0, 2, 1), EYE[None]])
    weights = np.zeros((STATES, STATES * offsets, offsets, len(blocks)))
    for k, i, j in np.ndindex(offsets, STATES, STATES):
        if STATES * k + j >= i:
            weights[i, STATES * k + j - i, k] = blocks[:, i, j]
    return sparse.csr_array(weights.reshape(-1, offsets * len(blocks)))


class NormalEquations:
    """Of the cost times nodes / (1 - alpha), in which only the data's weight depends on alpha."""

    def __init__(self, cost: Cost) -> None:
        self.transposed = [a.T.tocsr() for a in (cost.difference, cost.mean, cost.roughness)]
        self.sums = [a.sum(axis=1) for a in self.transposed[:2]]
        linear, mean = cost.difference + cost.mean, cost.mean
        plain, cross = linear.T @ linear + cost.roughness.T @ cost.roughness, linear.T @ mean
        offsets, reach = (1 + np.abs(np.subtract(*a.nonzero())).max() for a in (cross, plain))
        self.coefficients = [
            [a.diagonal(k) for a in (mean.T @ mean, -cross, -cross.T)] for k in range(offsets)
        ]
        self.map = band_map(offsets)
        self.products = np.zeros((offsets, self.map.shape[1] // offsets, NODES))
        self.band = np.zeros((NODES, STATES, max(STATES * (reach - 1) + 1, STATES * offsets)))
        for k in range(reach):
            if k < offsets:
                self.products[k, -1, : NODES - k] = plain.diagonal(k)
            else:
                self.band[: NODES - k, :, STATES * k] = plain.diagonal(k)[:, None]
        self.far = self.band[:, :1, STATES * offsets :].copy()  # the diagonals that never change
        self.sides = np.empty((2, NODES, STATES))  # the gradient, and the forcing's column

    def assemble(self, z: np.ndarray, parts: tuple[np.ndarray, ...], weight: float) -> None:
        misfit, error, roughness = parts
        x = np.ascontiguousarray(split(z)[0].T)
        numbers = np.stack([x[BEHIND], x[AHEAD] - x[TWO_BEHIND]])
        for k, (square, right, left) in enumerate(self.coefficients):
            now, later = numbers[..., : NODES - k], numbers[..., k:]
            out = self.products[k, :-1].reshape(4, 2, STATES, NODES)[..., : NODES - k]
            np.multiply((square * now)[:, None], later, out=out[:2])
            np.multiply(right, later, out=out[2])
            np.multiply(left, now, out=out[3])
        self.near = (self.map @ self.products.reshape(-1, NODES)).reshape(STATES, -1, NODES)
        self.near[OBSERVED, 0] += weight

        def pulled_back(v: np.ndarray) -> np.ndarray:
            """(A - I)' v, with states first."""
            return PATTERN.reshape(-1, STATES).T @ (numbers * v).reshape(-1, NODES) - v

        difference, mean, rough = self.transposed
        self.sides[0] = difference @ error - pulled_back((mean @ error).T.copy()).T
        self.sides[0][:, OBSERVED] += weight * misfit
        if roughness.size:
            self.sides[0] += rough @ roughness
        self.sides[1] = (pulled_back(self.sums[1]) - self.sums[0]).T
        self.corner, self.slope = error.size, -error.sum()

    def curvature(self) -> float:
        return max(self.near[:, 0].max(), self.corner)

    def step(self, damping: float, forcing: float) -> tuple[np.ndarray, float]:
        """The step, and the decrease that it promises."""
        near = len(self.near[0])
        self.band[..., :near] = self.near.transpose(2, 0, 1)
        self.band[..., near:] = self.far
        self.band[..., 0] += damping
        band, sides = self.band.reshape(NODES * STATES, -1).T, self.sides.reshape(2, -1)
        solved = solveh_banded(band, sides.T, overwrite_ab=True, lower=True, check_finite=False).T
        update = solved @ sides[1]
        change = (update[0] - self.slope) / (self.corner + damping - update[1])
        if forcing == FORCING_BOUNDS[int(self.slope < 0)]:
            change = 0.0
        step = np.append(-solved[0] - change * solved[1], change)
        return step, damping * (step @ step) - step[:-1] @ sides[0] - change * self.slope


def build(
    cost: Cost, rules: dict[float, tuple[float, float]] | None = None, passing: Sequence[float] = ()
) -> Peer:
    normal = NormalEquations(cost)

    def evaluate(z: np.ndarray, y: np.ndarray, weight: float) -> tuple[float, tuple]:
        parts = cost.parts(z, y)
        misfit, error, roughness = (np.vdot(part, part) for part in parts)
        return weight * misfit + error + roughness, parts

    def value(z: np.ndarray, y: np.ndarray, alpha: float) -> float:
        return evaluate(z, y, alpha / (1 - alpha))[0] * (1 - alpha) / NODES

    def minimise(z: np.ndarray, y: np.ndarray, alpha: float) -> np.ndarray:
        weight = alpha / (1 - alpha)
        current, parts = evaluate(z, y, weight)
        normal.assemble(z, parts, weight)
        share, tolerance = rules[alpha] if rules else (1e-3, TOLERANCE)
        damping, rejections = share * normal.curvature(), 0
        for iteration in range(MOST_ITERATIONS):
            try:
                step, promised = normal.step(damping, z[-1])
            except LinAlgError:
                damping *= 10
                continue
            trial = z + step
            trial[-1] = min(max(trial[-1], FORCING_BOUNDS[0]), FORCING_BOUNDS[1])
            following, parts = evaluate(trial, y, weight)
            gain = current - following
            foreseen = alpha in passing and not iteration and gain > 0
            change = min(
                max(promised, gain), abs(promised - gain) / FORESEEN if foreseen else np.inf
            )
            if change <= tolerance * current or rejections > 12:
                return trial if gain > 0 else z
            if gain > 0:
                z, current, rejections = trial, following, 0
                damping *= max(1 / 3, 1 - (2 * gain / promised - 1) ** 3)
                normal.assemble(z, parts, weight)
            else:
                rejections += 1
                damping *= 2.0**rejections
        return z

    return value, minimise
