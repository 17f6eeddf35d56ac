"""Best fits per second of the processor: `fit` with its defaults, and AMICI with fides.

    python experiments/petab/race.py PYTHON [NAME ...]

PYTHON has the peer: see peer_amici.py. Each side runs on one core until it has ten hits. The time
of `fit` is that of whole calls, with their revivals, checks and standard errors, after one call
that compiles. A program that a later call compiles counts against it.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from problems import hits, path_of, values

import batchfit as bf

HITS, CALLS, MOST_SECONDS, SEED = 10, 5, 900, 2000


def theirs(python: str, name: str) -> tuple[float, np.ndarray, float]:
    """The seconds of the set-up, each start's value, and the seconds of all."""
    command = [python, Path(__file__).with_name("peer_amici.py"), path_of(name), MOST_SECONDS, SEED]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(list(map(str, command)), **pipes) as peer:
        lines = (json.loads(line) for line in peer.stdout if line.startswith("{"))
        setup, found, seconds = next(lines)["setup"], np.zeros(0), 0.0
        for line in lines:
            found, seconds = np.append(found, line["value"]), seconds + line["seconds"]
            if hits(name, found) >= HITS and len(found) >= 40:
                break
        peer.terminate()
    return setup, found, seconds


def ours(name: str) -> tuple[float, np.ndarray, float]:
    started = time.process_time()
    model, data = bf.read_petab(path_of(name))
    bf.fit(model, data, seed=SEED)
    ready = time.process_time()
    found = [values(bf.fit(model, data, seed=SEED + 1 + k)) for k in range(CALLS)]
    return ready - started, np.concatenate(found), time.process_time() - ready


os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
for name in sys.argv[2:] or ["Bruno", "Boehm", "Sneyd"]:
    rates = []
    for side, (setup, found, seconds) in [("peer", theirs(sys.argv[1], name)), ("fit", ours(name))]:
        rates.append(hits(name, found) / seconds)
        print(
            f"{name}, {side}: {hits(name, found)} of {len(found)} starts in {seconds:.1f} s, "
            f"after a set-up of {setup:.0f} s",
            flush=True,
        )
    print(f"{name}: {rates[1] / rates[0]:.0f} times the best fits per second", flush=True)
