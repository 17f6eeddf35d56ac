"""Try everything on a GPU beside the CPU, and time the large jobs. `make gpu-check` calls this.

Each part has its own process and time limit, so a crash costs one row. The table and the JSON file
are written again as each row ends.
"""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

from batchfit.limits import cores

HERE = Path(__file__).parent
WHOLE = 900  # seconds
CORES_EACH = 2  # of parts that run side by side


class Part(NamedTuple):
    module: str
    name: str
    limit: int  # seconds on a GPU's machine


# In turns, the most important first. The parts of one turn run side by side, so a timing is alone.
KERNELS = (
    "doctor",
    "thread_kernels",
    "walk_kernels",
    "block_kernels",
    "double_kernels",
    "correcting",
    "products",
)
OTHERS = "resume", "denoise", "identify", "sample", "other_verbs"
OTHERS += "xla", "matrix_free", "blocked", "lbfgs", "sweep", "stack"
TIMINGS = (
    "fit_many",
    "stiff",
    "kuramoto_sivashinsky",
    "navier_stokes",
    "flow",
    "large_field",
    "peer",
)
TURNS = [
    [Part("checks", name, 75) for name in KERNELS],
    [Part("timings", "study", 120)],
    [Part("checks", name, 90) for name in OTHERS],
    *([Part("timings", name, 180)] for name in TIMINGS),
]


def run_part(part: Part, flags: list[str], limit: float, folder: Path) -> dict:
    """A part's row. All that it prints goes to its log."""
    row, started = {"part": part.name, "state": "FAILED"}, time.monotonic()
    if limit <= 0:
        return row | {"text": f"no time was left; run it with ONLY={part.name}", "seconds": 0}
    command = [sys.executable, HERE / "part.py", part.module, part.name, *flags]
    # Parts share the card, and each compiles afresh.
    variables = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "BATCHFIT_CACHE": "off"}
    with (log := folder / f"{part.name}.log").open("w") as file:
        child = subprocess.Popen(
            command, env=variables, stdout=file, stderr=file, start_new_session=True
        )
    try:
        child.wait(limit)
        lines = log.read_text(errors="replace").splitlines() or [""]
        if printed := [line for line in lines if line.startswith('{"state"')]:
            row |= json.loads(printed[-1])
        else:
            row["text"] = f"exit status {child.returncode}: {lines[-1][:300]}"
    except subprocess.TimeoutExpired:
        row["text"] = f"it was stopped after {limit:.0f} s"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)  # with whatever it started
        child.wait()
    return row | {"seconds": round(time.monotonic() - started)}


def line_of(row: dict) -> str:
    text = " ".join(row["text"].split()).replace("|", "\\|")
    return f"| {row['part']} | {row['state']} | {row['seconds']} | {text} |"


def machine(rehearsal: bool) -> str:
    """The cards and the cores. It asks a child, so that this process holds no card."""
    code = "from batchfit.device import gpus; print(*(g.device_kind for g in gpus()), sep=', ')"
    asked = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
    if not (cards := asked.stdout.strip()) and not rehearsal:
        why = "".join(asked.stderr.splitlines()[-1:])
        sys.exit(f"JAX sees no GPU here. `make gpu-rehearsal` needs none. {why}")
    return f"{'A rehearsal on the host' if rehearsal else cards}, with {cores().amount} cores"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=Path, required=True, help="the folder to write")
    parser.add_argument("--only", default="", help="some parts, between commas")
    parser.add_argument("--fault", default="", help="a part whose kernels get a planted fault")
    parser.add_argument("--rehearsal", action="store_true", help="small, through cuda-host")
    options = parser.parse_args()
    names = [part.name for turn in TURNS for part in turn]
    wanted = options.only.replace(",", " ").split() or names
    if unknown := {*wanted, *options.fault.split()} - {*names}:
        parser.error(f"there is no part {min(unknown)}. The parts are: {', '.join(names)}")
    deadline, title = time.monotonic() + WHOLE, machine(options.rehearsal)
    options.report.mkdir(parents=True, exist_ok=True)

    def run(part: Part) -> dict:
        flags = ["small"] * options.rehearsal + ["faulty"] * (part.name == options.fault)
        limit = min(WHOLE if options.only else part.limit, deadline - time.monotonic())
        return run_part(part, flags, WHOLE if options.rehearsal else limit, options.report)

    rows, table = [], [title, "", "| part | state | seconds | found |", "|---|---|---|---|"]
    print(*table, sep="\n", flush=True)
    turns = [sum(TURNS, [])] if options.rehearsal else TURNS
    each = 1 if options.rehearsal else CORES_EACH
    with ThreadPoolExecutor(max(1, cores().amount // each)) as threads:
        for turn in turns:
            for done in as_completed([threads.submit(run, p) for p in turn if p.name in wanted]):
                rows.append(done.result())
                table.append(line_of(rows[-1]))
                print(table[-1], flush=True)
                (options.report / "gpu-check.md").write_text("\n".join(table) + "\n")
                report = json.dumps({"machine": title, "rows": rows}, indent=1)
                (options.report / "gpu-check.json").write_text(report)
    sys.exit(any(row["state"] == "FAILED" for row in rows))


if __name__ == "__main__":
    main()
