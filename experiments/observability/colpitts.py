"""Colpitts, from x1.

The thesis finds nullity 1, with only x1 and p3 observable. A twin fit of all four parameters gets
only p3 right, and succeeds once one of the others is fixed.
"""

import numpy as np
from cases import compare, show, twin, unknown

import batchfit as bf

truth, t = bf.models.colpitts(), np.arange(601) * 0.1
model = unknown(truth)
show("The plan", bf.identify(model, t=t, observe="x1", candidates=True).summary())
local = bf.observability(model, observe="x1", coordinates=10, delays=[0.5, 1, 2], points=1000)
show("10 delay coordinates", local.summary())
lie = bf.observability(model, observe="x1", coordinates=8, derivatives=True, points=100)
show("Lie derivatives", lie.summary())

data, states = twin(truth, t, "x1", sd=0.2, seed=1)
for names in (("p1", "p2", "p3", "p4"), ("p1", "p2", "p3")):
    model = unknown(truth, *names, off=0.3)
    result = bf.fit(model, data, starts=4)
    found = bf.identify(model, result)
    show(f"Twin fit of {', '.join(names)}: nullity {found.nullity}", compare(truth, result, found))
    errors = np.sqrt(np.mean((result.states - states) ** 2, axis=0)) / states.std(axis=0)
    print("RMSE of x1, x2, x3 over their sd:", np.array2string(errors, precision=3))
