"""Sets of observed states: a user's own, or all that the model's symmetry leaves distinct."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from batchfit.errors import InputError, listed
from batchfit.models.model import Model

LARGEST_SET = 3
MOST_SETS = 200_000
Positions = tuple[int, ...]


def label(positions: Sequence[int], states: int | None = None, own: Sequence[str] = ()) -> str:
    """The numbers of the states, and the names of the `own` observations that follow those."""
    size = np.inf if states is None else states
    return "-".join(str(k + 1) if k < size else own[k - int(size)] for k in positions)


def observed_sets(
    model: Model, observe: object, own: Sequence[str] = (), preferred: Sequence[str] = ()
) -> list[Positions]:
    """`observe` is "all", one set, or a list of sets. A set is "1,2,4", or names and numbers.

    The `own` observations follow the states. A name that both have is the state's, unless it is
    `preferred`.
    """
    given = observe if isinstance(observe, Sequence) and not isinstance(observe, str) else [observe]
    if given and all(isinstance(entry, int) for entry in given):
        given = [observe]
    size = len(model.states)
    places = {name: size + k for k, name in enumerate(own)}
    places |= {name: k for k, name in enumerate(model.states) if name not in preferred}
    sets: list[Positions] = []
    for entry in given:
        everything = isinstance(entry, str) and entry == "all"
        sets += distinct_sets(model) if everything else [_positions(places, size, entry)]
    if not sets:
        raise InputError('observe is empty. Give sets of states, such as ["1,2,4"], or "all".')
    return list(dict.fromkeys(sets))


def _positions(places: dict[str, int], size: int, entry: object) -> Positions:
    if isinstance(entry, str):
        words = [entry] if entry in places else entry.split(",")
        entry = [w for word in words for w in ([word] if word in places else word.split("-"))]
    positions: set[int] = set()
    for word in (str(item).strip() for item in np.atleast_1d(np.array(entry, object))):
        entries = [k for name, k in places.items() if name.startswith(f"{word}[")]
        run = re.fullmatch(r"([1-9]\d*)::([1-9]\d*)", word)
        if word in places or entries:
            positions.update([places[word]] if word in places else entries)
        elif word.isdecimal() and 1 <= int(word) <= size:
            positions.add(int(word) - 1)
        elif run and int(run[1]) <= size:
            positions.update(range(int(run[1]) - 1, size, int(run[2])))
        else:
            raise InputError(
                f'observe names "{word}", which is not a state or an observation. Use numbers from '
                f"1 to {size}, or these names: {listed(places)}."
            )
    if not positions:
        raise InputError('An observed set is empty. Name its states, such as "1,2,4".')
    return tuple(sorted(positions))


def distinct_sets(model: Model, among: Sequence[int] | None = None) -> list[Positions]:
    """By size, the first set of each class that the model's symmetries make equal.

    They do not hold `among` the channels of given measurements.
    """
    places, symmetry = (range(len(model.states)), model.symmetry) if among is None else (among, [])
    count = len(places)
    if math.comb(count, LARGEST_SET) > MOST_SETS:
        raise InputError(f'"all" is too many sets for {count} states. Name the sets to observe.')
    distinct, seen = [], set()
    for size in range(1, LARGEST_SET + 1):
        for positions in itertools.combinations(places, size):
            if positions not in seen:
                distinct.append(positions)
            unvisited = [positions]
            while unvisited:
                if (image := unvisited.pop()) not in seen:
                    seen.add(image)
                    unvisited += [tuple(sorted(s[k] for k in image)) for s in symmetry]
    return distinct
