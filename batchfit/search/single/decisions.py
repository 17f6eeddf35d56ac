"""The decisions of single shooting, each from the members' rows alone."""

import numpy as np

from batchfit.hints import Number
from batchfit.problem.problem import SAME_COST, Answer
from batchfit.search.doubts import POOR, VERY_POOR
from batchfit.search.members import AGREEING, Members, is_lower
from batchfit.solvers.status import CONVERGED

# A share of the starts that agree, which vouches for a fit. With fewer, most starts of a signalling
# model have ended with rates on a plateau.
ENOUGH = 1 / 3
FEW_STARTS = 8  # below which the best start of any problem may well be alone
OUTSIDE = 1e-6  # of a state's size: by so much, integration error may take it beyond a bound


def within_bounds(states: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Whether each member's states, by record, start, point and state, keep to their bounds."""
    least, most = states.min(axis=2), states.max(axis=2)
    slack = OUTSIDE * np.maximum(most, -least)
    return ~((least + slack < lower) | (most - slack > upper)).any(axis=2)


def to_revive(members: Members, floor: Number) -> np.ndarray:
    """The ids that are drawn anew: where few starts agree, all but a best that two have found."""
    agreeing = members.within(AGREEING, floor)
    counts = agreeing.sum(axis=1, keepdims=True)
    return np.flatnonzero((counts < max(ENOUGH * members.starts, 2)) & ~(agreeing & (counts > 1)))


def polished_for(members: Members, ids: np.ndarray) -> np.ndarray:
    """For each of these ids, the id of the best among them that found the same optimum."""
    followed = members.optima(np.isin(members.rows["id"], ids), SAME_COST).ravel()[ids]
    return np.where(followed < 0, ids, ids - ids % members.starts + followed)


def is_pressed(members: Members, inside: np.ndarray) -> np.ndarray:
    """Whether each record has a better fit than its best beyond a state's bounds."""
    lowest = np.fmin.reduce(np.where(inside, np.inf, members.rows["cost"]), axis=1)
    return lowest < (1 - SAME_COST) * members.best_rows["cost"]


def doubts(
    members: Members, floor: Number, unsound: np.ndarray, unexplained: np.ndarray, wide: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each record is in grave doubt, and whether in slight doubt.

    Grave: it is `unsound`, or fits poorly. Slight: no other start vouches for it, or many do
    although its fit is middling. Rates from `wide` bounds overwhelm the shared grid of multiple
    shooting, so there a poor fit is only a slight doubt.
    """
    agreeing, several = members.within(AGREEING, floor).sum(axis=1), members.starts >= FEW_STARTS
    alone = (agreeing < 2) & (several | (members.best_rows["status"] != CONVERGED))
    common = agreeing >= ENOUGH * members.starts
    grave = unsound | ((not wide) & (unexplained > np.where(common, VERY_POOR, POOR)))
    return grave, (alone | (unexplained > 0)) & ~grave


def undercuts(shot: Answer, simulated: Answer) -> bool:
    return shot.row["status"] == CONVERGED and is_lower(shot, simulated)


def stands(shot: Answer, simulated: Answer, sound: bool) -> bool:
    """Whether the answer of multiple shooting takes the place of a simulation, `sound` or not."""
    finite = bool(np.isfinite(shot.row["cost"]))
    if sound:
        return finite and shot.check.get("agrees", False) and is_lower(shot, simulated)
    return finite or not np.isfinite(simulated.row["cost"])
