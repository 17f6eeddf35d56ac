"""Lorenz-96: the default objective, the basin study's path against NumPy, and two cores."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from small import Row, in_turns, middle_turn, seconds

import batchfit as bf

PEERS = Path(__file__).parents[1] / "benchmarks" / "peers.py"
STUDY = """
import os, sys, batchfit as bf
os.sched_setaffinity(0, map(int, sys.argv[1:]))
study = lambda guesses: bf.basin(bf.models.lorenz96(), observe=["1,2,4"], guesses=guesses)
study(1)
print("ready", flush=True)
input()
cores = len(sys.argv[1:])  # each gets as much, so that the last problems' idle lanes weigh alike
print(study(96 * cores).solve_seconds / cores)
"""


def default_objective() -> list[Row]:
    """Each call has new data. Every answer must be the true trajectory."""
    truth, t = bf.models.lorenz96(20, 8.17), 0.025 * np.arange(561)
    model = truth.with_parameters({"forcing": bf.Parameter(lower=4, upper=20)})
    observed = [state for k, state in enumerate(truth.states) if k % 5 in (0, 2)]
    runs = [bf.simulate(truth, t, noise=0.5, seed=seed) for seed in range(100, 106)]

    def fit(objective: object, left: list) -> None:
        run = left.pop()
        data = bf.Data(t[400:], {state: run[state][400:] for state in observed})
        found = bf.fit(model, data, objective=objective).states
        assert np.mean((found - run.states[400:]) ** 2) < 0.1

    # The default goes first, so it pays for what both compile.
    sides = partial(fit, None, [*runs]), partial(fit, bf.Weak4DVar(), [*runs])
    job = "Lorenz-96, 8 of 20 states, 161 samples: the default objective against `Weak4DVar()`"
    ours, theirs = in_turns(*sides, rounds=5)[1]
    return [(job, seconds(ours), seconds(theirs), f"{ours / theirs:.1f} times as long")]


def _against_numpy(job: str, options: str, peer: str = "tuned", **variables: str) -> Row:
    """Both sides succeed as often, so it is the ratio of the times of a solve."""

    def turn() -> list[float]:
        with tempfile.NamedTemporaryFile() as file:
            command = [sys.executable, PEERS, "--peers", peer, "--json", file.name]
            command += options.split()
            subprocess.run(command, env=os.environ | variables, check=True, stdout=sys.stderr)
            return [run["seconds"] / len(run["correct"]) for run in json.load(file)]

    ours, theirs = middle_turn([turn() for _ in range(3)])
    return job, seconds(ours), seconds(theirs), f"{theirs / ours:.1f} times as fast"


def basin() -> list[Row]:
    job = "A solve of the basin study on one core, against NumPy and LAPACK with our stages"
    plain, avx2 = "--schemes trapezoid", {"BATCHFIT_ISA": "avx2"}
    return [
        _against_numpy(job, plain),
        _against_numpy("the same, with our kernel held to AVX2", plain, **avx2),
        _against_numpy("on AVX2, if NumPy also ends its stages as early", plain, "matched", **avx2),
        _against_numpy('on AVX2, with `scheme="central"`', "--schemes central", **avx2),
        _against_numpy("on AVX2, with 20 states", f"{plain} --states 20 --guesses 16", **avx2),
        _against_numpy("on AVX2, with 40 states", f"{plain} --states 40 --guesses 4", **avx2),
    ]


def _studies(*cores: list[int]) -> float:
    """Studies per second, of one process on each set of cores at once."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    children = [
        subprocess.Popen([sys.executable, "-c", STUDY, *map(str, own)], **pipes) for own in cores
    ]
    for child in children:
        child.stdout.readline()
    for child in children:
        print(file=child.stdin, flush=True)
    return sum(1 / float(child.communicate()[0]) for child in children)


def two_cores() -> list[Row]:
    a, b = sorted(os.sched_getaffinity(0))[:2]
    turns = [[_studies([a]), _studies([a, b]), _studies([a], [b])] for _ in range(3)]
    one, threads, processes = np.median(turns, axis=0)
    return [
        (job, seconds(1 / rate), seconds(1 / one), f"{rate / one:.2f} times as fast")
        for job, rate in [
            ("Per 1,728 of those solves, two cores against one", threads),
            ("the same, as two processes that share nothing", processes),
        ]
    ]
