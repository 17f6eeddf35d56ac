"""Where to send sweeps, given the best trajectory so far and its bad nodes.

A sweep that runs forwards in time seldom loses the true trajectory, and often finds it from a fresh
guess. Backwards, the model's dissipation magnifies every error. So fresh sweeps go forwards, and
one that grows out of a good stretch begins with the nodes beyond a random cut drawn afresh.
"""

import numpy as np

from batchfit.linalg.term import Point
from batchfit.search.splice.sweep import Leg, Sweep
from batchfit.solvers.member import COLD, NEAR, Entries, Start

# These serve long chaotic records with hidden states, such as Lorenz-96's.
GROWING, GROWING_FAR = 0.8, 0.4  # the share of sweeps, if one can cross the bad stretch or cannot
REDRAWN = 0.1, 0.8  # of a growing sweep's first window
RESTAGED = 0.6  # the share of those windows that go through the whole continuation
PINNED, TRUSTED = 0.75, 0.3  # the share that hold theta, once that much of the record is good


def plan_legs(
    sweep: Sweep, best: Point, bad: np.ndarray, density: int, random: np.random.Generator
) -> list[Entries]:
    """The tickets of `density` sweeps for each bad reach of the record, and at least so many."""
    length, last = sweep.length, sweep.nodes - sweep.length
    travel, index = sweep.reach - length, np.arange(sweep.nodes)
    if not bad.any():  # the ends are the least determined
        bad = (index < length // 2) | (index >= sweep.nodes - length // 4)

    def leg(start: int, end: int) -> Entries:
        ways = [way for way, room in ((1, start), (-1, sweep.nodes - end)) if room >= length // 4]
        grows = ways and random.random() < (GROWING if end - start < travel else GROWING_FAR)
        way = random.choice(ways) if grows else 1
        if grows:
            depth = int(random.integers(min(end - start, length * 3 // 4)))
            cut, redrawn = start + depth if way > 0 else end - depth, random.uniform(*REDRAWN)
            origin = cut - round(length * (1 - redrawn if way > 0 else redrawn))
            x = np.where((way * (index - cut) > 0)[:, None], np.nan, best.x)
        else:
            lead = int(random.integers(-travel, max(1, end - start - travel)))
            origin = start - length + max(0, lead)
            x = np.full_like(best.x, np.nan)
        origin = int(np.clip(origin, 0, last))
        goal = end + length // 2 if way > 0 else start - length * 3 // 2
        goal = int(np.clip(goal, max(0, origin - travel), min(last, origin + travel)))
        pinned = 1 - bad.mean() > TRUSTED and random.random() < PINNED
        theta = best.theta if grows or pinned else np.nan * best.theta
        offset = min(origin, goal, sweep.nodes - sweep.reach)
        warmth = COLD if grows and random.random() < RESTAGED else NEAR
        first = Start(Point(x[origin : origin + length], theta), warmth)
        return {"leg": Leg(offset, origin, goal, pinned), "start": first}

    stretches = np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2)
    work = np.minimum(stretches[:, 1] - stretches[:, 0] + length, sweep.nodes)
    count = round(density * max(1, work.sum() / sweep.reach))
    return [leg(*ends) for ends in stretches[random.choice(len(work), count, p=work / work.sum())]]
