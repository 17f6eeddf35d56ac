"""Measure the throughput of this machine on Lorenz-96, varying one setting at a time.

Each setting runs in a process of its own, so that its compile time and peak memory are its own.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from batchfit.errors import check_choice, check_positive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from batchfit.hints import Json

BASE = {"width": None, "nodes": 1501, "states": 9, "precision": "mixed"}
BASE |= {"solver": "gauss-newton", "backend": "auto"}
# Widths are multiples of the one that the back end chooses.
VARIATIONS: dict[str, list] = {
    "width": [0.25, 0.5, 2],
    "nodes": [151, 15001],
    "states": [6, 18],
    "precision": ["double"],
    "solver": ["lbfgs"],
    "backend": ["xla", "blocked"],
}
FIGURES = ["solves_per_second", "correct_per_second", "ms_per_iteration"]
FIGURES += ["compile_seconds", "peak_megabytes"]
TYPICAL_ITERATIONS = 40
MOST_ITERATIONS = 500


@dataclass(eq=False)
class BenchResult:
    rows: list["Json"]  # the first is of the default settings

    def to_dict(self) -> "Json":
        return {"rows": self.rows}

    def summary(self) -> str:
        head = "setting", "lanes", "solves/s", "correct/s", "ms/iteration", "compile s", "peak MB"
        lines = [
            f"Lorenz-96 with a third of its states observed, on {self.rows[0].get('device')}.",
            f"{head[0]:<22}" + "".join(f"{title:>14}" for title in head[1:]),
        ]
        for row in self.rows:
            cells = row.get("failure") or (
                f"{row['lanes']:>14}" + "".join(f"{_rounded(row[key]):>14}" for key in FIGURES)
            )
            lines.append(f"{row['label']:<22}{cells}")
        lines.append("An iteration is one member's, in wall time with all cores busy.")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        from batchfit.report.bench_plots import throughput

        return throughput([row for row in self.rows if "failure" not in row], _rounded)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def bench(
    vary: Sequence[str], seconds: float, progress: Callable[[str, int, int], None]
) -> BenchResult:
    check_positive("--seconds", seconds)
    plan: list[tuple[str, dict]] = [("default", {})]
    for name in vary:
        check_choice("--vary", name, [*VARIATIONS, "none"])
        mark = "x" if name == "width" else ""
        plan += [(f"{name} {value}{mark}", {name: value}) for value in VARIATIONS.get(name, ())]
    rows = []
    for done, (label, change) in enumerate(plan):
        progress("measuring", done, len(plan))
        setting = BASE | change
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        environment |= {"BATCHFIT_BACKEND": change["backend"]} if "backend" in change else {}
        command = [sys.executable, "-m", __name__, json.dumps(setting), str(seconds)]
        child = subprocess.run(command, env=environment, capture_output=True, text=True)
        if child.returncode == 0:
            figures = json.loads(child.stdout.splitlines()[-1])
        else:
            last_words = child.stderr.strip().splitlines() or [f"exit status {child.returncode}"]
            figures = {"failure": f"failed: {last_words[-1]}"}
        rows.append({"label": label} | setting | figures)
    progress("measuring", len(plan), len(plan))
    return BenchResult(rows)


def measure(setting: "Json", seconds: float) -> "Json":
    """Solve as many problems as take about `seconds`, and at least enough to fill the lanes."""
    import resource

    import jax
    import numpy as np

    from batchfit import LBFGS, GaussNewton, Weak4DVar
    from batchfit.ensemble.pool import Pool
    from batchfit.ensemble.runner import Runner
    from batchfit.ensemble.workers import worker_count
    from batchfit.models.lorenz import lorenz96
    from batchfit.tasks.basin.job import Study
    from batchfit.tasks.basin.twins import make_twins

    model, states = lorenz96(setting["states"]), setting["states"]
    twins = make_twins(model, model.values(), 6, 0.01, setting["nodes"] - 1, 0.2, seed=0)
    observed = tuple(k for k in range(states) if k % 9 in (0, 1, 3))
    study = Study(model, Weak4DVar(weights={}, step=0.01), twins, [observed], 0, "box", 0)
    solver = GaussNewton(precision=setting["precision"], max_iterations=MOST_ITERATIONS)
    pool = Pool(study.job(LBFGS() if setting["solver"] == "lbfgs" else solver))
    if setting["width"]:
        pool = Pool(pool.job, width=max(1, round(pool.width * setting["width"])))
    device = jax.local_devices()[0]
    on_cpu = device.platform == "cpu" and jax.local_device_count() == 1
    workers = worker_count(pool) if on_cpu else jax.local_device_count()

    def run(problems: int, iterations: int) -> tuple[dict, Runner]:
        limit = {"solver": pool.shared["solver"] | {"max_iterations": np.int64(iterations)}}
        runner = Runner()
        return runner.run(pool, np.arange(problems), "", limit), runner

    lanes = workers * pool.width
    compile_seconds = run(lanes, 1)[1].compile_seconds
    per_iteration = run(lanes, 4)[1].solve_seconds / 4
    problems = lanes * max(1, int(seconds / per_iteration / TYPICAL_ITERATIONS))
    rows, runner = run(problems, MOST_ITERATIONS)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    resident *= 1 if sys.platform == "darwin" else 1024
    return {
        "device": f"{workers} x {device.device_kind}, back end {pool.backend.name}",
        "lanes": pool.width,
        "problems": len(rows["id"]),
        "solves_per_second": len(rows["id"]) / runner.solve_seconds,
        "correct_per_second": np.sum(rows["state_error"] < 0.01) / runner.solve_seconds,
        "ms_per_iteration": 1e3 * runner.solve_seconds / rows["iterations"].sum(),
        "compile_seconds": compile_seconds,
        "peak_megabytes": (device.memory_stats() or {}).get("peak_bytes_in_use", resident) / 1e6,
    }


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]), float(sys.argv[2]))))
