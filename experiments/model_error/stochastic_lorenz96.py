"""Does the chosen alpha follow odds = q / (noise variance * sampling interval)?

Lorenz-96 with 32 states, all observed, is forced by white noise of variance q. This is equation 66
and figure 3 of Bröcker and Szendro, "Sensitivity and out-of-sample error in continuous time data
assimilation". The fit is told neither q nor the noise.
"""

import argparse

import numpy as np
from systems import FORCING, SAMPLING, stochastic, timed

import batchfit as bf

CASES = [(0.01, 1.0), (0.1, 1.0), (0.5, 0.5), (0.2, 0.1), (2.0, 0.4), (0.1, 0.01)]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=1025)
options = parser.parse_args()

t, model = SAMPLING * np.arange(options.samples), bf.models.lorenz96(32, FORCING)
objective = bf.Weak4DVar("auto", weights={"A": 1, "B": 1})
print("    q  noise variance  ln odds: expected  chosen  implied q  estimated noise variance")
with timed("all"):
    for seed, (q, variance) in enumerate(CASES):
        truth = stochastic(q, len(t), seed)
        y = truth + np.random.default_rng(seed).normal(0, np.sqrt(variance), truth.shape)
        found = bf.fit(model, bf.Data(t, y), objective=objective, starts=1).model_error
        expected, chosen = np.log([q / variance / SAMPLING, found.alpha / (1 - found.alpha)])
        print(
            f"{q:5g}  {variance:14g}  {expected:17.2f}  {chosen:6.2f}  {found.variance[0]:9.3g}  "
            f"{found.curve.noise**2:24.4g}",
            flush=True,
        )
