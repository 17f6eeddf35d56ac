"""Fit records whose first states are known: by single shooting, and where in doubt by multiple.

Multiple shooting only adds. Its members are simulated again from their parameters, and each takes
the place of its namesake if it then ends lower. Its own answer stands only where no simulation can
hold it, as in a chaotic record or against the bounds of a state. A slight doubt gets one round of
it, and more only if the check shows that this did better. A tiny hidden state under a large gain
fits anything, until then.
"""

from typing import cast

import numpy as np

from batchfit.collector import no_collection
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.problem import Answer
from batchfit.problem.records import Records
from batchfit.search import runs
from batchfit.search.request import Request
from batchfit.search.rounds import solve_records
from batchfit.search.route import SCREENED, choose_route
from batchfit.search.screened import solve_screened
from batchfit.search.single.decisions import stands, undercuts
from batchfit.search.single.multistart import Multistart
from batchfit.search.working import checks_of

MOST_SHOTS = 64  # starts of multiple shooting, beside thousands that found a sound simulation
# Beyond these, the implicit steps of a model with events or a likelihood leave the tapes, and take
# many times as long as the simulations did.
SHOT_STATES, SHOT_UNKNOWNS = 12, 64


def solve_simulating(request: Request) -> list[Answer]:
    """Each record's answer."""
    read, options = request.read, request.options
    problem = cast(Strong4DVar, request.objective).by_simulation(read)
    members = Multistart(problem, options, request.origin(read))
    if read.model.closed:  # which has no nodes to free
        return [*map(members.answer, range(members.count))]
    few, failed = min(options.starts, MOST_SHOTS), members.failed()
    grave, slight = members.doubts() if _is_shot(read) else (failed, failed[:0])
    members.challenge(tried := _shoot(request, slight, few, once=True))
    lower = {
        k: shot
        for k, shot in tried.items()
        if not request.serial and undercuts(shot, members.answer(k))
    }
    for record, check in zip(lower, checks_of([*lower.values()]), strict=True):
        grave[record] = check["agrees"] or check["sse"] < members.answer(record).row["sse"]
    shots = _shoot(request, grave, few if members.sound()[grave].all() else options.starts)
    members.challenge(shots)
    sound = members.sound()
    shots = {} if request.serial else shots
    standing = {k: shot for k, shot in shots.items() if stands(shot, members.answer(k), sound[k])}
    with no_collection():
        return [standing.get(k) or members.answer(k) for k in range(members.count)]


def _shoot(
    request: Request, wanted: np.ndarray, starts: int, once: bool = False
) -> dict[int, Answer]:
    """The answers of multiple shooting for the `wanted` records, by their numbers."""
    if not len(which := np.flatnonzero(wanted)) or request.options.runner.late:
        return {}
    again = request.again(which, starts)
    if not once and choose_route(again).method == SCREENED:
        found = solve_screened(again.problem, again.options)
    else:
        origin = again.origin(again.problem.layout)
        found = solve_records(again.problem, again.options, origin, once=once, run=runs.CHALLENGING)
    return dict(zip(which.tolist(), found, strict=True))


def _is_shot(read: Records) -> bool:
    """Whether multiple shooting is quick enough to be worth a try."""
    small = len(read.model.states) <= SHOT_STATES and len(read.space.guess) <= SHOT_UNKNOWNS
    return small or not (read.has_likelihood or read.events)
