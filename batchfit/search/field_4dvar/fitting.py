"""The route of `fit` for a field: 4D-Var on waves, or for a small one perhaps multiple shooting."""

from typing import cast

import numpy as np

from batchfit.data.data import Data
from batchfit.linalg.backend import LARGEST_FACTORISED_FIELD
from batchfit.models.pde import PDE
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.fields.record import FieldRecord, read_field_record
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.problem import Answer
from batchfit.search import runs
from batchfit.search.field_4dvar.answer import FieldAnswer
from batchfit.search.field_4dvar.beginning import Origin
from batchfit.search.field_4dvar.search import Terms
from batchfit.search.field_4dvar.solve import Task, solve_fields
from batchfit.search.request import Request
from batchfit.search.rounds import solve_records
from batchfit.search.starts import start_of

# Pixels at all times, up to which multiple shooting is worth a try on a field that the waves fit
# badly, such as one whose first state has a jump.
SMALL_FIELD = 4096


def solve_on_waves(request: Request) -> list[Answer | FieldAnswer]:
    """Each record's answer."""
    model = cast(PDE, request.model)
    direct = not model.spatial and model.size <= LARGEST_FACTORISED_FIELD
    terms = Terms(cast(Strong4DVar, request.objective).loss, whole=not direct)
    records = [read_field_record(model, own) for own in request.records]
    tasks = [Task(own, terms, lambda: direct, 1, _origin(own, request.start)) for own in records]
    each = zip(request.records, solve_fields(tasks, request.options), strict=True)
    return [_challenged(request, [*record], found) for record, found in each]


def _origin(record: FieldRecord, start: object) -> Origin | None:
    if start is None:
        return None
    uniform = record.model.with_parameters(dict.fromkeys(record.model.varying, 0.0))
    paths, theta = start_of(ParameterSpace(uniform, len(record.experiments)), uniform.states, start)
    return Origin(np.array([states[0] for _, states in paths]), theta)


def _challenged(
    request: Request, record: list[Data], found: FieldAnswer | None
) -> Answer | FieldAnswer:
    model = request.model
    if found and (model.spatial or not found.bad.any() or found.record.size > SMALL_FIELD):
        return found
    problem = request.objective.discretise(model, [record])
    origin = request.origin(problem.layout)
    (shot,) = solve_records(problem, request.options, origin, run=runs.CHALLENGING)
    if found is None:
        return shot
    # Each pixel that is free lowers the misfit by about one variance, and is charged two.
    charge = 1 + 2 * len(record) * len(model.states) / found.count
    return shot if charge * shot.row["sse"] < found.sse else found
