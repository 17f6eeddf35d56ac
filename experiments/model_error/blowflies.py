"""The delay in Nicholson's blowflies: N' = P N(t - tau) exp(-N(t - tau) / N0) - delta N.

Published delays are 14 to 15 days. The model is only roughly right, so the fit is weak.
BATCHFIT_DATA must name the folder that holds blowflies.csv.
"""

import argparse
import os
import sys
from pathlib import Path

import jax.numpy as jnp
from jax import Array
from systems import timed

import batchfit as bf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--culture", type=int, default=1, choices=[1, 2, 3, 4])
parser.add_argument("--plot", help="a file for the cost against the delay")
options = parser.parse_args()
path = Path(os.environ.get("BATCHFIT_DATA", "."), "blowflies.csv")
if not path.is_file():
    print("Skipped: BATCHFIT_DATA does not name the folder that holds blowflies.csv.")
    sys.exit()


def blowflies(t: Array, x: Array, past: Array, p: dict) -> Array:
    return p["P"] * past[0] * jnp.exp(-past[0] / p["N0"]) - p["delta"] * x


model = bf.DDE(
    blowflies,
    states=["N"],
    parameters={
        "P": bf.Parameter(lower=0.1, upper=100, log=True),
        "N0": bf.Parameter(lower=50, upper=10_000, log=True),
        "delta": bf.Parameter(lower=0.01, upper=2, log=True),
        "tau": bf.Parameter(lower=2, upper=40),
    },
    delays=["tau"],
    observe={"count": "N"},
    bounds={"N": (0, None)},
)
data = bf.read(path, time="day", by="set")[options.culture - 1]
with timed(f"culture {options.culture}, {len(data.t)} counts"):
    result = bf.fit(model, data, objective=bf.Weak4DVar())
print(result.summary())
print(f"tau = {result.parameters['tau']:.2f} days; published: 14 to 15")
print("delay  cost")
for delay, cost in zip(*result.delay_scan.profile("tau"), strict=True):
    print(f"{delay:5.1f}  {cost:.4f}")
if options.plot:
    figure = result.delay_scan.plot()
    figure.axes[0].axvspan(14, 15, color="C1", alpha=0.3, label="published")
    figure.axes[0].legend()
    figure.savefig(options.plot)
