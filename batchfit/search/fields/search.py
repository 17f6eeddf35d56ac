"""The spectral route of `fit`: one solution from a few first waves, or else multiple shooting."""

from typing import cast

import numpy as np

from batchfit.data.data import Data
from batchfit.likelihoods.gaussian import Gaussian
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.problem import Answer
from batchfit.search import runs
from batchfit.search.field_4dvar.fitting import SMALL_FIELD
from batchfit.search.fields.answer import exact_answer, read_field
from batchfit.search.fields.exact import FieldOptions
from batchfit.search.request import Request
from batchfit.search.rounds import solve_records


def solve_fields(request: Request) -> list[Answer]:
    """Each record's answer."""
    return [_solve_field(request, list(record)) for record in request.records]


def _solve_field(request: Request, record: list[Data]) -> Answer:
    model, objective, options = request.model, cast(Strong4DVar, request.objective), request.options
    records = read_field(model, record)
    origin, likelihood = request.origin(records), Gaussian(objective.loss)
    field_options = FieldOptions(
        objective, likelihood, 0.0, False, by_field=False, insistent=True, origin=origin
    )
    found = exact_answer(records, field_options, options)
    if found and not (np.any(found.bad) and found.row["states"].size <= SMALL_FIELD):
        return found
    problem = objective.discretise(model, [record])
    (shot,) = solve_records(problem, options, origin, run=runs.CHALLENGING)
    # Each pixel that is free lowers the cost by about one variance, and is charged two.
    charge = 1 + 2 * len(record) * len(model.states) / np.isfinite(problem.layout.grids[0].y).sum()
    return shot if found is None or charge * shot.row["cost"] < found.row["cost"] else found
