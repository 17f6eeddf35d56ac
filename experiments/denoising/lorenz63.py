"""Lorenz-63 under white, biased, red and heavy-tailed noise as strong as the signal.

Prints the median RMSE of batchfit with the parameters known and unknown, of the paper's method and
of an ensemble smoother, all on the same data.
"""

import argparse
from functools import partial

import jax.numpy as jnp
import numpy as np
from baselines import ensemble_smoother, paper_method
from systems import clock, lorenz63, lorenz63_field, noisy, rmse

import batchfit as bf

NOISES = {
    "white": {"kind": "white"},
    "biased-1": {"kind": "biased", "mean": [1, -1, -1]},
    "biased-5": {"kind": "biased", "mean": [5, -5, -5]},
    "biased-10": {"kind": "biased", "mean": [10, -10, -10]},
    "red": {"kind": "red", "correlation": 0.75},
    "heavy-tailed": {"kind": "student", "dof": 10},
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--noise", nargs="+", choices=NOISES, default=list(NOISES))
parser.add_argument("--iterations", type=int, default=10_000, help="of the paper's method; 0 skips")
options = parser.parse_args()

t, truth = lorenz63()
sd = truth.std(axis=0)
cases = [(name, seed) for name in options.noise for seed in range(options.seeds)]
samples = [noisy(truth, 1, seed=seed, sd=sd, **NOISES[name]) for name, seed in cases]
unknown = bf.models.lorenz63(bf.Parameter(5.0), bf.Parameter(15.0), bf.Parameter(1.0))


def denoised(model: bf.ODE, offset: bool | None = None) -> list[np.ndarray]:
    records, objective = [bf.Data(t, y) for y in samples], bf.RKConsistency(offset=offset)
    return [result.states for result in bf.denoise(model, records, objective=objective)]


field = partial(lorenz63_field, xp=jnp)
methods = {
    "batchfit": lambda: denoised(bf.models.lorenz63()),
    "batchfit, parameters unknown": lambda: denoised(unknown),
    "the same with offset=True": lambda: denoised(unknown, True),
    "ensemble smoother": lambda: [
        ensemble_smoother(lorenz63_field, t, y, sd, truth[0], sd, substeps=1) for y in samples
    ],
    "paper's method": lambda: [paper_method(field, t, y, options.iterations) for y in samples],
}
for method, run in list(methods.items())[: None if options.iterations else -1]:
    with clock() as took:
        errors = np.reshape([rmse(x, truth) for x in run()], (len(options.noise), -1))
    print(f"{method} ({len(cases)} records, {took.text})")
    for name, row in zip(options.noise, errors, strict=True):
        print(f"  {name:<13} median RMSE {np.median(row):.3f}  {row.round(3)}", flush=True)
