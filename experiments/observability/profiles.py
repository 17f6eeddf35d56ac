"""Profile likelihoods of twin fits: they should be flat for exactly the unobservable parameters.

Each fit holds some parameters at their guesses, which are 5% wrong. Then every parameter is
released and profiled. Name cases as arguments to run only those.
"""

import sys

import numpy as np
from cases import rossler7, show, twin, unknown

import batchfit as bf

# The model, what is measured, the step and count of the samples, their sd, and what the fit holds.
CASES = {
    "colpitts": (bf.models.colpitts(), "x1", 0.2, 151, 0.1, ["p4"]),
    "rossler": (rossler7(), "x2", 0.1, 301, 0.02, ["p5", "p7"]),
    "hindmarsh_rose": (bf.models.hindmarsh_rose(), "x1", 0.5, 801, 0.06, ["p4"]),
    "shinriki": (bf.models.shinriki(), "V1", 0.05, 151, 0.02, ["a", "C1", "R3", "RNIC"]),
}

for title in sys.argv[1:] or CASES:
    truth, state, step, count, sd, held = CASES[title]
    data, _ = twin(truth, np.arange(count) * step, state, sd, seed=1)
    model = unknown(truth, off=0.05)
    holding = model.with_parameters({name: model.values()[name] for name in held})
    result = bf.fit(holding, data, starts=8)
    found = bf.identify(model, result, profile=True)
    flat = {name for name, profile in found.profiles.items() if profile.flat}
    lost = found.unidentifiable & set(model.parameters)
    show(f"{title}, from {state}", found.summary())
    print(f"Flat: {sorted(flat)}. Unobservable: {sorted(lost)}. The same: {flat == lost}")
