"""Lorenz-96 with 40 states and F = 16, across noise levels, with F known and unknown."""

import argparse

import numpy as np
from baselines import ensemble_smoother
from systems import clock, lorenz96, lorenz96_field, noisy, rmse

import batchfit as bf

METHODS = ["known", "unknown", "smoother"]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--levels", type=float, nargs="+", default=[0.01, 0.1, 0.5, 1.0])
parser.add_argument("--noise", choices=["white", "red"], default="white")
parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
options = parser.parse_args()

t, truth = lorenz96()
for method in options.methods:
    for level in options.levels:
        errors, sd = [], np.sqrt(level) * truth.std()
        for seed in range(options.seeds):
            y, note = noisy(truth, level, options.noise, seed), ""
            with clock() as took:
                if method == "smoother":
                    x = ensemble_smoother(lorenz96_field, t, y, sd, truth[0], truth.std())
                else:
                    forcing = 16.0 if method == "known" else bf.Parameter(10.0)
                    result = bf.denoise(bf.models.lorenz96(40, forcing), bf.Data(t, y))
                    x, found = result.states, result.parameters.get("forcing", 16)
                    note = (
                        f"F {found:.3f}, weight {result.weight:g}, {result.iterations} iterations, "
                    )
            errors.append(rmse(x, truth))
            print(f"  seed {seed}: RMSE {errors[-1]:.3f}, {note}{took.text}", flush=True)
        case = f"{method}, {level:.0%} {options.noise} noise (sd {sd:.2f})"
        print(f"{case}: median RMSE {np.median(errors):.3f}")
