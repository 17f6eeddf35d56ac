"""Compare every member's cost and iteration count with the record in tests/fixtures, exactly.

    python experiments/benchmarks/record.py [NAME ...]

A change that only restructures must leave them alone. The record is of an AMD Zen 3 with JAX
0.10.2.
"""

import json
import sys
from pathlib import Path

import numpy as np

FIXTURES = Path(__file__).parents[2] / "tests" / "fixtures"
sys.path.insert(0, str(FIXTURES))
from studies import STUDIES, outcome  # noqa: E402

for name in sys.argv[1:] or STUDIES:
    old = json.loads((FIXTURES / "record-1" / f"{name}.json").read_text())
    new = outcome(STUDIES[name][0]())
    if len(new["costs"]) != len(old["costs"]):
        print(f"{name:16} {len(new['costs'])} costs, and there were {len(old['costs'])}")
        continue
    figures = [np.array([*record["best"], *record["costs"]]) for record in (new, old)]
    off = np.nanmax(np.abs(figures[0] - figures[1]) / np.maximum(np.abs(figures[1]), 1e-300))
    same = "the same" if new["iterations"] == old["iterations"] else "OTHER"
    print(f"{name:16} costs and errors within {off:.0e}, {same} iterations", flush=True)
