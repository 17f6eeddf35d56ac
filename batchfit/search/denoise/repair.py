"""Lead short stretches of an answer out of false minima.

Where two paths of the model pass close to each other, a light weight leaves the estimate between
them, and a heavier one may draw it to the wrong one. The join then costs model error, which grows
with the weight and soon stops it from rising. A lighter weight does not undo that, because the
estimate slides back the way it came. So the stretch starts again on the other side of the lighter
weight's answer:

    start = light + reach * (light - heavy)

The new answer stays only if its cost is lower.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from batchfit.hints import Rows
from batchfit.problem.problem import SAME_COST, row_of
from batchfit.search.members import overwrite

# All of these serve chaotic records under heavy noise, such as Lorenz-63's near its saddle.
LEAST_WEIGHT, LIGHTER = 1e3, 100.0  # from which a join shows, and the lighter weight's factor
STANDS_OUT = 3.0  # times the typical model cost
LEAST_EXCESS = 12.0  # of a stretch's model cost over the typical, in variances of the noise
LEAST_GAIN = 1.0  # in the same unit
REACHES = 1.0, 0.5, 2.0  # in the order in which they are tried
MOST_FAILURES = 6  # of one piece, over all weights. The model may simply be wrong there.
MOST_ROUNDS = 4  # at one weight
LAGS_PER_WINDOW = 3  # correlation times, over which the model cost is averaged

# Given members' rows and a factor on their weights: their rows, solved again from there.
Solve = Callable[[Rows, float], Rows]


class Suspect(NamedTuple):
    """What is known of a member besides its row."""

    piece: int
    variance: float  # of a weighted misfit
    lag: float  # the points per correlation time


def stretches(model_cost: Float[np.ndarray, " nodes"], suspect: Suspect) -> list[slice]:
    """Those whose model cost stands out, the worst first."""
    if not np.isfinite(model_cost).all():
        return []
    window = int(np.clip(LAGS_PER_WINDOW * suspect.lag, 1, max(1, len(model_cost) // 8)))
    level = np.convolve(model_cost, np.ones(window) / window, "same")
    typical = np.median(level)
    ends = np.flatnonzero(np.diff(level > STANDS_OUT * typical, prepend=False, append=False))
    found = [(np.sum(level[a:b] - typical), a, b) for a, b in ends.reshape(-1, 2)]
    clear = [one for one in sorted(found, reverse=True) if one[0] > LEAST_EXCESS * suspect.variance]
    return [slice(a, b) for _, a, b in clear]


def mirrored(heavy: np.ndarray, light: np.ndarray, places: list[slice], reach: float) -> np.ndarray:
    """The change fades out over a stretch's own length on either side of it."""
    nodes, share = np.arange(len(heavy)), np.zeros(len(heavy))
    for place in places:
        beyond = np.maximum(place.start - nodes, nodes + 1 - place.stop) / (
            place.stop - place.start
        )
        share = np.maximum(share, (1 + np.cos(np.pi * np.clip(beyond, 0, 1))) / 2)
    return heavy + share[:, None] * (1 + reach) * (light - heavy)


def repaired(rows: Rows, suspects: list[Suspect], failures: np.ndarray, solve: Solve) -> Rows:
    """`rows` has a member for each suspect. `failures` is by piece, and is counted up."""
    rows, pieces = {name: np.array(a) for name, a in rows.items()}, [s.piece for s in suspects]
    tries, light = np.zeros(len(suspects), int), None
    least = LEAST_GAIN * np.array([suspect.variance for suspect in suspects])
    for _ in range(MOST_ROUNDS):
        places = [stretches(*pair) for pair in zip(rows["model_cost"], suspects, strict=True)]
        hopeful = (tries < len(REACHES)) & (failures[pieces] < MOST_FAILURES)
        if not len(chosen := np.flatnonzero(hopeful & [bool(own) for own in places])):
            break
        starts = row_of(rows, chosen)
        if light is None:  # the members that are chosen later are among these
            light = dict(zip(chosen, solve(starts, 1 / LIGHTER)["x"], strict=True))
        for x, k in zip(starts["x"], chosen, strict=True):
            # After a failure the worst stretch goes alone, so that another cannot spoil its gain.
            x[:] = mirrored(x, light[k], places[k][: 1 if tries[k] else None], REACHES[tries[k]])
        new = solve(starts, 1.0)
        better = new["cost"] < starts["cost"] * (1 - SAME_COST) - least[chosen]
        overwrite(rows, chosen, new, better)
        tries[chosen] = np.where(better, 0, tries[chosen] + 1)
        failures[np.array(pieces)[chosen[~better]]] += 1
    return rows
