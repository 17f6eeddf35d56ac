"""Fit problems of the collection from their bounds, with a new seed for each call of `fit`.

It stops at the reference, or when the next call would pass the time. Compilation counts.
"""

import argparse
import time

import numpy as np
from problems import REFERENCES, hits, path_of, values

import batchfit as bf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="+", choices=REFERENCES)
parser.add_argument("--minutes", type=float, default=15)
parser.add_argument("--starts", type=int, default=32, help="of each call")
parser.add_argument("--seed", type=int, default=1000, help="of the first")
parser.add_argument("--on", action="store_true", help="go on past the reference")
options = parser.parse_args()

for name in options.names:
    started, found, calls = time.perf_counter(), np.zeros(0), 0
    model, data = bf.read_petab(path_of(name))
    while True:
        result = bf.fit(model, data, starts=options.starts, seed=options.seed + calls)
        found = np.append(found, values(result) + (0 if result.check["agrees"] else np.inf))
        calls, seconds = calls + 1, time.perf_counter() - started
        print(
            f"{name}: {np.nanmin(found):.3f} against {REFERENCES[name]}, after {seconds:.0f} s. "
            f"{hits(name, found)} of {len(found)} starts reached that. "
            f"The last call: {-result.log_likelihood:.3f}, {result.status}.",
            flush=True,
        )
        reached = np.nanmin(found) <= REFERENCES[name] + 0.01
        if reached and not options.on or seconds * (1 + 1 / calls) > 60 * options.minutes:
            break
