"""The fields of Raissi, Perdikaris and Karniadakis, "Physics-informed neural networks".

BATCHFIT_DATA names the folder that holds fields/. Each fit begins at a / 2 and 2 b.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
from twins import alone, noisy, rms

import batchfit as bf

SYSTEMS = {
    "burgers": ("burgers_shock", {"advection": 1, "viscosity": 0.01 / np.pi}),
    "kdv": ("KdV", {"advection": 1, "dispersion": 0.0025}),
    "allen_cahn": ("AC", {"reaction": 5, "diffusion": 1e-4}),
}
CASES = {  # the system, the noise, and what is kept
    "burgers-scattered": ("burgers", 0.01, "scattered"),
    "kdv": ("kdv", 0.01, "all"),
    "kdv-scattered": ("kdv", 0.01, "scattered"),
    "kdv-two": ("kdv", 0.0, "two"),
    "allen-cahn": ("allen_cahn", 0.1, "all"),
}


def run(case: str, verb: str, seed: int) -> tuple[np.ndarray, np.ndarray, float, str]:
    """The coefficients' errors and standard errors in percent, the field's RMSE, and the status."""
    system, share, kept = CASES[case]
    file, true = SYSTEMS[system]
    clean = bf.read(Path(os.environ["BATCHFIT_DATA"]) / "fields" / f"{file}.mat")
    rows = [40, 160] if kept == "two" else slice(None)
    t, truth = clean.t[rows], clean.values.real[rows]
    y = noisy(truth, share, seed)
    if kept == "scattered":
        y[np.random.default_rng([seed, 1]).permutation(y.size).reshape(y.shape) >= 2000] = np.nan
    guesses = {n: bf.Parameter(v * f) for (n, v), f in zip(true.items(), (0.5, 2), strict=True)}
    walls = {"boundary": "dirichlet"} if system == "burgers" else {}
    model = getattr(bf.models, system)(**guesses, **walls)
    result = getattr(bf, verb)(model, bf.Data(t, y), seed=seed)
    errors, stated = (
        100 * np.array([found[name] / value for name, value in true.items()])
        for found in (result.parameters, result.errors)
    )
    status = result.status + ("" if result.verdict["at_noise_level"] else ", above the noise")
    return errors - 100, stated, rms(result.states - truth), status


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--verb", choices=["denoise", "fit"], default="denoise")
    options = parser.parse_args()
    if "BATCHFIT_DATA" not in os.environ:
        sys.exit("Set BATCHFIT_DATA to the folder that holds fields/.")
    for case in options.cases:
        for seed in options.seeds:
            (errors, stated, rmse, status), seconds, peak = alone(run, case, options.verb, seed)
            both = ", ".join(f"{e:+.4f} ± {s:.4f}%" for e, s in zip(errors, stated, strict=True))
            cost = f"{seconds:.0f} s, {peak:.2f} GB"
            print(f"{case}, seed {seed}: {both}; RMSE {rmse:.2g}; {status}; {cost}", flush=True)
