"""Denoise the twin experiments of cases.py with default settings, and count what the errors cover.

    python -m experiments.fields.twin_fits CASE [CASE ...] [--seeds FIRST COUNT] [--alone]

Errors of a field are over its sd. With --alone each fit has a process of its own, so its time
includes all compilation.
"""

import argparse
import time

import numpy as np

import batchfit as bf
from experiments.fields import cases, twins


def scores(
    case: str, seed: int, errors: bool = True, plot: str | None = None, device: str = "auto"
) -> dict:
    twin = getattr(cases, case)(seed)
    started, busy = time.perf_counter(), time.process_time()
    result = bf.denoise(twin.model, twin.data, device=device)
    found = {"s": time.perf_counter() - started, "cpu s": time.process_time() - busy}
    miss = (result.states - twin.truth)[twin.scored]
    found["error"] = twins.rms(miss) / twin.truth.std()
    if errors:
        stated = result.state_errors[twin.scored]
        found["stated"] = twins.rms(stated) / twin.truth.std()
        found["covered"] = np.mean(np.abs(miss) <= 1.96 * stated)
        found |= {"s in all": time.perf_counter() - started}
        found |= {"cpu s in all": time.process_time() - busy}
    for name, true in twin.true.items():
        z = (result.parameters[name] - true) / result.errors[name]
        found[f"{name} covered"] = np.mean(np.abs(z) <= 1.96)
        if np.ndim(true):
            constant = twins.rms(true - twin.model.values()[name])
            found[f"{name} over its guess"] = twins.rms(result.parameters[name] - true) / constant
        else:
            found[f"{name} z"] = z
    found["right"] = result.converged and result.exact and result.verdict["at_noise_level"]
    found["model error"] = not result.exact
    found |= {"windows": result.check.get("stretches", 1), "runs": len(result.route.runs)}
    if plot:
        result.plot().savefig(plot)
    return found


def line(label: str, found: dict) -> str:
    return f"{label}: " + ", ".join(f"{name} {value:.3g}" for name, value in found.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--seeds", type=int, nargs=2, default=(200, 5))
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("--no-errors", action="store_true", help="of the pixels")
    parser.add_argument("--plot", help="a picture of the last fit")
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()
    for case in options.cases:
        rows = []
        for seed in options.seeds[0] + np.arange(options.seeds[1]):
            job = scores, case, int(seed), not options.no_errors, options.plot, options.device
            found, _, peak = twins.alone(*job) if options.alone else (scores(*job[1:]), 0, 0)
            rows.append(found | {"GB": peak} if peak else found)
            print(line(f"{case}, seed {seed}", rows[-1]), flush=True)
        print(
            line(f"{case}, mean", {name: np.mean([row[name] for row in rows]) for name in rows[0]})
        )
