"""Splice a fit or a denoising: search the weak cost, and start the real objective at the answer.

The weak cost keeps a wrong stretch local, so that it can be cut out. The exact model's would smear
it over the record. An objective's own stages then only finish a start that is already right.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from batchfit.analysis.judging import bad_nodes, points_per_time
from batchfit.links.delays import Delayed
from batchfit.models.model import Model
from batchfit.objectives.weak import weak_version
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Problem
from batchfit.search.splice.search import Ground, Search, Splice
from batchfit.search.starts import SolveOptions, starts_job
from batchfit.search.working import without_likelihood
from batchfit.solvers.gauss_newton import GaussNewton

GUESSES_PER_RECORD = 2**31  # more than a search draws


def splice(
    problem: Problem,
    model: Model,
    search: Splice,
    options: SolveOptions,
    origin: Origin | None = None,
) -> list[tuple[Origin, int]]:
    """For each record, the best that the search finds, and its rounds.

    `model` is the user's, to which the objective may have added parameters. The first guess of a
    single record begins at `origin`.
    """
    objective, records = weak_version(problem.objective), range(len(problem.layout.series))
    objective = replace(
        objective, alpha=0.5, scheme=objective.scheme.replace("central", "trapezoid")
    )
    weak = objective.discretise(*without_likelihood(model, problem.layout), precise=False)
    if isinstance(weak.links, Delayed) and isinstance(problem.links, Delayed):
        weak = replace(weak, links=weak.links.within(problem.links.reach))
    space, own = weak.layout.space, problem.layout.space
    job = starts_job(weak, GaussNewton(), GUESSES_PER_RECORD, options.seed)
    ground = Ground(
        job,
        lambda records, guesses: dict(job.tickets(records * GUESSES_PER_RECORD + guesses)),
        partial(bad_nodes, weak),
        float(np.median([points_per_time(weak.layout, k) for k in records])) / weak.layout.stride,
        options.seed,
        weak.key.and_also("splicing"),
    )
    given = origin and weak.point(origin._replace(theta=space.taken_from(own, origin.theta)))
    found = Search(search, ground, options.runner).run(len(records), options.starts, given)
    return [
        (Origin(weak.links.paths(best, record), own.taken_from(space, best["theta"])), rounds)
        for record, (best, rounds) in enumerate(found)
    ]
