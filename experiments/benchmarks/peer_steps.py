"""Lorenz-96 under `RKConsistency` and `Strong4DVar`, by hand: NumPy and LAPACK's banded Cholesky.

    cost = |trust (x[:, observed] - y)|^2 + weight |bend(step(x[n]) - x[n+1]) + shift|^2

The unknowns are the states over their scales, and the forcing over its own. A step is one of RK4,
and its Jacobian takes three batched products. Stages, dampings and tolerances are batchfit's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided
from peer_problem import AHEAD, BEHIND, DT, FORCING_BOUNDS, OBSERVED, STATES, TWO_BEHIND, field
from scipy.linalg import LinAlgError, solveh_banded

MOST_ITERATIONS, KNEE = 1000, 2.0
ROWS = np.arange(STATES)
START = np.eye(STATES, STATES + 1)  # the derivative of a state by itself and by the forcing


@dataclass
class Solve:
    y: np.ndarray
    scale: np.ndarray  # of the states, and then of the forcing
    trust: float
    bends: bool  # gaps beyond the knee count by their logarithms
    weight: float = 1.0
    shift: np.ndarray | float = 0.0
    damping: float = 0.0
    iterations: int = 0

    def evaluate(self, z: np.ndarray) -> tuple[float, tuple]:
        u = z[:-1].reshape(-1, STATES)
        x, forcing = u * self.scale[:-1], z[-1] * self.scale[-1]
        points, slopes = [x[:-1]], [field(x[:-1], forcing)]
        for share in (0.5, 0.5, 1.0):
            points.append(x[:-1] + share * DT * slopes[-1])
            slopes.append(field(points[-1], forcing))
        end = x[:-1] + DT / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        plain = gaps = end / self.scale[:-1] - u[1:]
        if self.bends:
            gaps = np.copysign(KNEE * np.log1p(abs(plain) / KNEE), plain) + self.shift
        misfits = self.trust * (x[:, OBSERVED] - self.y)
        cost = np.vdot(misfits, misfits) + self.weight * np.vdot(gaps, gaps)
        return cost, (points, plain, gaps, misfits)

    def assemble(
        self, points: list, plain: np.ndarray, gaps: np.ndarray, misfits: np.ndarray
    ) -> None:
        count, total, slope = len(gaps), 0.0, None
        jacobian = np.zeros((count, STATES, STATES + 1))
        jacobian[:, ROWS, ROWS], jacobian[..., -1] = -1, 1
        for x, share, part in zip(points, (0, 0.5, 0.5, 1), (1, 2, 2, 1), strict=True):
            jacobian[:, ROWS, AHEAD], jacobian[:, ROWS, TWO_BEHIND] = x[:, BEHIND], -x[:, BEHIND]
            jacobian[:, ROWS, BEHIND] = x[:, AHEAD] - x[:, TWO_BEHIND]
            slope = jacobian[..., :-1] @ (share * DT * slope) if share else np.zeros_like(jacobian)
            slope += jacobian
            total += part * slope
        rows = np.empty((count, STATES, STATES + 2))  # by the node and the forcing, and the gap
        rows[..., :-1] = (START + DT / 6 * total) * (self.scale / self.scale[:-1, None])
        bend = 1 / (1 + abs(plain) / KNEE) if self.bends else np.ones_like(plain)
        rows[..., :-1] *= bend[..., None] if self.bends else 1
        rows[..., -1] = gaps
        products = self.weight * (rows.transpose(0, 2, 1) @ rows)
        later = -self.weight * bend[..., None] * rows

        # Column i of a node holds its own block from row i on, and then the next node's.
        blocks = np.zeros((count + 1, STATES, 3 * STATES))
        blocks[:-1, :, :STATES] = products[:, :STATES, :STATES]
        blocks[:-1, :, STATES : 2 * STATES] = later[..., :STATES].transpose(0, 2, 1)
        node, row, entry = blocks.strides
        self.band = as_strided(blocks, (count + 1, STATES, 2 * STATES), (node, row + entry, entry))
        seen = self.trust * self.scale[OBSERVED]
        self.band[1:, :, 0] += self.weight * bend**2
        self.band[:, OBSERVED, 0] += seen**2
        sides = np.zeros((count + 1, STATES, 2))  # the forcing's column, and the gradient
        sides[:-1] = products[:, :STATES, STATES:]
        sides[1:] += later[..., STATES:]
        sides[:, OBSERVED, 1] += seen * misfits
        self.sides = np.asfortranarray(sides.reshape(-1, 2))
        self.corner, self.slope = products[:, STATES, STATES:].sum(axis=0)
        self.curvature = max(self.band[..., 0].max(), self.corner)

    def step(self, forcing: float) -> tuple[np.ndarray, float]:
        band = self.band.reshape(-1, 2 * STATES)
        band[:, 0] += self.damping
        solved = solveh_banded(band.T, self.sides, True, lower=True, check_finite=False)
        update = self.sides[:, 0] @ solved
        change = (update[1] - self.slope) / (self.corner + self.damping - update[0])
        if np.isclose(forcing * self.scale[-1], FORCING_BOUNDS[int(self.slope < 0)]):
            change = 0.0
        step = np.append(-solved[:, 1] - change * solved[:, 0], change)
        return step, self.damping * step @ step - step[:-1] @ self.sides[:, 1] - change * self.slope

    def stage(self, z: np.ndarray, tolerance: float, share: float) -> np.ndarray:
        """`share` is the first damping over the curvature, or zero to go on with the last."""
        (current, parts), rejections = self.evaluate(z), 0
        self.assemble(*parts)
        self.damping = share * self.curvature or self.damping
        while self.iterations < MOST_ITERATIONS and rejections <= 12:
            self.iterations += 1
            try:
                step, promised = self.step(z[-1])
            except LinAlgError:
                self.damping *= 10
                continue
            trial = z + step
            trial[-1] = np.clip(trial[-1], *np.divide(FORCING_BOUNDS, self.scale[-1]))
            following, parts = self.evaluate(trial)
            if max(promised, gain := current - following) <= tolerance * current:
                self.damping *= 1e-3
                return trial if gain > 0 else z
            if gain > 0:
                z, current, rejections = trial, following, 0
                self.damping *= max(1 / 3, 1 - (2 * gain / promised - 1) ** 3)
                self.assemble(*parts)
            else:
                rejections += 1
                self.damping *= 2.0**rejections
        return z


def consistency(solve: Solve, z: np.ndarray) -> np.ndarray:
    for solve.weight in 10.0 ** np.arange(-2, 7):
        tolerance = np.clip(3e-3 / np.sqrt(solve.weight), 1e-6, 1e-3)
        z = solve.stage(z, tolerance, 0.03 / (1 + 2 * solve.weight))
    return z


def strong(solve: Solve, z: np.ndarray) -> np.ndarray:
    for solve.weight in (1e-2, 1.0, 1e2):
        z = solve.stage(z, 1e-3, 0 if solve.damping else 1e-3)
    solve.weight, before = 1e4, np.inf
    for _ in range(38):
        z = solve.stage(z, 1e-5, 0)
        gaps = solve.evaluate(z)[1][1]
        if (widest := abs(gaps).max()) < 1e-5 or solve.iterations >= MOST_ITERATIONS:
            break
        factor = 100 if widest > 0.05 * before and solve.weight < 1e12 else 1
        solve.weight, solve.shift, before = (
            factor * solve.weight,
            (solve.shift + gaps) / factor,
            widest,
        )
    return z
