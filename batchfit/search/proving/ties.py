"""Optima that fit equally well, such as two rates that may be swapped, or a frequency's aliases.

Rounding would choose among them. Reporting the one nearest the guess keeps a batch consistent.
"""

from dataclasses import replace

import numpy as np

from batchfit.analysis.optima import SAME_PLACE, optima
from batchfit.problem.check import contradicts
from batchfit.problem.problem import SAME_COST, Answer
from batchfit.search.working import checks_of
from batchfit.solvers.status import CONVERGED


def nearest_to_the_guess(answers: list[Answer]) -> list[Answer]:
    """Each with its `ties`, and of those the nearest as its best, if a check confirms that too."""
    answers, moved = [*answers], dict[int, Answer]()
    for k, answer in enumerate(answers):
        if len(tied := _ties(answer)) < 2:
            continue
        answers[k] = answer = replace(answer, ties=len(tied) - 1)
        space = answer.problem.layout.space
        apart = (answer.rows["theta"][tied] - space.to_theta(space.guess)) ** 2
        if (best := tied[np.argmin(apart.sum(axis=1))]) != answer.best:
            moved[k] = replace(answer, best=best)
    for (k, answer), check in zip(moved.items(), checks_of([*moved.values()]), strict=True):
        answers[k] = answers[k] if contradicts(check) else replace(answer, check=check)
    return answers


def _ties(answer: Answer) -> list[int]:
    rows, best = answer.rows, answer.best
    if rows["status"][best] != CONVERGED or answer.covariance is not None:
        return []
    theta = rows["theta"][rows["cost"] <= (1 + SAME_COST) * rows["cost"][best] + 1e-14]
    if not theta.size or np.abs(theta - rows["theta"][best]).max() < SAME_PLACE / 2:
        return []  # which spares most records of a batch the rest
    return [member for member, _ in optima(answer)[0]]
