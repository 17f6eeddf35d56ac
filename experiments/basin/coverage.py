"""How often the 95% intervals of 200 small Lorenz-96 studies cover the rate of one large study.

Each small study has a seed of its own, and so its own trajectories, noise and guesses.
"""

import argparse

import numpy as np

import batchfit as bf
from batchfit.results.basin.rates import wilson_interval

STUDIES, GUESSES = 200, 8

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1000)
    seed, model = parser.parse_args().seed, bf.models.lorenz96()
    options = {"observe": ["1,2", "1,3", "1,4", "1,2,4"], "steps": 600, "horizon": 0}
    large = bf.basin(model, trajectories=4000, guesses=2, seed=seed, **options)
    rates = large.rates()[0][:, None]
    print("sets", *large.sets, "succeed in", *(f"{rate:.1%}" for rate in rates[:, 0]))
    for k, count in enumerate((6, 18)):
        seeds = {"seed": seed + 1 + k * STUDIES + np.arange(STUDIES)}
        found = bf.basin(model, trajectories=count, guesses=GUESSES, sweep=seeds, **options).rates()
        binomial = np.vectorize(wilson_interval)(found[0], count * GUESSES)
        for name, (low, high) in {"over trajectories": found[1:], "binomial": binomial}.items():
            covered = np.mean((low <= rates) & (rates <= high), axis=1)
            print(f"{count} trajectories, {name}:", *(f"{share:.1%}" for share in covered))
