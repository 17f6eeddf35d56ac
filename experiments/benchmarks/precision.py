"""The share of float64 among the kernels' operations, and what mixed precision changes.

    python experiments/benchmarks/precision.py [CASE ...]

Each case runs by default and under GaussNewton(precision="double"), in turns. Then it runs once
more with each call of a kernel counted: a tape's instructions, and a step's products and
elimination. What XLA computes between the kernels is left out. The last case needs BATCHFIT_DATA.
"""

import collections
import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

os.environ["BATCHFIT_CACHE"] = "off"
sys.path.insert(0, str(Path(__file__).parents[1] / "gpu_check"))

import jax
import numpy as np
import problems

import batchfit as bf
from batchfit.ensemble.counting import step_operations, tape_operations, walk_operations
from batchfit.keys import Key
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.term import DOUBLE, IDLE
from batchfit.linalg.walks.program import WalkProgram


def boehm() -> Callable:
    (file,) = Path(os.environ["BATCHFIT_DATA"]).rglob("Boehm*.yaml")
    return partial(bf.fit, *bf.read_petab(file), starts=256)


def partly_observed() -> Callable:
    model, data = problems.lorenz96(9, 1501)
    observed = bf.Data(data.t, {name: data[name] for name in ("x1", "x2", "x4", "x7")})
    return partial(bf.fit, model, observed)


CASES = {
    "sir": lambda: partial(bf.fit_many, problems.sir(), problems.epidemics(1000)),
    "robertson": lambda: partial(bf.fit, *problems.robertson(), starts=512),
    "lorenz96": partly_observed,
    "lorenz96-short": lambda: partial(bf.fit, *problems.lorenz96(9, 100)),
    "denoise": lambda: partial(bf.denoise, *problems.lorenz96(9, 1501)),
    "boehm": boehm,
}


def share_of_float64(call: Callable) -> float:
    counts, plain = collections.Counter[bool](), NativeBackend._call

    def note(tapes: float, steps: float, walks: bool, *given: np.ndarray) -> np.ndarray:
        mode, report = map(np.asarray, given)
        times = np.where(mode == IDLE, 0, report if walks else 1)
        counts[True] += times.sum() * tapes + times[mode == DOUBLE].sum() * steps
        counts[False] += times[mode != DOUBLE].sum() * steps
        return np.zeros(mode.shape, np.float32)

    def counted(own: Any, target: str, program: Any, inputs: list, sizes: list) -> Sequence:
        found = plain(own, target, program, inputs, sizes)
        if isinstance(program, WalkProgram):
            work = 0, walk_operations(program), True
        else:
            steps = step_operations(program) if target == "batchfit_step" else 0
            work = tape_operations(program), steps, False
        given = np.float32(0), inputs[0], jax.numpy.float32(found[0][0])
        zero = jax.pure_callback(partial(note, *work), *given, vmap_method="broadcast_all")
        return [part + zero for part in found]  # so that the call is not dropped

    anew = mock.patch.object(Key, "recall", lambda own, make, **_: make())
    with anew, mock.patch.object(NativeBackend, "_call", counted):
        call()
    return counts[True] / counts.total()


def timed(call: Callable) -> tuple[float, list[bf.Result]]:
    started = time.perf_counter()
    found = call()
    return time.perf_counter() - started, [found] if hasattr(found, "errors") else found


def apart(mixed: bf.Result, double: bf.Result) -> float:
    """The largest difference of a parameter, in standard errors."""
    errors = double.errors
    return np.nanmax([abs(mixed.parameters[k] - double.parameters[k]) / errors[k] for k in errors])


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        call = CASES[name]()
        both = call, partial(call, solver=bf.GaussNewton(precision="double"))
        turns = [[timed(own) for own in both] for _ in range(4)]
        mixed, double = np.median([[own[0] for own in turn] for turn in turns[1:]], axis=0)
        largest = max(map(apart, turns[0][0][1], turns[0][1][1]))
        print(
            f"{name}: {share_of_float64(call):.1%} in float64; {mixed:.2f} s, and {double:.2f} s "
            f"in float64; answers within {largest:.1g} standard errors",
            flush=True,
        )
