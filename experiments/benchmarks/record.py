"""Compare every member's cost and iteration count with an earlier record, exactly.

    python experiments/benchmarks/record.py FOLDER --save    # before a change
    python experiments/benchmarks/record.py FOLDER           # after it

A change that only restructures must leave them alone. They depend on the processor and on JAX,
so take both on one machine. The first release's are in tests/fixtures/record-1.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "fixtures"))
from studies import STUDIES, outcome


@np.errstate(invalid="ignore")  # an infinite weight
def compared(new: dict, old: dict) -> str:
    if len(new["costs"]) != len(old["costs"]):
        return f"{len(new['costs'])} costs, and there were {len(old['costs'])}"
    figures = [np.array([*record["best"], *record["costs"]]) for record in (new, old)]
    off = np.nanmax(np.abs(figures[0] - figures[1]) / np.maximum(np.abs(figures[1]), 1e-300))
    same = "the same" if new["iterations"] == old["iterations"] else "OTHER"
    return f"costs and errors within {off:.0e}, {same} iterations"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--save", action="store_true")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    files = {name: options.folder / f"{name}.json" for name in options.only}
    for file in files.values():
        if options.save and file.exists():
            parser.error(f"{file} exists. Name a new folder.")
        if not options.save and not file.exists():
            parser.error(f"There is no {file}. Take a record first, with --save.")
    for name, file in files.items():
        new = outcome(STUDIES[name][0]())
        if options.save:
            options.folder.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(new))
        else:
            print(f"{name:16} {compared(new, json.loads(file.read_text()))}", flush=True)
