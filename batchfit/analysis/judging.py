"""The verdict on a problem's member, from its row."""

import numpy as np

from batchfit.analysis.standardised import Standardised
from batchfit.analysis.verdict import bad_points, verdict
from batchfit.hints import Json, Rows
from batchfit.problem.check import contradicts
from batchfit.problem.events.tables import within_experiment
from batchfit.problem.layout import Layout
from batchfit.problem.problem import Answer, Problem
from batchfit.solvers.status import CONVERGED

EXACT = 1e-3  # a misfit below this fraction of the data's spread counts as none
SUGGESTION = (
    "If the model and the noise are as you state them, this is a false minimum: "
    "try search=bf.Splice() (--search splice)."
)


def points_per_time(layout: Layout, record: int) -> float:
    """How many points of the grid a correlation time spans."""
    points = layout.grids[record].points
    h = points.h[within_experiment(points)]
    return layout.scales[record].time / h.mean() if len(h) else 1.0


@np.errstate(all="ignore")  # a failed member holds infinities
def judge(
    problem: Problem, record: int, row: Rows, y: np.ndarray | None = None
) -> np.ndarray | None:
    """Which points are above the noise level. `y` takes the place of the record's measurements."""
    layout = problem.layout
    grid, weight = layout.grids[record], np.asarray(layout.cases["noise"].weight[record])
    y = grid.y if y is None else y
    if not np.isfinite(row["cost"]):
        return np.ones(len(y), bool)
    if layout.has_likelihood:
        return _by_distribution(layout, record, row)
    known = bool(np.isfinite(grid.sd).any())
    residuals = (y - row["fitted"][:, None]) * (1 / grid.sd if known else weight)
    unit = np.nanmean((weight * grid.sd) ** 2) if known else 1.0
    floor = EXACT * weight.mean(axis=(0, 1)) * layout.scales[record].channel_spread
    return bad_points(
        problem.links.whitened(record, problem.likelihood.whitened(residuals)),
        problem.schedule.model_costs(layout, record, row) / unit,
        points_per_time(layout, record),
        known,
        floor,
        robust=problem.likelihood.robust,
    )


def _by_distribution(layout: Layout, record: int, row: Rows) -> np.ndarray | None:
    """An estimated noise has grown to cover any misfit, so it cannot vouch for one."""
    found = Standardised(layout, record, row, EXACT / 100)
    z, lag, verdicts = found.residuals(), points_per_time(layout, record), []
    for known, own in ((True, ~found.estimated), (False, found.estimated)):
        if own.any():
            verdicts.append(bad_points(z[..., own], 0.0, lag, known, 0.1, robust=False))
    told = [bad for bad in verdicts if bad is not None]
    return np.any(told, axis=0) if told else None


def bad_nodes(problem: Problem, record: int, row: Rows, y: np.ndarray | None = None) -> np.ndarray:
    """The same by node. With too little data to tell, every node is in doubt."""
    bad = judge(problem, record, row, y)
    return np.ones(problem.layout.nodes, bool) if bad is None else bad[problem.layout.places]


def verdict_on(answer: Answer) -> Json:
    if contradicts(answer.check):
        return {"at_noise_level": False, "windows": [], "text": answer.check["text"]}
    layout, record, exact = answer.problem.layout, answer.record, answer.problem.schedule.exact
    grid, bad = layout.grids[record], answer.bad
    if bad is None or not np.isfinite(answer.row["cost"]):
        bad = judge(answer.problem, record, answer.row)
    rows = np.concatenate(grid.rows)
    t = np.concatenate([data.t for data in layout.data(record)])
    found = verdict(None if bad is None else bad[rows], t, grid.points.experiment[rows], exact)
    if exact and not answer.check and answer.row["status"] != CONVERGED and not found["windows"]:
        text = "The best start did not converge, so open gaps may flatter its misfit."
        return found | {"at_noise_level": None, "text": text}
    return found


def verdict_lines(found: Json, rounds: int | None, suggest: bool = True) -> list[str]:
    """For a summary. `rounds` are those of the search, if there was one."""
    lines = [found["text"]]
    if rounds is not None:
        lines.insert(0, f"Splicing took {rounds} round{'s' * (rounds != 1)}.")
    return lines + [SUGGESTION] * bool(suggest and found["windows"] and rounds is None)
