"""Does fit's default scaling find Lorenz-96's hidden states as often as the papers' weights?

Nine states, of which x1, x2 and x4 are observed with noise of sd 1 over 1501 steps. A start has
succeeded if its cost is within 1% of that of a start at the truth.
"""

import argparse
from types import SimpleNamespace

import numpy as np
from systems import timed

import batchfit as bf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trajectories", type=int, default=8)
parser.add_argument("--starts", type=int, default=16)
options = parser.parse_args()

t, observe = 0.01 * np.arange(1501), {name: name for name in ("x1", "x2", "x4")}
truth = bf.models.lorenz96(9, 8.17, observe=observe, t0=-20)
records = [bf.simulate(truth, t, noise=1.0, seed=seed) for seed in range(options.trajectories)]
model = bf.models.lorenz96(9, bf.Parameter(lower=4, upper=20))
for label, weights in ("papers' weights", {"A": 1, "B": 1}), ("default scaling", None):
    successes, errors = [], []
    with timed(label):
        for data in records:
            # Start 0 only sets the yardstick, and is not counted.
            start = SimpleNamespace(t=t, states=data.states, parameters={"forcing": 8.17})
            objective = bf.Weak4DVar(weights=weights)
            result = bf.fit(
                model, data, objective=objective, starts=options.starts + 1, start=start
            )
            reference, *costs = (member.cost for member in result.members)
            successes += [cost < 1.01 * reference for cost in costs]
            errors.append(np.sqrt(np.mean((result.states - data.states) ** 2)))
    print(f"  {sum(successes)} of {len(successes)} starts; median RMSE {np.median(errors):.3f}")
