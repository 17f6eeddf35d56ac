"""Find the delay and both rates of Mackey-Glass from 601 samples with noise of sd 0.1.

Schumann-Bischoff, Luther and Parlitz, "Nonlinear system identification employing automatic
differentiation", section 6, found tau = 2.387, beta = 1.98 and gamma = 0.99.
"""

import argparse

import numpy as np
from systems import timed

import batchfit as bf

TRUTH = {"tau": 2.38, "beta": 2.0, "gamma": 1.0}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
parser.add_argument("--weak", action="store_true", help="Weak4DVar in place of the default")
parser.add_argument("--plot", help="a file for the last seed's cost against the delay")
options = parser.parse_args()

rate = bf.Parameter(lower=0, upper=10)
model = bf.models.mackey_glass(rate, rate, bf.Parameter(lower=0.3, upper=10))
errors = []
for seed in options.seeds:
    t = 50 + 0.1 * np.arange(601)
    data = bf.simulate(bf.models.mackey_glass(**TRUTH, t0=0), t, noise=0.1, seed=seed)
    with timed(f"seed {seed}"):
        result = bf.fit(model, data, objective=bf.Weak4DVar() if options.weak else None)
    found = result.parameters
    print("  " + ", ".join(f"{name} {found[name]:.4f}" for name in TRUTH), f"({result.status})")
    errors.append([abs(found[name] - value) for name, value in TRUTH.items()])

tau, beta, gamma = np.median(errors, axis=0)
print(f"median error: tau {tau:.4f} (needed 0.02), beta {beta / 2:.2%}, gamma {gamma:.2%} (3%)")
if options.plot:
    result.delay_scan.plot().savefig(options.plot)
