"""The fits of a list of records, each with a result of its own."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from batchfit.analysis.jacobians import pin_programs
from batchfit.ensemble.route import joint_route
from batchfit.hints import Rows
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.problem import Answer
from batchfit.results.findings import Findings
from batchfit.results.fit import make_result
from batchfit.results.many import Results
from batchfit.search.field_4dvar.answer import FieldAnswer
from batchfit.search.grouping import group_records
from batchfit.search.request import Request
from batchfit.search.solve import solve
from batchfit.search.starts import parameter_columns
from batchfit.solvers.status import CONVERGED, NAMES
from batchfit.tasks.fields.fitted import as_result


def fit_records(
    request: Request, names: Sequence[str], listings: Sequence[bool]
) -> tuple[Results, list[Answer | FieldAnswer]]:
    """`listings` says of each record whether it was given as a list of experiments."""
    records, found = request.records, dict[int, tuple[Answer | FieldAnswer, Findings]]()
    for group in group_records(records, request.starts):
        answers = solve(replace(request, records=[records[number] for number in group]))
        found.update(zip(group, answers, strict=True))
    chosen = [found[k][0] for k in range(len(records))]
    fits = [
        as_result(one, found[k][1], listing, request.objective)
        if isinstance(one, FieldAnswer)
        else partial(make_result, one, found[k][1], listing)
        for k, (one, listing) in enumerate(zip(chosen, listings, strict=True))
    ]
    route = joint_route([findings.route for _, findings in found.values()])
    results = Results({"name": np.array(names)} | _best_rows(chosen), fits, route)
    if not pin_programs([one for one in chosen if isinstance(one, Answer)]):
        for result in results:
            result.estimate = result.uncertainty
    return results, chosen


def _best_rows(answers: list[Answer | FieldAnswer]) -> Rows:
    spaces, thetas, *figures = zip(*map(_best, answers), strict=True)
    rows = {"status": np.array([one.status for one in answers], np.array(NAMES).dtype)}
    rows |= dict(zip(("sse", "cost", "converged"), map(np.array, figures), strict=True))
    if any(ties := [getattr(one, "ties", 0) for one in answers]):
        rows["ties"] = np.array(ties)
    by_space: dict[ParameterSpace, list[int]] = {}
    for number, space in enumerate(spaces):
        by_space.setdefault(space, []).append(number)
    for space, numbers in by_space.items():
        natural = space.to_natural(np.array([thetas[number] for number in numbers]))
        for name, column in parameter_columns(space, natural).items():
            rows.setdefault(name, np.full(len(answers), np.nan))[numbers] = column
    return rows


def _best(one: Answer | FieldAnswer) -> tuple[ParameterSpace, np.ndarray, float, float, int]:
    """Its theta in its space, its SSE and cost, and how many starts converged."""
    if isinstance(one, FieldAnswer):
        return one.space, one.theta, one.sse, one.sse, int(one.status == NAMES[CONVERGED])
    rows, best = one.rows, one.best
    figures = rows["sse"][best], rows.get("deviance", rows["cost"])[best]
    return (
        one.problem.layout.space,
        rows["theta"][best],
        *figures,
        np.sum(rows["status"] == CONVERGED),
    )
