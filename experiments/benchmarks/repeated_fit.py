"""A second small `fit` of 32 starts, with new data, under each of some installations in turns.

python experiments/benchmarks/repeated_fit.py [PYTHON ...]
"""

import subprocess
import sys
import time

ROUNDS, REPEATS = 3, 7


def measure() -> float:
    import jax.numpy as jnp
    import numpy as np

    import batchfit as bf

    def sir(t: float, x: jnp.ndarray, p: dict) -> jnp.ndarray:
        infections = p["beta"] * x[0] * x[1] / p["n"]
        return jnp.array([-infections, infections - p["gamma"] * x[1]])

    model = bf.ODE(
        sir,
        states=["S", "I"],
        parameters={"beta": bf.Parameter(lower=0, upper=10), "gamma": bf.Parameter(0.5), "n": 763},
        observe={"reports": "I"},
        initial={"S": 762, "I": 1},
        t0=0,
    )
    t, seconds = np.arange(1, 15), []
    clean = bf.simulate(model, t, parameters={"beta": 1.7, "gamma": 0.45})["reports"]
    for noise in np.random.default_rng(0).normal(0, 10, (1 + REPEATS, len(t))):
        data, started = bf.Data(t, {"reports": clean + noise}), time.perf_counter()
        bf.fit(model, data)
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds[1:]))


if sys.argv[1:] == ["--measure"]:
    print(measure())
else:
    pythons = sys.argv[1:] or [sys.executable]
    runs = [
        [float(subprocess.check_output([python, __file__, "--measure"])) for python in pythons]
        for _ in range(ROUNDS)
    ]
    best = [min(column) for column in zip(*runs, strict=True)]
    for python, seconds in zip(pythons, best, strict=True):
        print(f"{python}: {seconds:.3f} s, {best[0] / seconds:.1f} times as fast as the first")
