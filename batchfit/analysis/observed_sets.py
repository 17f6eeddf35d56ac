"""Sets of observed states: a user's own, or all that the model's symmetry leaves distinct."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from batchfit.errors import InputError, listed
from batchfit.models.model import Model

LARGEST_SET = 3
MOST_SETS = 200_000
Positions = tuple[int, ...]


def label(positions: Sequence[int]) -> str:
    return "-".join(str(position + 1) for position in positions)


def observed_sets(model: Model, observe: object) -> list[Positions]:
    """`observe` is "all", one set, or a list of sets. A set is "1,2,4", or names and numbers."""
    given = observe if isinstance(observe, Sequence) and not isinstance(observe, str) else [observe]
    if given and all(isinstance(entry, int) for entry in given):
        given = [observe]
    sets: list[Positions] = []
    for entry in given:
        everything = isinstance(entry, str) and entry == "all"
        sets += distinct_sets(model) if everything else [_positions(model, entry)]
    if not sets:
        raise InputError('observe is empty. Give sets of states, such as ["1,2,4"], or "all".')
    return list(dict.fromkeys(sets))


def _positions(model: Model, entry: object) -> Positions:
    if isinstance(entry, str):
        entry = [entry] if entry in model.states else entry.replace("-", ",").split(",")
    positions = set()
    for word in (str(item).strip() for item in np.atleast_1d(np.array(entry, object))):
        if word in model.states:
            positions.add(model.states.index(word))
        elif word.isdecimal() and 1 <= int(word) <= len(model.states):
            positions.add(int(word) - 1)
        else:
            raise InputError(
                f'observe names "{word}", which is not a state. Use numbers from 1 to '
                f"{len(model.states)}, or these names: {listed(model.states)}."
            )
    if not positions:
        raise InputError('An observed set is empty. Name its states, such as "1,2,4".')
    return tuple(sorted(positions))


def distinct_sets(model: Model) -> list[Positions]:
    """The first set of each class that the model's symmetries make equal, by size."""
    count = len(model.states)
    if math.comb(count, LARGEST_SET) > MOST_SETS:
        raise InputError(f'"all" is too many sets for {count} states. Name the sets to observe.')
    distinct, seen = [], set()
    for size in range(1, LARGEST_SET + 1):
        for positions in itertools.combinations(range(count), size):
            if positions not in seen:
                distinct.append(positions)
            unvisited = [positions]
            while unvisited:
                if (image := unvisited.pop()) not in seen:
                    seen.add(image)
                    unvisited += [tuple(sorted(s[k] for k in image)) for s in model.symmetry]
    return distinct
