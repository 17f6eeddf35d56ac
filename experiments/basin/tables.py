"""A Lorenz-96 study's four tables, averaged over trajectories, beside the paper's.

    python experiments/basin/tables.py DIR    # a checkpoint, or a saved result

The paper is Schumann-Bischoff and others, "Basin structure of optimization based state and
parameter estimation", tables Ia, Ib, II and III.
"""

import sys

import numpy as np

import batchfit as bf
from batchfit.results.basin.result import BasinResult

PAPER = {
    "1": (0.0, 0.4, 0.0, 0.0),
    "1-2": (34.3, 41.3, 37.6, 29.5),
    "1-3": (15.1, 19.0, 15.1, 19.9),
    "1-4": (7.5, 10.0, 7.5, 14.8),
    "1-5": (1.0, 4.4, 1.0, 6.8),
    "1-2-3": (76.7, 80.4, 76.7, 48.1),
    "1-2-4": (92.2, 93.0, 92.2, 67.1),
    "1-2-5": (84.8, 88.4, 84.8, 51.3),
    "1-2-6": (56.9, 61.5, 56.9, 39.9),
    "1-2-7": (60.1, 64.2, 61.3, 55.6),
    "1-2-8": (49.3, 56.1, 50.6, 41.7),
    "1-3-5": (46.0, 48.6, 46.2, 53.2),
    "1-3-6": (46.8, 48.4, 46.8, 56.6),
    "1-3-7": (46.8, 57.0, 46.8, 62.1),
    "1-4-7": (69.3, 75.3, 69.3, 72.8),
}


def table(result: BasinResult) -> str:
    """In Markdown: each cell is the success in %, and then the paper's."""
    success = result.success
    both = {name: np.array([[*success[name].values()], PAPER[name]]) for name in success}
    for size in (2, 3):
        if rows := [both[name] for name in success if name.count("-") == size - 1]:
            both[f"mean of {size} observed"] = np.mean(rows, axis=0)
    lines = [["observed", *result.measures], ["---"] * 5]
    for name, rates in both.items():
        lines.append([name, *(f"{100 * ours:.1f} / {theirs:.1f}" for ours, theirs in rates.T)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    print(table(bf.load(sys.argv[1])))
