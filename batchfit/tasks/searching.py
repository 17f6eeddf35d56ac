"""Splice a fit or a denoising: search the weak cost, and start the real objective at the answer.

The weak cost keeps a wrong stretch local, so that it can be cut out. The exact model's would smear
it over the record. An objective's own stages then only finish a start that is already right.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from batchfit.data.data import Data
from batchfit.ensemble.runner import Runner
from batchfit.ensemble.splice import Ground, Search, Splice
from batchfit.models.model import Model
from batchfit.objectives.weak import Weak4DVar, WeakProblem
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.tasks.judging import bad_nodes, points_per_time
from batchfit.tasks.starts import starts_job

GUESSES_PER_RECORD = 2**31  # more than a search draws


class Spliced(NamedTuple):
    """What a fit can start from. Each list has an entry for each experiment."""

    t: list[np.ndarray]
    states: list[np.ndarray]
    parameters: dict[str, Any]
    rounds: int


def weak_problem(objective: Any, model: Model, records: Sequence[Sequence[Data]]) -> WeakProblem:
    """With as much of the objective as carries over, and loosely solved."""
    if isinstance(objective, Weak4DVar):
        weak = replace(
            objective, alpha=0.5, scheme=objective.scheme.replace("central", "trapezoid")
        )
    else:
        kept = {name: getattr(objective, name, None) for name in ("background", "covariances")}
        weak = Weak4DVar(0.5, "trapezoid", None, **kept)
    return weak.discretise(model, records, precise=False)


def splice(
    problem: WeakProblem, search: Splice, starts: int, seed: int, runner: Runner
) -> list[Spliced]:
    """The best that the search finds for each record."""
    job = starts_job(problem, GaussNewton(), GUESSES_PER_RECORD, seed)
    records = range(len(problem.series))
    ground = Ground(
        job,
        lambda records, guesses: job.tickets(records * GUESSES_PER_RECORD + guesses),
        partial(bad_nodes, problem),
        float(np.median([points_per_time(problem, k) for k in records])) / problem.stride,
        seed,
    )
    answers = []
    for record, (best, rounds) in enumerate(
        Search(search, ground, runner).run(len(records), starts)
    ):
        t, states = map(list, zip(*problem.paths(best["x"], best["states"], record), strict=True))
        parameters = problem.space.named(problem.space.to_natural(best["theta"]), True)
        answers.append(Spliced(t, states, parameters, rounds))
    return answers
