"""The tape that adds the products of a Jacobian's entries to the kernel's front.

The front (kernel/front.h) is the lower triangle of [J r]'[J r] over a window's nodes, the border
and the residual. After it come the diagonal of J'J and the gradient, which elimination leaves
alone. Only the products of structural non-zeros are taken.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from batchfit.tapes.tape import KEPT, NO_ADDRESS, OPCODES, SCRATCH, TARGET, address, instruction

ZERO_ENTRY = 0  # stays zero
SUM = address(SCRATCH, 0)


class Row(NamedTuple):
    """The non-zeros of a row of [J r]: their columns in the front, ascending, and their entries."""

    columns: np.ndarray
    entries: np.ndarray


class Front(NamedTuple):
    block: int
    span: int
    border: int

    @property
    def band(self) -> int:
        return self.span * self.block

    @property
    def unknowns(self) -> int:
        return self.band + self.border

    def columns(self, span: int) -> np.ndarray:
        """Where the columns of [J r] go, for a term of this span."""
        return np.r_[: span * self.block, self.band : self.unknowns + 1]

    def starts(self, rows: Sequence[Row]) -> np.ndarray:
        """For each unknown of the last node, the earliest of the first node that it touches."""
        starts, last = np.full(self.block, self.block), self.band - self.block
        for columns, _ in rows:
            own = columns[(columns >= last) & (columns < self.band)] - last
            starts[own] = np.minimum(starts[own], columns[:1])
        return starts

    def assembly(self, rows: Sequence[Row], opens: bool) -> np.ndarray:
        """The instructions, one in each row.

        The tape that `opens` a node runs first, and at every node. It overwrites what is left where
        the newest node enters the front, and moves the diagonal and the gradient up by a node.
        """
        down, across = np.tril_indices(self.unknowns + 1)
        last = self.band - self.block
        newest = ((down >= last) & (down < self.band)) | (across >= last) & (across < self.band)
        stale = opens & newest
        twinned = (down == across) != (down == self.unknowns)
        targets, left, right = products(rows, len(down))
        first = np.diff(targets, prepend=-1) > 0
        to = np.where(twinned[targets], SUM, address(TARGET, targets))
        assigns = first & (twinned | stale)[targets]
        opcodes = np.where(assigns, OPCODES["mul"], OPCODES["fma"])
        code = np.column_stack([opcodes, to, left, right, np.where(assigns, NO_ADDRESS, to)])

        summed = np.isin(np.arange(len(down)), targets)
        after: list[tuple[int, list[int]]] = []
        for target in np.flatnonzero(twinned & (summed | opens) | stale & ~summed).tolist():
            value = SUM if summed[target] else address(KEPT, ZERO_ENTRY)
            own = address(TARGET, target)
            if stale[target] or summed[target]:
                after.append((target, _sum(own, value, None if stale[target] else own)))
            if twinned[target]:
                unknown = across[target]
                twin = len(down) + unknown + self.unknowns * (down[target] != unknown)
                before = twin + self.block * (opens and unknown < last)
                earlier = None if stale[target] else address(TARGET, before)
                after.append((target, _sum(address(TARGET, twin), value, earlier)))
        order = np.argsort([*targets, *(target for target, _ in after)], kind="stable")
        return np.vstack([code, *(extra for _, extra in after)])[order]

    def gathering(self, rows: Sequence[Row], reach: "Front", first: int) -> np.ndarray:
        """Instructions that add J'r alone, for rows that have the columns of a wider front.

        Its sums wait in the entries from `first` on, and move up by a node until theirs is due.
        """
        pairs: list[list[tuple[int, int]]] = [[] for _ in range(reach.unknowns)]
        for columns, entries in rows:
            if len(columns) and columns[-1] == reach.unknowns:
                for column, entry in zip(columns[:-1], entries, strict=False):
                    pairs[column].append((address(KEPT, entry), address(KEPT, entries[-1])))
        code, size = [], (self.unknowns + 1) * (self.unknowns + 2) // 2
        for column, own in enumerate(pairs):
            waited = column + self.block < reach.band
            total = address(KEPT, first + column + self.block if waited else ZERO_ENTRY)
            is_due = column < self.block or column >= reach.band
            to = SUM if is_due else address(KEPT, first + column)
            for number, pair in enumerate(own, 1):
                result = to if number == len(own) else SUM
                code.append(instruction("fma", result, *pair, total))
                total = result
            if is_due:
                unknown = column if column < self.block else column - reach.band + self.band
                for target in (size - self.unknowns - 1 + unknown, size + self.unknowns + unknown):
                    code.append(_sum(address(TARGET, target), total, address(TARGET, target)))
            elif not own:
                code.append(_sum(to, total, None))
        return np.array(code)


def _sum(to: int, value: int, earlier: int | None) -> list[int]:
    if earlier is None:
        return instruction("copy", to, value)
    return instruction("add", to, value, earlier)


def products(rows: Sequence[Row], size: int) -> np.ndarray:
    """The position in the front and the two addresses of each product, in order of position."""
    parts = [np.zeros((3, 0), int)]
    for columns, entries in rows:
        later, earlier = np.tril_indices(len(columns))
        targets = columns[later] * (columns[later] + 1) // 2 + columns[earlier]
        left, right = address(KEPT, entries[later]), address(KEPT, entries[earlier])
        parts.append(np.stack([targets, left, right]))
    products = np.hstack(parts)
    products = products[:, products[0] < size - 1]  # the cost itself is summed in float64
    return products[:, np.argsort(products[0], kind="stable")]
