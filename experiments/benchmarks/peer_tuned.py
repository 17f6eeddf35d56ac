"""The NumPy baseline with batchfit's damping and tolerance for each stage."""

from collections.abc import Sequence

import peer_numpy
from peer_problem import ALPHAS, TOLERANCE, Cost, Peer

DAMPINGS = 1e-2, 1e-4, 1e-5, 1e-6, 1e-6
TOLERANCES = 1e-3, 1e-3, 1e-3, 1e-3, TOLERANCE


def build(cost: Cost, passing: Sequence[float] = ()) -> Peer:
    rules = zip(DAMPINGS, TOLERANCES, strict=True)
    return peer_numpy.build(cost, dict(zip(ALPHAS, rules, strict=True)), passing)
