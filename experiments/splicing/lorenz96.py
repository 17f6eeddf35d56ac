"""Splicing against independent restarts that get the same time, and the verdict against the truth.

A success is a mean squared error of the states below 0.01. The defaults of `Splice` were tuned on
seeds 100 and 101, so any other seed is fresh.
"""

import argparse
import math

import numpy as np

import batchfit as bf
from batchfit.analysis.observed_sets import label, observed_sets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--observe", nargs="+", default=["all"], help="sets, such as 1 1,5")
parser.add_argument("--states", type=int, default=9)
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--trajectories", type=int, default=36)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--no-restarts", action="store_true")
options = parser.parse_args()

model = bf.models.lorenz96(options.states)
study = {name: getattr(options, name) for name in ("steps", "trajectories", "seed")}
errors, calm = [], []
print("observed: spliced, s per record, rounds; best of restarts (their number); errors of misses")
for observed in map(label, observed_sets(model, options.observe)):
    spliced = bf.basin(model, observe=observed, search=bf.Splice(), **study)
    print(
        f"{observed}: {spliced.succeeded().sum()} of {spliced.problems}, "
        f"{spliced.solve_seconds / spliced.problems:.2f} s, "
        f"{np.median(spliced.rows['rounds']):g} rounds; ",
        end="",
        flush=True,
    )
    errors += spliced.rows["state_error"].tolist()
    calm += spliced.rows["at_noise_level"].tolist()
    if options.no_restarts:
        print(spliced.rows["state_error"].round(3), flush=True)
        continue
    # One start for each record, with its verdict. It also tells what a restart costs.
    single = bf.basin(model, observe=observed, guesses=1, search=bf.Splice(rounds=0), **study)
    guesses = math.ceil(spliced.solve_seconds / single.solve_seconds)
    plain = bf.basin(model, observe=observed, guesses=guesses, **study)
    if plain.solve_seconds < spliced.solve_seconds:
        guesses = math.ceil(guesses * spliced.solve_seconds / plain.solve_seconds)
        plain = bf.basin(model, observe=observed, guesses=guesses, **study)
    best = np.nanargmin(plain.rows["cost"].reshape(guesses, -1), axis=0)
    restarted = plain.succeeded().reshape(guesses, -1)[best, np.arange(len(best))]
    misses = spliced.rows["state_error"][~spliced.succeeded()].round(3)
    print(f"{restarted.sum()} ({guesses}); {misses}", flush=True)
    errors += single.rows["state_error"].tolist()
    calm += single.rows["at_noise_level"].tolist()

right, said = np.array(errors) < 0.01, np.array(calm, bool)
print(f'false "at noise level": {np.sum(said & ~right)} of {np.sum(~right)} wrong fits')
print(f"  their errors: {np.sort(np.array(errors)[said & ~right]).round(3)}")
print(f"false alarms: {np.sum(~said & right)} of {np.sum(right)} right fits")
