"""A million Tofts voxels with their errors: time, memory, coverage, and how many starts they need.

The times include compilation.
"""

import argparse
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from images import TOFTS, scan
from scipy.special import stdtrit

import batchfit as bf

COMPARED = 10_000  # voxels, which also get every start


def timed(count: int, starts: int) -> tuple[float, np.ndarray]:
    (stack, truth), started = scan(count), time.perf_counter()
    maps = bf.fit_many(TOFTS, stack, starts=starts)
    seconds, reach = time.perf_counter() - started, stdtrit(len(stack.t) - 3, 0.975)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    covered = [
        np.mean(abs(maps.parameters[k] - v) < reach * maps.errors[k]) for k, v in truth.items()
    ]
    print(
        f"{count:,} voxels, starts={starts}: {seconds:.1f} s, {peak:.2f} GB. "
        f"{np.sum(maps.status == 'converged'):,} converged. 95% intervals cover "
        f"{', '.join(f'{100 * own:.1f}%' for own in covered)}.",
        flush=True,
    )
    return seconds, maps.sse


def with_every_start(count: int) -> np.ndarray:
    stack = scan(count)[0]
    return bf.fit_many(TOFTS, [*map(stack.record, range(min(count, COMPARED)))]).rows["sse"]


def apart(function, *arguments):  # noqa: ANN001, ANN002, ANN201
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=1_000_000)
    count, os.environ["BATCHFIT_CACHE"] = parser.parse_args().voxels, "off"
    (few, _), (one, _), (default, sse) = (
        apart(timed, *own) for own in ((count // 10, 1), (count, 1), (count, 32))
    )
    every = apart(with_every_start, count)
    print(
        f"Ten times the voxels take {one / few:.1f} times as long, and default starts "
        f"{default / one:.1f} times. {np.sum(sse[: len(every)] <= (1 + 1e-6) * every):,} of "
        f"{len(every):,} have the optimum of all 32 starts."
    )
