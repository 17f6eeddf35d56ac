"""The headline ratios, each side by side in one run. It needs Linux and the `bench` extra,
and for the neuron BATCHFIT_DATA.

Each part runs in a process of its own, with no programs on disk. Run whole, it writes its table
into docs/performance.md.
"""

import argparse
import multiprocessing
import os
import platform
import re
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import earlier
import flow
import large
import small

PARTS = {part.__name__: part for part in (small.many, small.repeated, small.command)}
PARTS |= {part.__name__: part for part in (large.default_objective, large.basin, large.two_cores)}
PARTS |= {part.__name__: part for part in (earlier.study, earlier.splicing, earlier.neuron)}
PARTS["flow"] = flow.race
PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
HEADER = "| job | batchfit | the other | ratio |\n|---|---|---|---|\n"
TAKEN = "Taken on "


def machine() -> str:
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    cpu = {key.strip(): value.strip() for key, _, value in lines}
    name = platform.machine()
    if "model name" in cpu and "cpu family" in cpu:
        name = f"{cpu['model name']} (family {cpu['cpu family']}, model {cpu['model']})"
    return f"{len(os.sched_getaffinity(0))} cores of {name}, with JAX {version('jax')}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS)
    names, lines = parser.parse_args().only, []
    os.environ["BATCHFIT_CACHE"] = "off"
    for name in names or PARTS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            for row in process.submit(PARTS[name]).result():
                lines.append(f"| {' | '.join(row)} |\n")
                print(lines[-1], end="", flush=True)
    if not names:
        old = re.compile(rf"{re.escape(HEADER)}(?:\|.*\n)*(?:\n{TAKEN}.*\n)?")
        new = f"{HEADER}{''.join(lines)}\n{TAKEN}{machine()}.\n"
        PAGE.write_text(old.sub(lambda _: new, PAGE.read_text()))
