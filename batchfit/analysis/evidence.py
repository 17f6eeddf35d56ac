"""How likely the data are under a fit, and the noise that this rests on."""

from typing import NamedTuple

import numpy as np

from batchfit.analysis.standardised import Standardised
from batchfit.problem.problem import Answer

VANISHED = 1e-6  # of a measurement: an sd below it is the integrator's error, and no noise
FINER = (
    "Either the data have no noise, or the model can pass through every point of that column. "
    "Give it a known sd, or a parameter with a lower bound, or fit fewer unknowns."
)
AT_ZERO = (
    "An sd in proportion to the prediction is zero where that is. Add a constant, as in "
    'sd=lambda m, p: jnp.hypot(p["a"], p["b"] * m), or leave that row out.'
)


class Evidence(NamedTuple):
    log_likelihood: float  # NaN if the cost is none
    unknowns: float
    measurements: int
    sd: np.ndarray  # like the measurements, on natural logarithms
    doubts: list[str]


@np.errstate(all="ignore")  # a failed member holds infinities
def evidence(answer: Answer, free_states: int) -> Evidence:
    """Least squares without an sd is the likelihood of one sd for all columns, which counts too."""
    problem, layout, row = answer.problem, answer.problem.layout, answer.row
    grid = layout.grids[answer.record]
    present = ~np.isnan(grid.y)
    unknowns, count = float(row.get("freedom", len(row["theta"]) + free_states)), int(present.sum())
    if layout.has_likelihood:
        found = Standardised(layout, answer.record, row)
        doubts = vanished_noise(answer)
        value = np.nan if doubts else row.get("log_likelihood", found.log_densities.sum())
        idle = [s.sd in layout.space.noise for s in found.channels] & ~present.any(axis=(0, 1))
        return Evidence(float(value), unknowns - idle.sum(), count, found.sd, doubts)
    misfits, sd = grid.y - row["fitted"][:, None], grid.sd
    if np.isnan(sd).all():
        level = (
            np.sqrt(np.nanmean((misfits / layout.bases) ** 2))
            if np.isfinite(row["cost"])
            else np.nan
        )
        sd, unknowns = (
            np.broadcast_to(row.get("noise", level) * layout.bases, sd.shape),
            unknowns + 1,
        )
        sd = sd if problem.likelihood.robust else np.broadcast_to(level * layout.bases, sd.shape)
    value = np.nan
    if problem.schedule.exact and not problem.likelihood.robust and np.isfinite(row["cost"]):
        value = _normal(misfits / sd, present, layout.correlation)
        value -= np.sum((np.log(sd * np.sqrt(2 * np.pi)) + layout.log * grid.y)[present])
    return Evidence(float(value), unknowns, count, sd, [])


def _normal(z: np.ndarray, present: np.ndarray, correlation: np.ndarray | None) -> float:
    if correlation is None:
        return -np.sum(z[present] ** 2) / 2
    z, present, total = z.reshape(-1, len(correlation)), present.reshape(-1, len(correlation)), 0.0
    for pattern in np.unique(present[present.any(axis=1)], axis=0):
        root = np.linalg.cholesky(correlation[np.ix_(pattern, pattern)])
        own = z[(present == pattern).all(axis=1)][:, pattern]
        total -= np.sum(np.linalg.solve(root, own.T) ** 2) / 2
        total -= len(own) * np.log(np.diag(root)).sum()
    return total


@np.errstate(all="ignore")
def vanished_noise(answer: Answer) -> list[str]:
    layout, doubts = answer.problem.layout, list[str]()
    if not any(seen.modelled_sd for seen in layout.channels.values()):
        return doubts
    found = Standardised(layout, answer.record, answer.row)
    exact = ~np.isnan(found.y) & (found.side == 0) & np.isfinite(answer.row["cost"])
    for k, (name, seen) in enumerate(layout.channels.items()):
        own, size = exact[..., k], found.size[..., k]
        small = own & (np.abs(found.stated[..., k]) <= VANISHED * size + 1e-20 * size.max())
        if seen.modelled_sd and small.any():
            t = layout.grids[answer.record].points.t[small.any(axis=1).argmax()]
            some = callable(seen.sd) and bool(2 * small.sum() < own.sum())
            doubts.append(
                f'The fit drove the sd of "{name}" to zero{f" at t = {t:g}" * some}, so the '
                "likelihood has no maximum, and the errors mean nothing. "
                + (AT_ZERO if some else FINER)
            )
    return doubts
