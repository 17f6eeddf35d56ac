"""Fit records whose first states are known: by single shooting, and where in doubt by multiple.

Multiple shooting only adds. Its members are simulated again from their parameters, and each takes
the place of its namesake if it then ends lower. Its own answer stands only where no simulation can
hold it, as in a chaotic record or against the bounds of a state. A slight doubt gets one round of
it, and more only if that does better.
"""

from collections.abc import Sequence

import numpy as np

from batchfit.collector import no_collection
from batchfit.data.data import Data
from batchfit.models.model import Model
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.problem import SAME_COST, Answer, Objective
from batchfit.problem.records import Records
from batchfit.search.rounds import solve_records
from batchfit.search.simulated import Simulated
from batchfit.search.starts import Effort, read_start
from batchfit.search.working import SAME_LIKELIHOOD
from batchfit.solvers.gauss_newton import GaussNewton
from batchfit.solvers.status import CONVERGED

MOST_SHOTS = 64  # starts of multiple shooting, beside a simulation that stands
SHOT_STATES, SHOT_UNKNOWNS = 12, 64  # beyond them, implicit shooting leaves the tapes


def simulates(objective: Objective, effort: Effort) -> bool:
    """Unless the user chose the steps or the solver, or a study was begun by multiple shooting."""
    if type(objective) is not Strong4DVar or type(effort.solver) is not GaussNewton:
        return False
    begun = any(map(effort.runner.began_with, ["fitting", "fitting across switches"]))
    return objective.substeps is None and objective.stiff is not False and not begun


def solve_simulating(
    model: Model,
    records: Sequence[Sequence[Data]],
    objective: Strong4DVar,
    effort: Effort,
    start: object = None,
) -> list[Answer]:
    """`start` is an earlier result, for a single record."""
    read = objective.read(model, records)
    problem = objective.by_simulation(read)

    def shoot(which: np.ndarray, starts: int, once: bool = False) -> dict[int, Answer]:
        if not len(which):
            return {}
        shooting = objective.by_shooting(read.only(which.tolist()))
        origin = None if start is None else read_start(shooting.layout, start)
        found = solve_records(shooting, effort._replace(starts=starts), origin, once=once)
        return dict(zip(which.tolist(), found, strict=True))

    if problem is None:
        return list(shoot(np.arange(len(records)), effort.starts).values())
    members = Simulated(problem, effort, None if start is None else read_start(read, start))
    few, failed = min(effort.starts, MOST_SHOTS), members.failed()
    grave, slight = members.doubts() if _is_shot(read) else (failed, failed[:0])
    members.challenge(tried := shoot(np.flatnonzero(slight), few, once=True))
    for record, shot in tried.items():
        grave[record] = shot.row["status"] == CONVERGED and _is_lower(shot, members.answer(record))
    shots = shoot(np.flatnonzero(grave), few if members.sound()[grave].all() else effort.starts)
    members.challenge(shots)
    with no_collection():
        answers, sound = [*map(members.answer, range(len(records)))], members.sound()
    for record, shot in shots.items():
        own = answers[record]
        if _is_sound(shot) and _is_lower(shot, own) if sound[record] else _is_better(shot, own):
            answers[record] = shot
    return answers


def _is_shot(read: Records) -> bool:
    """Whether multiple shooting is quick enough to be worth a try."""
    small = len(read.model.states) <= SHOT_STATES and len(read.space.guess) <= SHOT_UNKNOWNS
    return small or not (read.likely or read.course)


def _is_sound(answer: Answer) -> bool:
    return bool(answer.check.get("agrees") and np.isfinite(answer.row["cost"]))


def _is_lower(shot: Answer, own: Answer) -> bool:
    if "deviance" in own.rows:
        return bool(shot.row["deviance"] < own.row["deviance"] - 2 * SAME_LIKELIHOOD)
    return bool(shot.row["cost"] < (1 - SAME_COST) * own.row["cost"])


def _is_better(shot: Answer, own: Answer) -> bool:
    """Than a simulation that is not sound."""
    return bool(np.isfinite(shot.row["cost"]) or not np.isfinite(own.row["cost"]))
