"""The Lorenz-96 study that the benchmarks solve, and the process that each runs in."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from batchfit.hints import Json
    from batchfit.tasks.basin.job import Study


def lorenz96_study(
    states: int, nodes: int, trajectories: int = 6, horizon: int = 0, **options: Any
) -> "Study":
    """By default with a third of its states observed. Other `options` are a `Setting`'s."""
    from batchfit.ensemble.runner import Runner
    from batchfit.models.systems.lorenz import lorenz96
    from batchfit.tasks.basin.design import Design
    from batchfit.tasks.basin.setting import Setting

    observed = options.pop("observed", [k for k in range(states) if k % 9 in (0, 1, 3)])
    setting = Setting(steps=nodes - 1, horizon=horizon, **options)
    design = Design(lorenz96(states), setting, [k + 1 for k in observed], trajectories)
    return design.studies(Runner())[0]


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
