"""What a fit's outcome means, and what to do about it. Advice is given only where it fits."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from batchfit.analysis.evidence import vanished_noise
from batchfit.analysis.judging import verdict_lines
from batchfit.errors import BatchfitWarning, listed
from batchfit.models.pde import PDE
from batchfit.problem.check import Check
from batchfit.problem.parameters import has_wide_bounds
from batchfit.problem.problem import SAME_COST, Answer
from batchfit.results.fit_data import FitData
from batchfit.solvers import status

SEVERAL = 3  # starts that agree, which is enough unless the verdict objects
LOPSIDED = 10  # the residuals of one column over another's


class Checked(Protocol):
    """The answer of any route."""

    @property
    def status(self) -> str: ...
    @property
    def check(self) -> Check: ...


def settled(result: FitData) -> bool:
    """Whether enough starts agree on a checked answer that the others' fate does not matter."""
    most = 2 * result.reached_best > len(result.members) > 1
    several = result.reached_best >= SEVERAL and not result.verdict["windows"]
    several |= "waves" in result.check  # a field needs but one
    return bool(result.check.get("agrees")) and result.status == "converged" and (most or several)


def on_verdict(result: FitData) -> list[str]:
    if result.contradicted:
        return [result.check["text"]]
    if "waves" in result.check:  # a field has one start, and cannot be spliced
        advice = "Check the model's terms and the parameters' guesses. denoise allows it an error."
        doubted = [advice] * bool(result.verdict["windows"])
        return [result.verdict["text"], *doubted, result.check["text"]]
    found = result.uncertainty
    wide = has_wide_bounds(found.log, found.lower, found.upper).any()
    lines = verdict_lines(result.verdict, result.splice_rounds, not (settled(result) or wide))
    if wide and result.verdict["windows"] and not settled(result):
        lines.append("If the model and the noise are as you state them, raise starts (--starts).")
    if settled(result) and result.verdict["windows"]:
        lines.append("Most starts agree on it. Check the model, the stated noise and the bounds.")
    return lines + ([result.check["text"]] if result.check else [])


def on_starts(result: FitData) -> list[str]:
    if result.contradicted:  # the check's own sentence has the cause
        return []
    if not settled(result):
        return status.explain(member.status for member in result.members)
    others = sorted(result.members, key=lambda member: _distance(member.cost, result.cost))
    fates = Counter(member.status for member in others[result.reached_best :])
    words = [f"{n} {'at a worse optimum' if s == 'converged' else s}" for s, n in fates.items()]
    return [f"The other starts: {listed(words)}."] * bool(words)


def _distance(cost: float, best: float) -> float:
    return max(abs(cost - best) - SAME_COST * abs(best), 0) if np.isfinite(cost) else np.inf


@np.errstate(all="ignore")  # a failed member holds infinities
def on_columns(answer: Answer) -> list[str]:
    """Without an sd, a column counts by the size of its numbers."""
    layout, record = answer.problem.layout, answer.record
    grid, noise = layout.grids[record], layout.case(record)["noise"]
    if np.isfinite(grid.sd).any() or np.ndim(noise.gain) or isinstance(layout.model, PDE):
        return []
    squares = (noise.weight * (grid.y - answer.row["fitted"][:, None])) ** 2
    counts = np.sum(grid.y == grid.y, axis=(0, 1))
    sizes = np.where(counts > 3, np.sqrt(np.nansum(squares, axis=(0, 1)) / counts), np.nan)
    if np.isfinite(sizes).sum() < 2:
        return []
    large, small, names = np.nanargmax(sizes), np.nanargmin(sizes), list(layout.channels)
    noiseless, ratio = sizes[large] < 1e-5 * noise.unit, sizes[large] / sizes[small]
    if noiseless or not LOPSIDED < ratio < np.inf:
        return []
    return [
        f"No sd is given, and the residuals of {names[large]} are {ratio:.3g} times those of "
        f"{names[small]}, so the largest, {names[large]}, decides the fit. Give each column an "
        'sd, or let sd="auto" estimate it, or compare them with scale="log".'
    ]


def warn_if_contradicted(answers: Sequence[Checked], names: Sequence[str] = ()) -> None:
    wrong = [k for k, one in enumerate(answers) if one.status == status.NAMES[status.UNCONFIRMED]]
    if wrong:
        text = answers[wrong[0]].check["text"]
        if names:
            text = f"Do not use the fits of {listed(names[k] for k in wrong)}. In the first: {text}"
        warnings.warn(text, BatchfitWarning, stacklevel=4)
    chains = {k: one for k, one in enumerate(answers) if isinstance(one, Answer)}
    doubts = {k: said for k, one in chains.items() if (said := vanished_noise(one))}
    if doubts:
        text = next(iter(doubts.values()))[0]
        if names:
            text = (
                f"Do not use the fits of {listed(names[k] for k in doubts)}. In the first: {text}"
            )
        warnings.warn(text, BatchfitWarning, stacklevel=4)
