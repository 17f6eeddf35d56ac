"""The distinct minima that a study's guesses reached, told apart by their sketches.

A sketch is the logarithm of the cost, and a few projections of the states and of the parameters.
"""

import numpy as np

OF_STATES, OF_PARAMETERS = 5, 4
# Within one minimum: of the cost; of the states' ranges, and of the parameters' sizes.
SAME_COST, SAME_PLACE = 0.02, 0.005
NOWHERE = -1  # for a solve that did not converge
_TOLERANCES = np.array([SAME_COST, *[SAME_PLACE] * (OF_STATES + OF_PARAMETERS)], np.float32)


def minima_reached(problem: np.ndarray, sketch: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """For each row, the number of its minimum among its problem's, from the lowest on."""
    reached = np.full(len(problem), NOWHERE)
    rows = np.flatnonzero(ended & np.isfinite(sketch).all(axis=1))
    rows = rows[np.lexsort((sketch[rows, 0], problem[rows]))]
    for own in np.split(rows, 1 + np.flatnonzero(np.diff(problem[rows]))):
        places, found, count = sketch[own] / _TOLERANCES, np.full(len(own), NOWHERE), 0
        ends = np.searchsorted(places[:, 0], places[:, 0] + 1, side="right")
        for k, end in enumerate(ends):
            if found[k] == NOWHERE:
                near = np.abs(places[k:end] - places[k]).max(axis=1) <= 1
                found[k:end][near & (found[k:end] == NOWHERE)] = count
                count += 1
        reached[own] = found
    return reached


def excess_over_best(problem: np.ndarray, sketch: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """Each row's cost over its problem's lowest, less one. NaN unless it has converged."""
    level = np.where(ended, sketch[:, 0], np.nan).astype(float)
    best = np.full(problem.max(initial=0) + 1, np.nan)
    np.fmin.at(best, problem, level)
    with np.errstate(all="ignore"):
        return np.expm1(level - best[problem])
