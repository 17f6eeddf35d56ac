"""`fit` on one record at a time, with and without splicing. Plain starts get at least its time.

A success is an RMSE below 3% of each state's sd, which for Lorenz-96 is about E < 0.01.
"""

import argparse
import math
import time

import numpy as np

import batchfit as bf

P = bf.Parameter
LORENZ = bf.models.lorenz96(9, 8.17), {"forcing": P(lower=4, upper=20)}
COLPITTS = bf.models.colpitts(), {"p1": P(lower=2, upper=10), "p3": P(lower=0.2, upper=2)}
# The true model, its unknowns, what is measured, the step and count of the samples, and their sd.
CASES = {
    "lorenz96-1": (*LORENZ, ["x1"], 0.01, 1501, 0.2),
    "lorenz96-1-5": (*LORENZ, ["x1", "x5"], 0.01, 1501, 0.2),
    "colpitts": (*COLPITTS, ["x2"], 0.1, 8001, 0.1),
    "colpitts-long": (*COLPITTS, ["x2"], 0.1, 24_001, 0.1),
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
parser.add_argument("--records", type=int, default=5)
parser.add_argument("--starts", type=int, default=32, help="of the search")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--no-restarts", action="store_true")
options = parser.parse_args()


def attempt(model: bf.ODE, data: bf.Data, truth: np.ndarray, **settings: object) -> list[float]:
    """Whether it succeeded, whether it says so, and its seconds."""
    started = time.perf_counter()
    result = bf.fit(model, data, objective=bf.Weak4DVar(), **settings)
    error = np.sqrt(np.mean(((result.states - truth) / truth.std(axis=0)) ** 2))
    return [error < 0.03, result.verdict["at_noise_level"], time.perf_counter() - started]


searching = {"search": bf.Splice(), "starts": options.starts}
for name in options.cases:
    truth, unknowns, observed, step, count, sd = CASES[name]
    model, spliced, plain = truth.with_parameters(unknowns), [], []
    for record in range(options.records):
        seed = 1000 * options.seed + record
        run = bf.simulate(truth, step * np.arange(2000 + count), noise=sd, seed=seed)
        data = bf.Data(run.t[2000:], {state: run[state][2000:] for state in observed})
        spliced.append(attempt(model, data, run.states[2000:], **searching))
        starts, tried = 8, [0, 0, 0.0]
        while tried[2] < spliced[-1][2] and not options.no_restarts:
            starts = math.ceil(1.3 * starts * spliced[-1][2] / tried[2]) if tried[2] else starts
            tried = attempt(model, data, run.states[2000:], starts=starts)
        plain.append(tried)
        print(
            f"  {record}: {np.round(spliced[-1], 1)}, {starts} restarts {np.round(tried, 1)}",
            flush=True,
        )
    for label, rows in {"spliced": spliced, "restarts": plain}.items():
        right, said, seconds = np.array(rows, float).T
        if seconds.any():
            print(
                f"{name}, {label}: {right.sum():g} of {len(rows)}, "
                f"median {np.median(seconds):.1f} s (cold: {seconds[0]:.1f} s); "
                f"verdict wrong {np.sum(said > right)} + {np.sum(said < right)} false alarms",
                flush=True,
            )
