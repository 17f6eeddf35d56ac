"""Measure the throughput of this machine on Lorenz-96, varying one setting at a time.

Each setting runs in a process of its own, so that its compile time and peak memory are its own.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from batchfit.errors import BatchfitWarning, InputError, check_choice, check_positive
from batchfit.tasks.bench.study import in_own_process, lorenz96_study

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
FILLS = 4  # of a GPU's lanes, at least; the first and the last are off the clock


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
        if any(row.get("steady") for row in self.rows):
            lines.append("A GPU's rates are those while problems still wait for its lanes.")
        lines += filter(None, [self.rows[0].get("versions")])
        return "\n".join(lines)

    def plot(self) -> "Figure":
        from batchfit.report.bench_plots import throughput

        return throughput([row for row in self.rows if "failure" not in row], _rounded)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def bench(
    vary: Sequence[str],
    seconds: float,
    progress: Callable[[str, int, int], None],
    device: str = "auto",
) -> BenchResult:
    check_positive("--seconds", seconds)
    plan: list[tuple[str, dict]] = [("default", {})]
    for name in vary:
        check_choice("--vary", name, [*VARIATIONS, "none"])
        mark = "x" if name == "width" else ""
        plan += [(f"{name} {value}{mark}", {name: value}) for value in VARIATIONS.get(name, ())]
    rows: list[Json] = []
    while len(rows) < len(plan):
        progress("measuring", len(rows), len(plan))
        label, change = plan[len(rows)]
        setting = BASE | {"where": device} | change
        environment = {"BATCHFIT_BACKEND": change["backend"]} if "backend" in change else {}
        figures = in_own_process(__name__, [setting, seconds], environment)
        if not rows and "failure" in figures and device == "gpu":
            raise InputError(figures["failure"])
        if not rows and figures.get("where") == "gpu":
            plan.append(("the CPU", {"where": "cpu", "backend": "auto"}))
        if "failure" in figures:
            figures = {"failure": f"failed: {figures['failure']}"}
        rows.append({"label": label} | setting | figures)
    progress("measuring", len(plan), len(plan))
    return BenchResult(rows)


def measure(setting: "Json", seconds: float) -> "Json":
    """Solve as many problems as take about `seconds`, and at least enough to fill the lanes."""
    import resource

    import numpy as np

    from batchfit import LBFGS, GaussNewton, device
    from batchfit.ensemble.placement import WIDEST, Placement
    from batchfit.ensemble.pool import Pool
    from batchfit.ensemble.route import Run
    from batchfit.ensemble.runner import Runner
    from batchfit.ensemble.workers import worker_count
    from batchfit.linalg.backend import forced_backend
    from batchfit.store.provenance import environment

    where = setting["where"]
    if where == "auto" and device.gpus() and forced_backend() not in ("native", "cuda-host"):
        where = "gpu"
    solver = GaussNewton(precision=setting["precision"], max_iterations=MOST_ITERATIONS)
    job = lorenz96_study(
        setting["states"],
        setting["nodes"],
        solver=LBFGS() if setting["solver"] == "lbfgs" else solver,
    ).job()
    marks: list[tuple[float, int]] = []

    def run(problems: int, iterations: int) -> tuple[dict, Runner]:
        limit = {"solver": pool.shared["solver"] | {"max_iterations": np.int64(iterations)}}
        marks.clear()
        runner = Runner(progress=lambda _, done, total: marks.append((time.perf_counter(), done)))
        return runner.run(pool, np.arange(problems), Run(""), limit), runner

    with device.wanting(where):
        pool, plenty = Pool(job), np.arange(WIDEST * max(1, len(device.gpus())))
        if setting["width"]:
            width = Placement(pool).devices(plenty, pool.shared).pool.width
            pool = Pool(job, width=max(1, round(width * setting["width"])))
        started = time.perf_counter()
        placed = Placement(pool).devices(plenty, pool.shared).pool
        compile_seconds = time.perf_counter() - started
        workers = len(placed.devices) if len(placed.devices) > 1 else worker_count(placed)
        lanes = workers * placed.width
        run(lanes, 1)
        per_iteration = run(lanes, 4)[1].solve_seconds / 4
        fills = max(FILLS if placed.away else 1, int(seconds / per_iteration / TYPICAL_ITERATIONS))
        rows, runner = run(lanes * fills, MOST_ITERATIONS)
    rate = len(rows["id"]) / runner.solve_seconds
    if placed.away:  # thousands of lanes take long to fill and to drain
        times, done = np.transpose(marks)
        first, last = np.interp([lanes, lanes * (fills - 1)], done, times)
        rate = lanes * (fills - 2) / (last - first)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    resident *= 1 if sys.platform == "darwin" else 1024
    card, versions = placed.devices[0], environment()["versions"]
    versions |= {"driver": _driver()} if placed.backend.name == "cuda" else {}
    return {
        "device": f"{workers} x {card.device_kind}, back end {placed.backend.name}",
        "where": "gpu" if placed.on_gpu else "cpu",
        "versions": ", ".join(f"{name} {number}" for name, number in versions.items()),
        "steady": placed.away,
        "lanes": pool.placed.width,
        "problems": len(rows["id"]),
        "solves_per_second": rate,
        "correct_per_second": rate * np.mean(rows["state_error"] < 0.01),
        "ms_per_iteration": 1e3 / rate / rows["iterations"].mean(),
        "compile_seconds": compile_seconds,
        "peak_megabytes": (card.memory_stats() or {}).get("peak_bytes_in_use", resident) / 1e6,
    }


def _driver() -> str:
    from batchfit.cuda import driver, nvrtc

    return "{}.{} with NVRTC {}.{}".format(*driver.version(), *nvrtc.version())


if __name__ == "__main__":
    warnings.filterwarnings("error", "The GPU path is not used")  # the row says why
    try:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))
    except (InputError, BatchfitWarning) as error:
        sys.exit(str(error))
