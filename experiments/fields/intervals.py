"""How often the 95% intervals of `denoise` hold the truth, over small Burgers fields.

Each twin has its own first state, viscosity and noise: 32 points, 21 snapshots, 10 to 50% noise.
"""

import argparse

import numpy as np
import twins

import batchfit as bf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--twins", type=int, default=100)
parser.add_argument("--first-seed", type=int, default=0)
options = parser.parse_args()

t, k = np.linspace(0, 2, 21), np.arange(1, 13)[:, None]
model = bf.models.burgers(32, 2 * np.pi, bf.Parameter(0.5), bf.Parameter(0.4))
held, exact = [], 0
for seed in range(options.first_seed, options.first_seed + options.twins):
    random, x = np.random.default_rng([seed, 1]), 2 * np.pi * np.arange(256) / 256
    sines, cosines = random.normal(size=(2, len(k), 1)) * 0.7 / k**2
    true = {"advection": 1.0, "viscosity": random.uniform(0.15, 0.3)}
    first = np.sum(sines * np.sin(k * x) + cosines * np.cos(k * x), axis=0)
    truth = twins.burgers(first, 2 * np.pi, t, true["viscosity"])[:, ::8]
    result = bf.denoise(model, bf.Data(t, twins.noisy(truth, random.uniform(0.1, 0.5), seed)))
    row = [
        abs(result.parameters[name] - v) < 1.96 * result.errors[name] for name, v in true.items()
    ]
    held.append([*row, np.mean(np.abs(result.states - truth) < 1.96 * result.state_errors)])
    exact += result.exact
for name, share in zip([*true, "states"], np.mean(held, axis=0), strict=True):
    print(f"{name}: {share:.1%}")
print(f"{exact} of {options.twins} were fitted as exact solutions")
