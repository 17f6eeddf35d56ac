"""The same jobs under two installations, in turns, to compare two versions of JAX.

    python experiments/benchmarks/jax_versions.py .venv/bin/python .venv-newest/bin/python

Each figure is the best of several fresh processes. "first" includes compilation, and "again" is
the same call with another seed.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable

ROUNDS = 5


def jobs() -> dict[str, Callable[[int], object]]:
    import jax.numpy as jnp
    import numpy as np

    import batchfit as bf

    def sir(t: float, x: jnp.ndarray, p: dict) -> jnp.ndarray:
        infections = p["beta"] * x[0] * x[1] / 763
        return jnp.array([-infections, infections - p["gamma"] * x[1]])

    outbreak = bf.ODE(
        sir,
        states=["S", "I"],
        parameters={"beta": bf.Parameter(lower=0, upper=10), "gamma": bf.Parameter(0.5)},
        observe={"reports": "I"},
        initial={"S": 762, "I": 1},
        t0=0,
    )
    t = np.linspace(1, 14, 20)
    clean = bf.simulate(outbreak, t, parameters={"beta": 1.7, "gamma": 0.45}).states[:, 1]
    noises = np.random.default_rng(0).normal(0, 10, (1024, len(t)))
    records = [bf.Data(t, {"reports": clean + noise}) for noise in noises]
    states = [f"x{k + 1}" for k in range(9)]
    network = bf.ODE(
        lambda t, x, p: p["a"] * (jnp.tanh(jnp.roll(x, 1)) - jnp.tanh(jnp.roll(x, -2))) - x,
        states=states,
        parameters={"a": bf.Parameter(8.17, lower=4, upper=20)},
        guess=dict.fromkeys(states, (-9, 14)),
    )
    study = {"observe": "1,2,4", "trajectories": 8}
    return {
        "basin study": lambda seed: bf.basin(bf.models.lorenz96(), **study, guesses=96, seed=seed),
        "fit_many": lambda seed: bf.fit_many(outbreak, records, starts=16, seed=seed),
        "tanh model": lambda seed: bf.basin(network, **study, guesses=32, seed=seed),
    }


def measure(name: str) -> dict[str, float]:
    job, seconds = jobs()[name], {}
    for seed, call in enumerate(["first", "again"]):
        started = time.perf_counter()
        job(seed)
        seconds[call] = time.perf_counter() - started
    return seconds


def compare(pythons: list[str]) -> None:
    for name in ("basin study", "fit_many", "tanh model"):
        runs: dict[str, list] = {python: [] for python in pythons}
        for python in ROUNDS * pythons:
            command = [python, __file__, "--measure", name]
            runs[python].append(json.loads(subprocess.check_output(command)))
        for call in ("first", "again"):
            old, new = (min(run[call] for run in runs[python]) for python in pythons)
            print(f"{name}, {call}: {old:.2f} s, {new:.2f} s, ratio {new / old:.2f}", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--measure":
        print(json.dumps(measure(sys.argv[2])))
    else:
        compare(sys.argv[1:3])
