"""The cost that every peer minimises, written without batchfit: weak 4D-Var of Lorenz-96.

    cost = (alpha |x[:, observed] - y|^2 + (1 - alpha) (|D x - M f(x)|^2 + |R x|^2)) / nodes

D differentiates along time, M averages, and R is the weighted roughness of the central scheme.
The unknowns are one vector z: the states node by node, and then the forcing.

A peer is a module with `build(cost) -> (value, minimise)`. Both take (z, y, alpha): the first
returns the cost as that peer computes it, and the second solves one stage of the continuation.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

STATES, NODES, DT = int(os.environ.get("PEER_STATES", "9")), 1501, 0.01
OBSERVED = [0, 1, 3] if STATES == 9 else [k for k in range(STATES) if k % 5 in (0, 1, 3)]
ALPHAS = [0.9999, 0.999, 0.99, 0.9, 0.5]
FORCING_BOUNDS = 4.0, 20.0
TOLERANCE = 1e-4  # a stage ends when the cost falls by less than this fraction
SMOOTHNESS = 1e5
AHEAD, BEHIND, TWO_BEHIND = ((np.arange(STATES) + k) % STATES for k in (1, -1, -2))

Function = Callable[[np.ndarray, np.ndarray, float], Any]
Peer = tuple[Function, Function]


def field(x: Any, forcing: Any) -> Any:
    return x[:, BEHIND] * (x[:, AHEAD] - x[:, TWO_BEHIND]) - x + forcing


def split(z: Any) -> tuple[Any, Any]:
    return z[:-1].reshape(NODES, STATES), z[-1]


def bounds() -> tuple[np.ndarray, np.ndarray]:
    free = np.full(NODES * STATES, np.inf)
    return np.append(-free, FORCING_BOUNDS[0]), np.append(free, FORCING_BOUNDS[1])


def _stencil(weights: Any) -> sparse.csr_array:
    shape = NODES - len(weights) + 1, NODES
    return sparse.diags_array(list(weights), offsets=range(len(weights)), shape=shape).tocsr()


class Cost:
    def __init__(self, scheme: str) -> None:
        self.difference, self.mean = _stencil([-1 / DT, 1 / DT]), _stencil([0.5, 0.5])
        self.roughness = sparse.csr_array((0, NODES))
        if scheme == "central":
            slope, ends = np.array([1, -8, 0, 8, -1]) / 12, [0, 1, NODES - 3, NODES - 2]
            middle = _stencil([0.0, 0.0, 1.0, 0.0, 0.0])
            self.difference = sparse.vstack([_stencil(slope / DT), self.difference[ends]]).tocsr()
            self.mean = sparse.vstack([middle, self.mean[ends]]).tocsr()
            hermite = np.pad([11 / 54, 8 / 27, -1, 8 / 27, 11 / 54], 2)
            hermite += np.convolve([1 / 18, 4 / 9, 0, -4 / 9, -1 / 18], slope)
            self.roughness = _stencil(np.sqrt(SMOOTHNESS) * hermite)

    def parts(self, z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """The misfit, the model error and the roughness, before alpha weighs them."""
        x, forcing = split(z)
        error = self.difference @ x - self.mean @ field(x, forcing)
        return x[:, OBSERVED] - y, error, self.roughness @ x
