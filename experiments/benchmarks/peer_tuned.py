"""The NumPy baseline with batchfit's damping and tolerance for each stage.

It takes the same steps as batchfit, so the ratio is that of the cost of an iteration.
"""

import peer_numpy
from peer_problem import ALPHAS, TOLERANCE, Cost, Peer

DAMPINGS = 1e-2, 1e-4, 1e-5, 1e-6, 1e-6
TOLERANCES = 1e-3, 1e-3, 1e-3, 1e-3, TOLERANCE


def build(cost: Cost) -> Peer:
    rules = zip(DAMPINGS, TOLERANCES, strict=True)
    return peer_numpy.build(cost, dict(zip(ALPHAS, rules, strict=True)))
