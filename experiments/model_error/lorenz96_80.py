"""Lorenz-96 with 80 states, every second one observed with noise of sd 1, over 1001 steps.

Schumann-Bischoff, Luther and Parlitz, "Nonlinear system identification employing automatic
differentiation", section 4, found a forcing of 8.165 for 8.17.
"""

import argparse

import numpy as np
from systems import timed

import batchfit as bf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=2)
parser.add_argument("--starts", type=int, default=1)
options = parser.parse_args()

observe = {f"x{k}": f"x{k}" for k in range(1, 80, 2)}
truth = bf.models.lorenz96(80, 8.17, observe=observe, t0=-10)
data = bf.simulate(truth, 0.01 * np.arange(1001), noise=1.0, seed=options.seed)
model = bf.models.lorenz96(80, bf.Parameter(lower=4, upper=20))
objective = bf.Weak4DVar(weights={"A": 1, "B": 1})  # the paper's
with timed("fit"):
    result = bf.fit(model, data, objective=objective, starts=options.starts)

error = result.states - data.states
print(f"{result.status} after {[member.iterations for member in result.members]} iterations")
print(f"forcing {result.parameters['forcing']:.4f} (needed within 0.03 of 8.17)")
for name, first in ("observed", 0), ("hidden", 1):
    print(f"RMSE of the {name} states {np.sqrt(np.mean(error[:, first::2] ** 2)):.3f}")
print(f"sd of the states {data.states.std():.2f}")
