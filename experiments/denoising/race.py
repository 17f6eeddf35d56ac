"""How soon batchfit reaches the lowest RMSE of the paper's method, on Lorenz-96 with 100% noise.

Each is timed to where it first comes within 1% of that RMSE: the paper's method by iteration, and
batchfit, with default settings, by trial of the weight. batchfit runs from a cold start, with
compilation, and then again in the same process. Times are seconds of CPU. Neither method can
know that moment without the truth, so their whole runs are timed too.
"""

import argparse
import math
import time
from functools import partial
from typing import Any

import jax.numpy as jnp
from baselines import paper_method
from systems import clock, lorenz96, lorenz96_field, noisy, rmse

import batchfit as bf
from batchfit.ensemble.runner import Runner

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--iterations", type=int, default=30_000, help="of the paper's method")
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

t, truth = lorenz96()
y = noisy(truth, 1.0, seed=options.seed)
history: list[tuple[float, float]] = []


def watch(seconds: float, states: jnp.ndarray) -> None:
    history.append((seconds, rmse(states, truth)))
    if len(history) % 1000 == 0:
        print(
            f"  iteration {len(history)}: RMSE {history[-1][1]:.3f}, {seconds:.0f} s CPU",
            flush=True,
        )


with clock() as took:
    paper_method(partial(lorenz96_field, xp=jnp), t, y, options.iterations, watch=watch)
target, final = min(error for _, error in history), history[-1][1]
theirs = next(seconds for seconds, error in history if error <= 1.01 * target)
print(f"paper's method: RMSE {target:.3f} after {theirs:.0f} s CPU")
print(f"  it ends at RMSE {final:.3f} ({took.text})", flush=True)
run = Runner.run


def watched(*arguments: Any) -> dict:
    rows = run(*arguments)
    history.append((time.process_time() - began, rmse(rows["states"][0], truth)))
    return rows


Runner.run = watched
for start in ("cold", "compiled"):
    history, began = [], time.process_time()
    with clock() as took:
        error = rmse(bf.denoise(bf.models.lorenz96(40, 16.0), bf.Data(t, y)).states, truth)
    ours = next((seconds for seconds, error in history if error <= 1.01 * target), math.inf)
    print(
        f"batchfit, {start}: there after {ours:.1f} s, {theirs / ours:.1f} times sooner; "
        f"it ends at RMSE {error:.3f} ({took.text})"
    )
