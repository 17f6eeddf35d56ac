"""The verdict on a problem's member, from its row."""

from typing import Any

import numpy as np

from batchfit.analysis.verdict import bad_points, verdict
from batchfit.ensemble.pool import Rows
from batchfit.objectives.problem import Problem

EXACT = 1e-3  # a misfit below this fraction of the data's spread counts as none
SUGGESTION = (
    "If the model and the noise are as you state them, this is a false minimum: "
    "try search=bf.Splice() (--search splice)."
)


def points_per_time(problem: Problem, record: int) -> float:
    """How many points of the grid a correlation time spans."""
    h = problem.grids[record].points.h
    return problem.scales[record].time / h[h > 0].mean() if h.any() else 1.0


@np.errstate(all="ignore")  # a failed member holds infinities
def judge(
    problem: Problem, record: int, row: Rows, y: np.ndarray | None = None
) -> np.ndarray | None:
    """Which points are above the noise level. `y` takes the place of the record's measurements."""
    grid, weight = problem.grids[record], problem.records["weight"][record]
    y = grid.y if y is None else y
    if not np.isfinite(row["cost"]):
        return np.ones(len(y), bool)
    known = bool(np.isfinite(grid.sd).any())
    residuals = (y - row["fitted"][:, None]) * (1 / grid.sd if known else weight)
    unit = np.nanmean((weight * grid.sd) ** 2) if known else 1.0
    floor = EXACT * weight.mean(axis=(0, 1)) * problem.scales[record].channel_spread
    return bad_points(
        problem.whitened(record, residuals),
        problem.model_costs(record, row) / unit,
        points_per_time(problem, record),
        known,
        floor,
        robust=getattr(problem.objective, "loss", "l2") != "l2",
    )


def bad_nodes(problem: Problem, record: int, row: Rows, y: np.ndarray | None = None) -> np.ndarray:
    """The same by node. With too little data to tell, every node is in doubt."""
    bad = judge(problem, record, row, y)
    if bad is None:
        return np.ones(problem.nodes, bool)
    return bad[np.minimum(np.arange(problem.nodes) * problem.stride, len(bad) - 1)]


def verdict_on(problem: Problem, record: int, row: Rows) -> dict[str, Any]:
    grid, bad = problem.grids[record], judge(problem, record, row)
    rows = np.concatenate(grid.rows)
    t = np.concatenate([series.data.t for series in problem.series[record]])
    return verdict(None if bad is None else bad[rows], t, grid.points.experiment[rows])


def verdict_lines(found: dict[str, Any], rounds: int | None, suggest: bool = True) -> list[str]:
    """For a summary. `rounds` are those of the search, if there was one."""
    lines = [found["text"]]
    if rounds is not None:
        lines.insert(0, f"Splicing took {rounds} round{'s' * (rounds != 1)}.")
    return lines + [SUGGESTION] * bool(suggest and found["windows"] and rounds is None)
