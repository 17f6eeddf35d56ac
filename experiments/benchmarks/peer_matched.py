"""The tuned baseline, which also ends its stages as batchfit does.

Under the trapezoid rule it takes the same steps, so the ratio is that of the cost of an iteration.
"""

import peer_tuned
from peer_problem import ALPHAS, Cost, Peer


def build(cost: Cost) -> Peer:
    return peer_tuned.build(cost, passing=ALPHAS[1:-1])
