"""The Lorenz-96 study from other guesses, and with the paper's own scheme."""

import argparse

import numpy as np
from tables import table

import batchfit as bf

VARIANTS = {
    "box": {},
    "tube": {"init": "tube"},
    "orbit": {"init": "orbit"},
    "central": {"scheme": "central"},
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
parser.add_argument("--guesses", type=int, default=20)
parser.add_argument("--trajectories", type=int, default=18)
parser.add_argument("--observe", nargs="+", default=["all"])
parser.add_argument("--checkpoint", help="a folder, in which each variant gets its own")
options = parser.parse_args()

study = {name: getattr(options, name) for name in ("guesses", "trajectories", "observe")}
for name in options.variants:
    folder = options.checkpoint and f"{options.checkpoint}/{name}"
    result = bf.basin(bf.models.lorenz96(), checkpoint=folder, **study, **VARIANTS[name])
    forcing = result.rows["p:forcing"][result.succeeded()]
    print(f"\n{name}: {result.summary().splitlines()[0]}\n{table(result)}")
    if len(forcing):
        close = np.mean(np.abs(forcing - 8.17) <= 0.01)
        print(f"The forcing is in [8.16, 8.18] in {close:.0%} of the successes.", flush=True)
