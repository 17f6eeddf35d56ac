"""Hindmarsh-Rose, from x1.

The thesis finds nullity 0, but p4 and p5 correlated near -1: a noisy twin fit gets p1, p2 and p3
right, and p4 and p5 wrong in opposite directions. Here the twin is repeated with new noise, so
that the scatter of the estimates can be compared with the predicted errors and correlation.
"""

import numpy as np
from cases import compare, show, twin, unknown

import batchfit as bf

SD, REPEATS = 0.004**0.5, 4

truth, t = bf.models.hindmarsh_rose(), np.arange(3001) * 0.5
local = bf.observability(unknown(truth), observe="x1", coordinates=10, delays=20, points=128)
show("10 delay coordinates", local.summary())

model = unknown(truth, off=0.2)
_, states = twin(truth, t, "x1", sd=0, seed=1)
estimates = []
for seed in range(REPEATS):
    data = bf.Data(t, {"x1": states[:, 0] + np.random.default_rng(seed).normal(0, SD, len(t))})
    result = bf.fit(model, data, objective=bf.Weak4DVar(step=0.1), starts=1)
    estimates.append([result.parameters["p4"], result.parameters["p5"]])
    if seed == 0:
        found = bf.identify(model, result)
        show("The first twin fit", f"{compare(truth, result, found)}\n{found.summary()}")

p4, p5 = np.array(estimates).T
show(f"{REPEATS} twin fits", f"p4: {p4.round(3)}\np5: {p5.round(4)}\np4 p5: {(p4 * p5).round(4)}")
print(f"Correlation of the estimates: {np.corrcoef(p4, p5)[0, 1]:.4f}")
