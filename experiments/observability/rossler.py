"""Rössler with seven parameters, from x2.

The thesis finds nullity 2, with x2, p4 and p6 observable. With p5 and p7 as pivots, its groups are
{x3, p2, p5} and {x1, p1, p2, p3, p7}.
"""

import numpy as np
from cases import rossler7, show, unknown

import batchfit as bf

model = unknown(rossler7())
found = bf.identify(model, t=np.arange(0, 100, 0.1), observe="x2", pivots=["p5", "p7"])
show("A record of 1000 samples", found.summary())
print("Groups:", *(sorted(group) for group in found.groups))
print("Every pair that can be fixed:", "; ".join(" and ".join(pair) for pair in found.fixable))
local = bf.observability(model, observe="x2", coordinates=50, delays=[0.2, 0.5], points=256)
show("50 delay coordinates", local.summary())
