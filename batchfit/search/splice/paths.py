"""The cheapest path through several trajectories, by dynamic programming.

A path follows one piece at a time and pays that piece's cost per node. To switch, it pays a price
times the squared distance between the two pieces there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Piece(NamedTuple):
    """A trajectory over some of the record's nodes."""

    offset: int
    x: np.ndarray  # nodes x block
    costs: np.ndarray  # by node; not finite where the piece has nothing to offer
    theta: np.ndarray


class Lattice:
    """The pieces' costs over blocks of `step` nodes, and the distances between them.

    The first piece covers the record, so a path always exists; it also sets the unit of distance.
    """

    def __init__(self, pieces: Sequence[Piece], step: int) -> None:
        self.pieces, nodes = pieces, len(pieces[0].x)
        self.edges = np.append(np.arange(0, nodes, step), nodes)
        spread = pieces[0].x.std(axis=0)
        unit = np.where(spread > 0, spread, 1) * np.sqrt(len(spread))
        self.costs = np.full((len(self.edges) - 1, len(pieces)), np.inf)
        spans, states = [], []
        for index, (offset, x, costs, _) in enumerate(pieces):
            first = np.searchsorted(self.edges, offset)
            cuts = (
                self.edges[first : np.searchsorted(self.edges, offset + len(x), "right")] - offset
            )
            if len(cuts) > 1:
                sums = np.add.reduceat(costs[: cuts[-1]], cuts[:-1])
                self.costs[first : first + len(sums), index] = np.where(
                    np.isnan(sums), np.inf, sums
                )
            spans.append(first)
            states.append(np.nan_to_num(x[cuts[:-1]] / unit).clip(-1e6, 1e6))
        self.present = [np.flatnonzero(np.isfinite(row)) for row in self.costs]
        # From each piece of a block to each piece of the next, where the block begins.
        self.jumps = []
        for block, present in enumerate(self.present):
            here = np.array([states[index][block - spans[index]] for index in present])
            norms = np.sum(here**2, axis=1)
            self.jumps.append(np.maximum(norms[:, None] + norms - 2 * here @ here.T, 0))

    def cheapest(self, price: float, allowed: np.ndarray) -> np.ndarray:
        """The piece to follow in each block. A switch is made in a block that both pieces have."""
        totals = np.zeros(len(self.pieces))
        origins = []
        for costs, present, jumps in zip(self.costs, self.present, self.jumps, strict=True):
            options = totals[present] + price * jumps
            chosen = options.argmin(axis=1)
            origins.append(present[chosen])
            totals = np.full(len(self.pieces), np.inf)
            totals[present] = options[np.arange(len(present)), chosen] + costs[present]
            totals[~allowed] = np.inf
        path = [int(totals.argmin())]
        for present, origin in zip(self.present[:0:-1], origins[:0:-1], strict=True):
            path.append(int(origin[np.searchsorted(present, path[-1])]))
        return np.array(path[::-1])

    def joined(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A path's states, and the median of its blocks' parameters."""
        blocks = zip(
            (self.pieces[index] for index in path), self.edges, self.edges[1:], strict=False
        )
        x = np.concatenate([p.x[start - p.offset : end - p.offset] for p, start, end in blocks])
        return x, np.median([self.pieces[index].theta for index in path], axis=0)
