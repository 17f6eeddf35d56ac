"""The share of this machine's dgemm rate that a whole iteration reaches, on one core. Linux only.

An iteration is credited with the 8.4 Mflop of dense block arithmetic that assembling, factorising
and solving take for 1501 nodes of 9 states. The model, its Jacobian and the pool count as overhead.
"""

import os
import time

for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(name, None)
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np  # noqa: E402

import batchfit as bf  # noqa: E402

WORK, SIZE = 8.4e6, 1500

a, times = np.random.default_rng(0).random((SIZE, SIZE)), []
for _ in range(8):
    started = time.perf_counter()
    a @ a.copy()
    times.append(time.perf_counter() - started)
peak = 2 * SIZE**3 / min(times)
result = bf.basin(bf.models.lorenz96(), observe="1,2,4", guesses=48)
each = result.solve_seconds / result.rows["iterations"].sum()
print(f"dgemm {peak / 1e9:.1f} Gflop/s; {1e3 * each:.3f} ms per member-iteration")
print(f"that is {WORK / each / 1e9:.1f} Gflop/s, or {WORK / each / peak:.0%} of dgemm")
