"""Choose how to draw from the posterior around an answer, and draw."""

from typing import cast

import numpy as np

from batchfit.analysis.anchors import anchor_points
from batchfit.analysis.optima import optima
from batchfit.analysis.uncertainty import UNDETERMINED, Uncertainty
from batchfit.errors import InputError
from batchfit.links.single_shooting.layout import is_open
from batchfit.models.model import initial_name
from batchfit.objectives.strong import Strong4DVar
from batchfit.problem.layout import Layout, Origin
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.problem import Answer, row_of
from batchfit.search.request import Request
from batchfit.search.route import STRONG, against_single
from batchfit.search.sampling.chains import Drawn, draw_by_chains, improper
from batchfit.search.sampling.linearised import draw_linearised

MOST_OPTIMA = 8
MOST_NUMBERS = 2.5e8  # in the states and channels of all draws


def draw(
    request: Request, answer: Answer, found: Uncertainty, draws: int
) -> tuple[Layout, Drawn, str]:
    """The layout that the draws belong to, they, and why they are only approximate."""
    layout, each = answer.problem.layout, answer.row["states"].size + answer.row["fitted"].size
    if not np.isfinite(answer.row["cost"]):
        raise InputError("No start of the fit gave a finite cost. Call fit, and read its summary.")
    check_size(draws, each)
    _check_proper(layout.space, found)
    if reason := _against_chains(request, answer):
        return layout, draw_linearised(answer, found, draws, request.options.seed), reason
    problem = cast(Strong4DVar, request.objective).by_simulation(request.with_first_states().read)
    if not len(problem.layout.space.guess):
        raise InputError("The model has no unknown to draw. Declare one as Parameter(guess).")
    members = [k for level in optima(answer) for k, _ in level][:MOST_OPTIMA] or [answer.best]
    origins = [Origin([], _theta_of(answer, k, problem.layout.space)) for k in members]
    return problem.layout, draw_by_chains(problem, origins, draws, request.options), ""


def check_size(draws: int, each: int) -> None:
    if draws > (most := int(MOST_NUMBERS // each)):
        raise InputError(f"Each draw has {each:,} values, so ask for at most draws={most}.")


def _check_proper(space: ParameterSpace, found: Uncertainty) -> None:
    free = ~np.isfinite(space.to_theta(space.upper) - space.to_theta(space.lower))
    free[[*space.believed, *space.densities]] = False
    loose = [
        k for k in np.compress(free, found.labels).tolist() if found.flags.get(k) == UNDETERMINED
    ]
    if loose:
        raise InputError(improper(loose))


def _against_chains(request: Request, answer: Answer) -> str:
    if request.cost != STRONG:
        return "the objective allows the model an error"
    if request.stochastic:
        return "the model has process noise"
    if request.kind != "an ODE":
        return f"the model is {request.kind}"
    read = request.read
    for k, state in enumerate(request.model.states):
        if len({is_open(read, one, k) for one in read.series[0]}) > 1:
            return f"only some experiments give the first value of {state}"
    if answer.check.get("stretches", 1) > 1:
        return "no single simulation follows the whole record"
    return against_single(request.with_first_states())


def _theta_of(answer: Answer, member: int, space: ParameterSpace) -> np.ndarray:
    """In a space that has the first states too."""
    layout, row = answer.problem.layout, row_of(answer.rows, member)
    natural = space.to_natural(space.taken_from(layout.space, row["theta"]))
    firsts = row["states"][[own[0] for own in anchor_points(layout, answer.record, False, np.inf)]]
    for k, state in enumerate(layout.given.states):
        if (name := initial_name(state)) in space.slices and name not in layout.space.slices:
            natural[space.slices[name]] = firsts[:, k]
    return space.to_theta(natural)
