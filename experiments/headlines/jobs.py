"""jobs.py NAME runs one job with whichever batchfit is installed, and prints its time as JSON.

It uses only what the first release had. No seed here was used for tuning.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import batchfit as bf


def study() -> dict:
    result = bf.basin(bf.models.lorenz96(), guesses=20, seed=1)
    return {"seconds": result.solve_seconds, "found": f", {result.succeeded().sum():,} right"}


def wide() -> dict:
    observed = ",".join(map(str, range(1, 41, 5)))
    options = {"observe": observed, "trajectories": 10, "seed": 1, "search": bf.Splice()}
    result = bf.basin(bf.models.lorenz96(40), **options)
    return {
        "seconds": result.solve_seconds / 10,
        "found": f", {result.succeeded().sum()} of 10 right",
    }


def single() -> dict:
    """Each call has a new record. Tracing and any compilation count."""
    truth, times, right = bf.models.lorenz96(9, 8.17), [], 0
    model = truth.with_parameters({"forcing": bf.Parameter(lower=4, upper=20)})
    for seed in range(1000, 1009):
        run = bf.simulate(truth, 0.01 * np.arange(3501), noise=0.2, seed=seed)
        data, started = bf.Data(run.t[2000:], {"x1": run["x1"][2000:]}), time.perf_counter()
        result = bf.fit(model, data, objective=bf.Weak4DVar(), search=bf.Splice())
        times.append(time.perf_counter() - started)
        right += np.mean((result.states - run.states[2000:]) ** 2) < 0.01
    return {"seconds": np.median(times), "found": f", {right} right"}


def neuron() -> dict:
    sys.path.insert(0, str(Path(__file__).parents[1] / "real_data"))
    from neuron import problem

    model, data = problem()
    started = time.perf_counter()
    sse = bf.fit(model, data).sse
    return {"seconds": time.perf_counter() - started, "found": f", SSE {sse:.1f}"}


if __name__ == "__main__":
    print(json.dumps({job.__name__: job for job in (study, wide, single, neuron)}[sys.argv[1]]()))
