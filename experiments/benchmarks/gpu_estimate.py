"""What one iteration of the GPU path launches and moves, and the throughput that this suggests.

Nothing here runs on a GPU. Library calls are counted in the program as lowered for CUDA. Fused
kernels and bytes are counted in the same program as XLA optimises it for the CPU, which stands in.
"""

import re
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from peer_worker import make_study

import batchfit as bf
from batchfit.ensemble.pool import Pool
from batchfit.linalg import xla
from batchfit.solvers.member import iterate

LANES, ITERATIONS = 64, 58  # the second is the mean over the whole study
# A workstation card: its memory, its bandwidth, the share of that reached, and a launch's seconds.
MEMORY, BANDWIDTH, SHARE, LAUNCH = 48e9, 960e9, 0.3, 5e-6
KERNEL = r"= \(?[a-z]+(\d*)\[([\d,]*)\].* (?:fusion|dot|custom-call|copy|reduce[\w-]*)\("

jax.config.update("jax_enable_x64", True)
job = make_study("trapezoid", 0).job(bf.GaussNewton())
pool = Pool(job, platform="cuda", width=LANES)
tickets = job.tickets(np.arange(LANES))
shared = jax.device_put(pool.shared)
own = jax.vmap(lambda ticket: ticket | job.expand(shared | ticket))(tickets)
arguments = pool.shared, own, pool.empty_lanes().members
lanes = min(4096, int(MEMORY // 2 // (12 * pool.shape.factor_bytes)))

for precision in (jnp.float32, jnp.float64):
    xla.in_own_precision = lambda solve, mode, kind=precision: solve(kind)

    @jax.jit
    def step(shared: dict, own: dict, members: tuple) -> tuple:
        one = lambda case, m: iterate(job.problem, job.solver, pool.backend, shared | case, m)  # noqa: E731
        return jax.vmap(one)(own, members)

    text = jax.export.export(step, platforms=["cuda"])(*arguments).mlir_module()
    calls = Counter(
        re.findall(r"custom_call @(\w+)|stablehlo\.(triangular_solve|dot_general)", text)
    )
    compiled = step.lower(*arguments).compile()
    entry = compiled.as_text().partition("\nENTRY")[2]
    outputs = re.findall(KERNEL, entry)
    sizes = (np.prod([*map(int, filter(None, shape.split(",")))]) for _, shape in outputs)
    written = sum(size * int(bits or 8) / 8 for size, (bits, _) in zip(sizes, outputs, strict=True))
    kernels, moved = len(outputs), 3 * written / LANES  # each array is taken to be read twice
    seconds = moved / (SHARE * BANDWIDTH) + kernels * LAUNCH / lanes
    print(f"{precision.__name__}: " + ", ".join(f"{n} {''.join(k)}" for k, n in calls.items()))
    print(f"  {kernels} kernels per iteration, {moved / 1e6:.1f} MB per member-iteration")
    print(
        f"  estimate for {lanes} lanes: {1e3 * seconds:.3f} ms per member-iteration, "
        f"{1 / (ITERATIONS * seconds):.0f} solves per second"
    )
