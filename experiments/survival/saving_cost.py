"""What a checkpoint costs in a Lorenz-96 basin study, early and late in it.

Saves are made every two seconds, and their CPU time is set against the default interval.

    python experiments/survival/saving_cost.py [GUESSES]
"""

import sys
import tempfile
import time
from typing import Any

import numpy as np

import batchfit as bf
from batchfit.ensemble.checkpoint import SavedRun

DEFAULT_INTERVAL = 60


def main(guesses: int = 1000) -> None:
    saves, save = [], SavedRun.save

    def timed(run: SavedRun, *arguments: Any) -> None:
        started = np.array([time.perf_counter(), time.thread_time()])
        save(run, *arguments)
        saves.append([time.perf_counter(), time.thread_time()] - started)

    SavedRun.save = timed
    model = bf.models.lorenz96(9, bf.Parameter(8.17))
    with tempfile.TemporaryDirectory() as folder:
        bf.basin(model, observe=["1,2,4"], guesses=guesses, checkpoint=folder, checkpoint_every=2)
    (first, _), *middle, _ = saves  # the first imports Orbax, and the last has no members
    early, late = (np.median(half, axis=0) for half in np.array_split(middle, 2))
    print(f"{len(saves)} saves. The first took {first:.2f} s, while the workers went on.")
    for name, (wall, cpu) in {"early": early, "late": late}.items():
        print(
            f"{name}: {1000 * wall:.0f} ms, {1000 * cpu:.0f} ms of the saving thread's CPU; "
            f"{wall / DEFAULT_INTERVAL:.2%} of the default interval"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
