"""The distinct optima among a record's members."""

import numpy as np

from batchfit.problem.problem import SAME_COST, Answer
from batchfit.solvers.status import CONVERGED

SAME_PLACE = 0.02  # as a fraction of each parameter
FEWEST_FOR_A_SOLUTION = 2  # members in each place, on average
SEPARATE = 5  # standard errors between two optima
Place = tuple[int, int]  # the best member there, and how many ended there


def floor_of(answer: Answer) -> float:
    """A difference of the costs that is as good as none."""
    layout, record = answer.problem.layout, answer.record
    y, weight = layout.cases["y"][record], layout.cases["noise"].weight[record]
    return 0.0 if layout.has_likelihood else 1e-14 * np.nansum((y * weight) ** 2)


def optima(answer: Answer) -> list[list[Place]]:
    """By level of the cost, the best first, where members have converged."""
    cost, floor = answer.rows["cost"], floor_of(answer)
    left = np.flatnonzero((answer.rows["status"] == CONVERGED) & np.isfinite(cost))
    left, found = left[np.lexsort((cost[left], left != answer.best))], []
    while len(left):
        level = cost[left] <= (1 + SAME_COST) * cost[left[0]] + floor
        found.append(_told_apart(answer, left[level]))
        left = left[~level]
    return found


def _told_apart(answer: Answer, tied: np.ndarray) -> list[Place]:
    """A parameter in which members of one cost are scattered is one that the data leave open,
    unless the curvature shows each to be an optimum of its own."""
    natural = answer.problem.layout.space.to_natural(answer.rows["theta"])
    if len(places := _places(natural, tied)) == 1:
        return places
    if "information" in answer.rows and _are_separate(answer, [k for k, _ in places]):
        return places
    gathered = [_gathered(_places(column[:, None], tied)) for column in natural.T]
    places = _places(natural[:, gathered], tied)
    return places if _gathered(places) else [(int(tied[0]), len(tied))]


def _are_separate(answer: Answer, members: list[int]) -> bool:
    layout, (first, *others) = answer.problem.layout, members
    count = np.isfinite(layout.cases["y"][answer.record]).sum()
    variance = 1.0 if layout.has_likelihood else answer.rows["cost"][first] / count
    information, theta = answer.rows["information"][first], answer.rows["theta"]
    if not np.isfinite(information).all():
        return False
    curvatures, apart = np.linalg.eigvalsh(information), theta[others] - theta[first]
    distances = np.einsum("mi,ij,mj->m", apart, information, apart)
    isolated = curvatures[0] > max(variance, 1e-10 * curvatures[-1])
    return bool(isolated and np.all(distances > SEPARATE**2 * variance))


def _gathered(places: list[Place]) -> bool:
    counts = [count for _, count in places]
    return counts.count(1) <= 1 and np.mean(counts).item() >= FEWEST_FOR_A_SOLUTION


def _places(values: np.ndarray, members: np.ndarray) -> list[Place]:
    places = []
    while len(members):
        near = np.isclose(values[members], values[members[0]], SAME_PLACE, 0).all(axis=1)
        near[0] = True
        places.append((int(members[0]), int(near.sum())))
        members = members[~near]
    return places
