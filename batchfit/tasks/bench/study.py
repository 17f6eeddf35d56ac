"""The Lorenz-96 study that the benchmarks solve, and the process that each runs in."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from batchfit.hints import Json
    from batchfit.tasks.basin.job import Study


def lorenz96_study(states: int, nodes: int, trajectories: int = 6, horizon: int = 0) -> "Study":
    """With a third of its states observed."""
    from batchfit.models.systems.lorenz import lorenz96
    from batchfit.objectives.weak import Weak4DVar
    from batchfit.tasks.basin.job import Study
    from batchfit.tasks.basin.twins import make_twins

    model = lorenz96(states)
    twins = make_twins(model, model.values(), trajectories, 0.01, nodes - 1 + horizon, 0.2, seed=0)
    observed = tuple(k for k in range(states) if k % 9 in (0, 1, 3))
    return Study(model, Weak4DVar(weights={}, step=0.01), twins, [observed], horizon, "box", 0)


def in_own_process(module: str, arguments: list, environment: Mapping[str, str]) -> "Json":
    """What a module prints for these arguments, or its last words as "failure"."""
    child = subprocess.run(
        [sys.executable, "-m", module, json.dumps(arguments)],
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", **environment},
        capture_output=True,
        text=True,
    )
    if child.returncode == 0:
        return json.loads(child.stdout.splitlines()[-1])
    last_words = child.stderr.strip().splitlines() or [f"exit status {child.returncode}"]
    return {"failure": last_words[-1]}
