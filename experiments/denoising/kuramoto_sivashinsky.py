"""Kuramoto-Sivashinsky: 256 x 251 under 500% red noise, or 64 x 64 x 100 under 100% white noise."""

import argparse

import numpy as np
import systems
from systems import clock, noisy, rmse

import batchfit as bf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--dimensions", type=int, choices=[1, 2], default=1)
parser.add_argument("--plot", help="a picture of the last seed")
options = parser.parse_args()

if options.dimensions == 1:
    (t, truth), level, kind = systems.kuramoto_sivashinsky(), 5.0, "red"
    model = bf.models.kuramoto_sivashinsky(256, 32 * np.pi)
else:
    (t, truth), level, kind = systems.kuramoto_sivashinsky_2d(), 1.0, "white"
    model = bf.models.kuramoto_sivashinsky((64, 64), systems.LENGTH_2D)
errors = []
for seed in range(options.seeds):
    with clock() as took:
        result = bf.denoise(model, bf.Data(t, noisy(truth, level, kind, seed)))
    errors.append(rmse(result.states, truth))
    print(
        result.summary(), f"seed {seed}: RMSE {errors[-1]:.3f}, {took.text}", sep="\n", flush=True
    )
sd = np.sqrt(level) * truth.std()
print(f"median RMSE {np.median(errors):.3f}, {np.median(errors) / sd:.3f} of the noise ({sd:.2f})")
if options.plot:
    result.plot().savefig(options.plot)
