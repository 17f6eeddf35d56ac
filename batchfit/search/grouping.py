"""Sort records of unequal length into a few groups, each padded to its longest.

A group costs one compilation, plus its padded points times the starts. Dynamic programming over
the lengths finds the cheapest division.
"""

from collections.abc import Sequence

import numpy as np

from batchfit.data.data import Data
from batchfit.events import Event

COMPILATION = 200_000  # takes about as long as solving this many points from one start
LENGTH_RATIO = 1.1  # lengths closer than this are never parted


def group_records(records: Sequence[Sequence[Data]], starts: int) -> list[np.ndarray]:
    """The records' positions. All in a group have as many experiments, and the same actions."""
    kinds: dict[tuple, int] = {}
    experiments = np.array([kinds.setdefault(_kind(record), len(kinds)) for record in records])
    experiments += len(kinds) * np.array([len(record) for record in records])
    lengths = np.array([sum(map(_length, record)) for record in records])
    groups = []
    for count in np.unique(experiments):
        alike = np.flatnonzero(experiments == count)
        groups += [alike[group] for group in _by_length(lengths[alike], starts)]
    return groups


def _kind(record: Sequence[Data]) -> tuple:
    actions = frozenset(e.kind for data in record for e in data.events if isinstance(e, Event))
    return len(record), actions


def _length(data: Data) -> int:
    return len(data.t) + sum(len(event.at or ()) for event in data.events)


def _by_length(lengths: np.ndarray, starts: int) -> list[np.ndarray]:
    _, rank = np.unique(np.ceil(np.log(lengths) / np.log(LENGTH_RATIO)), return_inverse=True)
    before = np.concatenate([[0], np.cumsum(np.bincount(rank))])
    costs, cuts = [0], [[0]]
    for end in range(1, len(before)):
        padded = (before[end] - before[:end]) * lengths[rank == end - 1].max()
        totals = np.array(costs) + starts * padded + COMPILATION
        costs.append(totals.min())
        cuts.append([*cuts[totals.argmin()], end])
    pairs = zip(cuts[-1], cuts[-1][1:], strict=False)
    return [np.flatnonzero((low <= rank) & (rank < high)) for low, high in pairs]
