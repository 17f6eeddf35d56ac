"""A sweep of 8 noises x 4 lengths against the same problems in 32 calls: rates, programs and time.

`--steps 1400 1430 1470 1500` shows the price of padding.
"""

import argparse

import jax
import numpy as np

import batchfit as bf

NOISES = [0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[250, 500, 1000, 1500])
    lengths, programs = parser.parse_args().steps, []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **details: programs.append((event, details.get("fun_name")))
    )
    model, options = bf.models.lorenz96(), {"observe": ["1,2,4"], "guesses": 16, "seed": 3}
    swept = bf.basin(model, sweep={"noise": NOISES, "steps": lengths}, **options)
    count = sum("backend_compile" in event and name == "jit(program)" for event, name in programs)
    calls = [bf.basin(model, noise=n, steps=s, **options) for n in NOISES for s in lengths]
    apart = np.concatenate([own.succeeded() for own in calls]) != swept.succeeded()
    solving = sum(own.solve_seconds for own in calls)
    print(
        f"{swept.problems:,} problems in {count} programs. Solving takes "
        f"{swept.solve_seconds / solving:.2f} times the calls' {solving:.1f} s. {apart.sum()} "
        "problems succeed in one and not in the other."
    )
