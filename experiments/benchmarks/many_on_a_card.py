"""Estimate the pools of a default fit_many on a card that is absent, as `bench --target` does.

    python experiments/benchmarks/many_on_a_card.py [TARGET]

It fits 1,000 SIR records on the CPU, and counts each call of a kernel. A call costs the
instructions of that kernel's PTX, for each window or attempt. Every member takes as many attempts
as the slowest of its call. It needs the extra `cuda-compile`.
"""

import collections
import os
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

os.environ |= {"BATCHFIT_CACHE": "off", "JAX_PLATFORMS": "cpu"}
sys.path.insert(0, str(Path(__file__).parents[1] / "gpu_check"))

import jax
import numpy as np
import problems

import batchfit as bf
from batchfit.cuda import nvrtc
from batchfit.cuda.cards import CARDS, Collected
from batchfit.cuda.emit import WALK, WARP, Team, emit
from batchfit.cuda.walks import emit_walk
from batchfit.ensemble.counting import WORDS, walk_operations
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.runner import Runner
from batchfit.keys import Key
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.term import DOUBLE, SINGLE
from batchfit.linalg.walks.program import WalkProgram
from batchfit.tasks.bench.compiled import LOW_SHARE, SHARE, cycles_of, passes_on

RECORDS, TEAM = 1000, Team(True, WARP)
TARGET = sys.argv[1] if sys.argv[1:] else "sm_89"
CARD, plain_call, plain_run = CARDS[TARGET], NativeBackend._call, Runner.run
totals: dict[str, float] = collections.defaultdict(float)
pools: list[Pool] = []


def cycles_by_mode(program: Any) -> dict[int, float]:
    """The cycles of a walk's attempt, or of all the windows of an evaluation."""
    if isinstance(program, WalkProgram):
        each = cycles_of(nvrtc.compile_for(TARGET, emit_walk(program).text).ptx, CARD)
        # The PTX has the tangent's tape once, in a loop over the directions.
        turns = WORDS * walk_operations(program) / len([*program.attempt, *program.tangent])
        return {SINGLE: turns * each[WALK[0]], DOUBLE: turns * each[WALK[1]]}
    source = emit(program, program.tapes(), TEAM, ["Mode", "X"])
    (each,) = cycles_of(nvrtc.compile_for(TARGET, source.text).ptx, CARD).values()
    return dict.fromkeys([SINGLE, DOUBLE], each * len(program.point.x))


def note(cycles: dict[int, float], walks: bool, *given: np.ndarray) -> np.ndarray:
    mode, report = map(np.asarray, given)
    for own, each in cycles.items():
        attempts = report.max(where=mode == own, initial=0) if walks else 1
        totals["cycles"] += each * float(attempts) * np.sum(mode == own)
    return np.zeros(mode.shape, np.float32)


def counted(own: Any, target: str, program: Any, inputs: list, sizes: list) -> Sequence:
    found = plain_call(own, target, program, inputs, sizes)
    work = partial(note, cycles_by_mode(program), isinstance(program, WalkProgram))
    given = np.float32(0), inputs[0], jax.numpy.float32(found[0][0])
    zero = jax.pure_callback(work, *given, vmap_method="broadcast_all")
    return [part + zero for part in found]  # so that the call is not dropped


def noted_run(own: Runner, pool: Pool, ids: np.ndarray, *rest: Any) -> dict:
    started = time.perf_counter()
    rows = plain_run(own, pool, ids, *rest)
    totals["seconds"] += time.perf_counter() - started
    totals["problems"] += len(ids)
    totals["iterations"] += rows["iterations"].sum()
    pools.append(pool)
    return rows


if __name__ == "__main__":
    call = partial(bf.fit_many, problems.sir(), problems.epidemics(RECORDS))
    call()
    started = time.perf_counter()
    with mock.patch.object(Runner, "run", noted_run):
        call()
    outside = time.perf_counter() - started - totals["seconds"]
    print(f"On this CPU: {totals['seconds']:.2f} s in the pools, and {outside:.2f} s outside them")
    anew = mock.patch.object(Key, "recall", lambda own, make, **_: make())
    with anew, mock.patch.object(NativeBackend, "_call", counted):
        call()
    passes = passes_on(TARGET, pools[0], TEAM, Collected())
    iterations, cycles = totals["iterations"], totals["cycles"] / totals["iterations"]
    print(
        f"{totals['problems'] / RECORDS:.0f} problems and {iterations / RECORDS:.0f} iterations "
        f"for a record; {passes.pool.width:,} lanes; {passes.iteration.kernels} kernels, "
        f"{passes.iteration.bytes / passes.pool.width / 1e3:.1f} kB and {cycles:,.0f} cycles for "
        f"a member-iteration; {passes.refill.kernels} kernels for a refill"
    )
    for share in (SHARE, LOW_SHARE):
        each = passes.seconds(CARD, share, iterations / totals["problems"], cycles)
        rate = RECORDS / totals["problems"] / each
        print(f"Estimated for {CARD.name}, at {share:.0%}: {rate:,.0f} records per second")
