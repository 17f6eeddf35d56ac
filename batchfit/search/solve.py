"""Solve a request by its route, with the choices that no descent makes: delays, alpha, splices."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

from batchfit.analysis.judging import bad_nodes
from batchfit.collector import no_collection
from batchfit.links.multiple_shooting.links import MultipleShooting
from batchfit.objectives.weak import Weak4DVar
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Answer, Problem
from batchfit.problem.records import refuse, refuse_without_states
from batchfit.results.findings import Findings
from batchfit.search.alpha import search_alpha
from batchfit.search.delays import solve_with_scan
from batchfit.search.discretisation import MOST_REFINEMENTS, finer
from batchfit.search.field_4dvar.answer import FieldAnswer
from batchfit.search.field_4dvar.fitting import solve_on_waves
from batchfit.search.fields.answer import checked_steps
from batchfit.search.fields.search import solve_fields
from batchfit.search.marginal import solve_marginal
from batchfit.search.proving.minimum import proven
from batchfit.search.proving.ties import nearest_to_the_guess
from batchfit.search.request import Request
from batchfit.search.rounds import solve_records
from batchfit.search.route import (
    FIELD,
    MARGINAL,
    SCREENED,
    SINGLE,
    SPECTRAL,
    STRONG,
    choose_route,
    fallback,
)
from batchfit.search.screened import solve_screened
from batchfit.search.single.search import solve_simulating
from batchfit.search.splice.weak import splice
from batchfit.search.starts import SolveOptions

# Unknown states, up to which the plain starts always join a spliced one. In a short record they are
# cheap, and the verdict is too blunt to do without them.
SMALL_FIT = 500

_SEARCHES: dict[str, Callable[[Request], Sequence[Answer | FieldAnswer]]] = {
    SINGLE: solve_simulating,
    MARGINAL: solve_marginal,
    FIELD: solve_on_waves,
    SPECTRAL: solve_fields,
    SCREENED: lambda request: solve_screened(request.problem, request.options),
}


def solve(request: Request) -> list[tuple[Answer | FieldAnswer, Findings]]:
    """Each record's answer, and what else its search found."""
    if request.search is not None:
        refuse("search=Splice()", request.features)
        refuse_without_states(request.model, "search=Splice()")
    if request.serial and request.cost == STRONG and request.kind == "an ODE":
        request = request.with_first_states()
    route, runner = choose_route(request), request.options.runner
    earlier = len(runner.runs)
    found: Sequence[tuple[Answer | FieldAnswer, Findings]]
    if route.method in _SEARCHES:
        found = [(answer, Findings()) for answer in _SEARCHES[route.method](request)]
    else:
        found = _refined(request, _solve_with_nodes(request))
    if not runner.late:
        found = _proven(found, request.options)
    runs = tuple(runner.runs[earlier:])
    own, other = (one._replace(runs=runs) for one in (route, fallback(route)))
    may_give_way = route.method in (SINGLE, FIELD, SPECTRAL)

    def finished(
        answer: Answer | FieldAnswer, rest: Findings
    ) -> tuple[Answer | FieldAnswer, Findings]:
        if isinstance(answer, FieldAnswer):
            return answer, rest._replace(route=own)
        gave_way = may_give_way and isinstance(answer.problem.links, MultipleShooting)
        answer = replace(answer, late=True) if runner.late else answer
        return checked_steps(answer), rest._replace(route=other if gave_way else own)

    with no_collection():
        return [finished(*one) for one in found]


@no_collection()
def _proven(
    found: Sequence[tuple[Any, Findings]], options: SolveOptions
) -> list[tuple[Any, Findings]]:
    answers = [one for one, _ in found if isinstance(one, Answer)]
    chosen = iter(proven(nearest_to_the_guess(answers), options))
    return [(next(chosen) if isinstance(one, Answer) else one, rest) for one, rest in found]


def _refined(
    request: Request, found: list[tuple[Answer, Findings]]
) -> list[tuple[Answer, Findings]]:
    """Records whose weak fit its scheme has biased are solved again, each from its answer."""
    if not getattr(request.objective, "may_refine", False):
        return found
    return [_refined_record(request, k, *own) for k, own in enumerate(found)]


def _refined_record(
    request: Request, record: int, first: Answer, findings: Findings
) -> tuple[Answer, Findings]:
    """It keeps the objective as that was given, and a note has the scheme and the step."""
    answer = first
    for _ in range(MOST_REFINEMENTS):
        if request.options.runner.late or (objective := finer(answer)) is None:
            break
        origin = Origin(answer.problem.links.paths(answer.row, answer.record), answer.row["theta"])
        records = [request.records[record]]
        again = replace(request, records=records, objective=objective, start=origin, search=None)
        ((answer, rest),) = _solve_with_nodes(again)
        step = answer.problem.layout.grids[0].points.h.max()
        note = f'Against a bias, the scheme was refined to "{objective.scheme}", step {step:.3g}.'
        findings = rest._replace(splice_rounds=findings.splice_rounds, notes=(note,))
    if answer is not first:
        given = replace(
            cast(Weak4DVar, answer.problem.objective), scheme=Weak4DVar.scheme, step=None
        )
        answer = replace(answer, problem=replace(answer.problem, objective=given))
    return answer, findings


def _solve_with_nodes(request: Request) -> list[tuple[Answer, Findings]]:
    """The answers on the objective's own grid. Records that need a choice are solved one by one."""
    model, options = request.model, request.options
    automatic = getattr(request.objective, "automatic", False)
    scanned = request.start is None and any(name in model.unknowns for name in model.delays)
    if not automatic and not scanned and request.search is None:
        answers = solve_records(request.problem, options, request.origin(request.problem.layout))
        return [(answer, Findings()) for answer in answers]
    each, from_starts = [], partial(_from_starts, request)
    for record in request.records:
        problem = request.objective.discretise(model, [record])
        if scanned:
            found = solve_with_scan(problem, options, from_starts)
        else:
            found = from_starts(problem, request.origin(problem.layout))
        each.append(search_alpha(*found, options) if automatic else found)
    return each


def _from_starts(
    request: Request, problem: Problem, origin: Origin | None
) -> tuple[Answer, Findings]:
    """The answer of one record. Start 0 begins at `origin`, and a search adds one more start.

    The search has tried the guesses already, so a large fit repeats them only if the search's
    answer does not bring it to the noise level.
    """
    model, options = request.model, request.options
    if request.search is None:
        return solve_records(problem, options, origin)[0], Findings()
    ((spliced, rounds),) = splice(problem, model, request.search, options, origin)
    if problem.layout.nodes * len(model.states) > SMALL_FIT:
        (answer,) = solve_records(problem, options._replace(starts=1), last=spliced)
        if not bad_nodes(answer.problem, 0, answer.row).any():
            return answer, Findings(rounds)
    (answer,) = solve_records(problem, options._replace(starts=options.starts + 1), last=spliced)
    return answer, Findings(rounds)
