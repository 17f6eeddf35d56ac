"""What the independent simulation, and the search for switches, add to a fit's time.

python experiments/benchmarks/check_cost.py

Each job runs in fresh processes, with and without them in turns, and the best of each counts.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from unittest import mock

import jax.numpy as jnp
import numpy as np

import batchfit as bf
from batchfit.links.multiple_shooting.links import MultipleShooting
from batchfit.links.single_shooting.links import SingleShooting
from batchfit.problem import switches
from batchfit.problem.parts import Links

ROUNDS = 3
JOBS = "fit, SIR", "fit_many, 1,024 SIR records of 16 starts", "fit, Lorenz-63, 2,001 samples"
JOBS += "fit, SIR from unknown cases", "fit_many, 256 such records of 16 starts"


def sir(t: float, x: jnp.ndarray, p: dict) -> jnp.ndarray:
    infections = p["beta"] * x[0] * x[1] / 763
    return jnp.array([-infections, infections - p["gamma"] * x[1]])


def jobs() -> dict[str, Callable]:
    unknowns = {"beta": bf.Parameter(lower=0, upper=10), "gamma": bf.Parameter(0.5)}
    known = {"observe": {"y": "I"}, "initial": {"S": 762, "I": 1}, "t0": 0}
    model, t = bf.ODE(sir, states=["S", "I"], parameters=unknowns, **known), np.arange(1, 15)
    clean = bf.simulate(model, t, parameters={"beta": 1.7, "gamma": 0.45})["y"]
    noise = 10 * np.random.default_rng(0).normal(size=(1024, len(t)))
    records = [bf.Data(t, {"y": clean + own}) for own in noise]
    lorenz = bf.models.lorenz63(rho=bf.Parameter(25.0))
    options = {"initial": [1, 5, 20], "parameters": {"rho": 28.0}, "noise": 0.5}
    chaos = bf.simulate(lorenz, 0.02 * np.arange(2001), **options)
    known["initial"] = {"S": 762}
    open_model = bf.ODE(sir, states=["S", "I"], parameters=unknowns, **known)
    calls = (
        lambda: bf.fit(model, records[0]),
        lambda: bf.fit_many(model, records, starts=16),
        lambda: bf.fit(lorenz, chaos),
        lambda: bf.fit(open_model, records[0]),
        lambda: bf.fit_many(open_model, records[:256], starts=16),
    )
    return dict(zip(JOBS, calls, strict=True))


def switch_off() -> None:
    """For single and multiple shooting. A patch fails if its target has moved."""
    passed = {"agrees": True, "distance": 0.0, "text": ""}
    for links in (MultipleShooting, SingleShooting):
        mock.patch.multiple(
            links,
            checked=lambda self, _, best, which: ([passed] * len(which), None),
            prepare_check=Links.prepare_check,
        ).start()
    mock.patch.object(
        switches, "with_switches", lambda records, _: (records, switches.Stepping())
    ).start()


def measure(name: str, checked: bool) -> None:
    if not checked:
        switch_off()
    job, seconds = jobs()[name], []
    while len(seconds) < 2 or sum(seconds[1:]) < 1:
        started = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - started)
    print(seconds[0], min(seconds[1:]))


def main() -> None:
    for name in JOBS:
        commands = [[sys.executable, __file__, name, kind] for kind in ("on", "off")] * ROUNDS
        seconds = np.array([subprocess.check_output(c).split() for c in commands], float)
        on, off = seconds.reshape(ROUNDS, 2, 2).min(axis=0)
        first, second = (
            f"{a:.3g} s for {b:.3g} s ({a / b:.2f})" for a, b in zip(on, off, strict=True)
        )
        print(f"{name}: first call {first}, later ones {second}", flush=True)


if __name__ == "__main__":
    measure(sys.argv[1], sys.argv[2] == "on") if sys.argv[1:] else main()
