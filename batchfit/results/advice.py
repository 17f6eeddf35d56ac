"""What a fit's outcome means, and what to do about it. Advice is given only where it fits."""

import warnings
import weakref
from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from batchfit.analysis.evidence import vanished_noise
from batchfit.analysis.judging import verdict_lines
from batchfit.analysis.path_bias import path_bias
from batchfit.errors import BatchfitWarning, listed
from batchfit.models.pde import PDE
from batchfit.problem.check import Check
from batchfit.problem.first_bounds import bounded_formulas
from batchfit.problem.parameters import has_wide_bounds
from batchfit.problem.problem import SAME_COST, Answer
from batchfit.problem.roles import noise_parameters
from batchfit.results.fit_data import FitData
from batchfit.results.fit_tables import labelled
from batchfit.solvers import status

SEVERAL = 3  # starts that agree, which is enough unless the verdict objects
MANY_FAILURES = 8  # which by chance lie to one side of a parameter's estimate once in 128 fits
MOST_FAILED = 0.5  # of the starts, from which their range is worth a warning
TIE_CURE = "The one nearest the guess is reported. Bounds or a prior would choose among them."
LOPSIDED = 10  # the residuals of one column over another's
VAGUE = 0.5  # the relative error from which the size of a noise is not known
_doubts: "weakref.WeakKeyDictionary[Answer, list[str]]" = weakref.WeakKeyDictionary()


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


def on_ties(result: FitData) -> list[str]:
    if not result.ties:
        return []
    ours, theirs = (labelled(own.parameters) for own in result.optima[:2])
    values = (f"{k} {v:.4g}" for k, v in theirs.items() if not np.isclose(v, ours[k], 1e-2, 0))
    others = f"{len(result.ties)} other optima fit" if result.ties[1:] else "Another optimum fits"
    return [f"{others} as well, as at {listed(values, 4)}. {TIE_CURE}"]


def on_range(answer: Answer, share: float = 0.0) -> list[str]:
    """A part of a parameter's range that only failed starts lie in, if they are over a `share`."""
    failed, theta = ~np.isfinite(answer.rows["cost"]), answer.rows["theta"]
    if not max(MANY_FAILURES, share * len(failed)) <= failed.sum() < len(failed):
        return []
    layout = answer.problem.layout
    labels = layout.space.labels([data.name for data in layout.data(answer.record)])
    for name, own in zip(labels, layout.space.to_natural(theta).T, strict=True):
        bad, good = own[failed], own[~failed]
        if bad.max() < good.min() or bad.min() > good.max():
            part = f"up to {bad.max():.3g}" if bad.max() < good.min() else f"from {bad.min():.3g}"
            return [
                f"The {len(bad)} starts that could not be simulated all have {name} {part}, and no "
                "other start ended there. So a better fit in that range may have been missed."
            ]
    return []


def on_starts(result: FitData) -> list[str]:
    if result.status == status.TIME_LIMIT:
        return [f"It is unfinished: {status.advice(result.status)}"]
    if result.contradicted:  # the check's own sentence has the cause
        return []
    if not settled(result):
        return status.explain(member.status for member in result.members)
    others = sorted(result.members, key=lambda member: _distance(member.cost, result.cost))
    equal = result.reached_best + sum(optimum.starts for optimum in result.ties)
    fates = Counter(member.status for member in others[equal:])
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


def on_first_bounds(answer: Answer) -> list[str]:
    layout = answer.problem.layout
    if not (states := bounded_formulas(layout)):
        return []
    first = answer.row["states"][layout.grids[answer.record].points.first > 0]
    values = first[:, [*map(layout.model.states.index, states)]]
    lower, upper = np.transpose([layout.model.bounds[state] for state in states])
    held = np.compress(np.any((values < lower) | (values > upper), axis=0), states)
    text = f"A bound holds the first value of {listed(held.tolist())}. The errors keep it there."
    return [text] * bool(len(held))


def on_noises(answer: Answer) -> list[str]:
    """A process noise and a measurement noise, both estimated, that can stand in for each other."""
    layout, theta = answer.problem.layout, answer.row["theta"]
    if answer.covariance is None or not layout.model.process_noise:
        return []
    space, found = layout.space, answer.covariance
    errors = np.sqrt(np.diag(found.theta)) / np.where(space.log, 1, np.abs(theta) + 1e-300)
    vague = (errors > VAGUE) | (errors == 0) | (found.from_ridge > VAGUE)
    process = [name for name in layout.model.process_noise.values() if name in space.slices]
    measured = [name for name in noise_parameters(layout) if name not in process]
    lost = [name for name in dict.fromkeys(process + measured) if vague[space.slices[name]].any()]
    text = (
        f"The data cannot tell the process noise from the measurements', so {listed(lost)} is "
        "hardly known. Give the measurements' sd, or sample faster than the states relax."
    )
    return [text] * bool(process and measured and lost)


def on_model_noise(answer: Answer) -> list[str]:
    if answer not in _doubts:
        late = answer.status == status.TIME_LIMIT
        _doubts[answer] = on_noises(answer) + ([] if late else path_bias(answer))
    return _doubts[answer]


def warn_if_contradicted(answers: Sequence[Checked], names: Sequence[str] = ()) -> None:
    def warn(said: dict[int, list[str]], opening: str) -> None:
        if said := {k: own for k, own in said.items() if own}:
            where = opening.format(listed(names[k] for k in said)) if names else ""
            text = where + " In the first: " * bool(names) + next(iter(said.values()))[0]
            warnings.warn(text, BatchfitWarning, stacklevel=5)

    unusable, unconfirmed = "Do not use the fits of {}.", status.NAMES[status.UNCONFIRMED]
    wrong = {k: one for k, one in enumerate(answers) if one.status == unconfirmed}
    chains = {k: one for k, one in enumerate(answers) if isinstance(one, Answer)}
    warn({k: [one.check["text"]] for k, one in wrong.items()}, unusable)
    flat = {k: one for k, one in enumerate(answers) if one.check.get("minimum") == "flat"}
    warn({k: [one.check["text"]] for k, one in flat.items()}, "Doubt the errors of {}.")
    warn({k: vanished_noise(one) for k, one in chains.items()}, unusable)
    warn({k: on_range(one, MOST_FAILED) for k, one in chains.items()}, "In {}, most starts failed.")
    warn({k: on_model_noise(one) for k, one in chains.items()}, "Doubt the fits of {}.")
