"""What linearised experiments say about their initial states and the parameters.

The sensitivity of a late sample to the start grows exponentially in a chaotic model, and a matrix
of such sensitivities loses its rank to rounding error. So every node keeps its own unknowns, as in
multiple shooting, with the rows

    link (dx[n+1] - A dx[n] - B dp),    weight (C dx[n] + D dp).

Orthogonal transformations eliminate the nodes from last to first, which leaves a square root R of
the information on (dx[0], dp). For any link > 0, R has exactly the null space of the sensitivity
matrix. With link = 1 it is well scaled, and serves to decide the rank. With a very large link,
inverse(R'R) is the covariance of the exact model's least-squares fit.

Units do not matter: a state is measured by the largest size that it has had, and a parameter by
its direct effect on the states and measurements, whether or not that effect is ever seen.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from batchfit.analysis.observability.dependency import triangle
from batchfit.analysis.observability.tangent import LinearModel, Record
from batchfit.analysis.observability.unknowns import UnknownsLayout
from batchfit.errors import InputError
from batchfit.models.model import initial_name
from batchfit.models.parameter import flatten

SMALLEST_SCALE = 1e-4  # of a state's or a channel's largest
SMALLEST_EFFECT = 1e-3  # a parameter whose doubling does less is not magnified further
EXACT_LINK = 1e8  # times the weight of the best measurement


class Unknown(NamedTuple):
    name: str  # of the state or parameter
    label: str  # of this number: "k[2]", "x(0)", "k in run 3"
    value: float
    size: float  # what an error is compared with
    is_state: bool
    prior_sd: float = np.inf  # in its own units


class Information:
    """The unknowns of some experiments, and the scaled linear model that they share."""

    def __init__(
        self, layout: UnknownsLayout, records: Sequence[Record], lines: Sequence[LinearModel]
    ) -> None:
        self.records, self.lines = records, lines
        self.states = records[0].model.states
        self.scales = [_state_scales(r, line) for r, line in zip(records, lines, strict=True)]
        self.unknowns: list[Unknown] = []
        self._places: dict[str, int] = {}
        places = [self._parameters(layout, record) for record in records]
        starts = [self._starts(*entry) for entry in zip(records, lines, self.scales, strict=True)]
        sizes = np.array([unknown.size for unknown in self.unknowns])
        # By record, the 0/1 matrix that picks its free states and parameters from the unknowns.
        columns = np.arange(len(sizes))
        self._picks = [
            1.0 * (np.array([*start, *place])[:, None] == columns)
            for start, place in zip(starts, places, strict=True)
        ]
        self._reach = [self._channel_scales(index, sizes) for index in range(len(records))]
        self.units = self._units(sizes)

    def _place(self, unknown: Unknown) -> int:
        if unknown.label not in self._places:
            self._places[unknown.label] = len(self.unknowns)
            self.unknowns.append(unknown)
        return self._places[unknown.label]

    def _own(self, label: str, record: Record) -> str:
        return f"{label} in {record.name}" if len(self.records) > 1 else label

    def _parameters(self, layout: UnknownsLayout, record: Record) -> list[int]:
        declared, places = record.model.unknowns, []
        for name in layout.free:
            labels = [b for a, b in zip(layout.names, layout.labels, strict=True) if a == name]
            if name not in declared:  # this experiment knows it
                places += [-1] * len(labels)
                continue
            values = flatten(record.values[name])
            sizes = np.maximum(np.abs(values), np.abs(flatten(declared[name].value)))
            sds = declared[name].prior_sd(values)
            for label, value, size, sd in zip(labels, values, sizes, sds, strict=True):
                own = label if declared[name].shared else self._own(label, record)
                places.append(self._place(Unknown(name, own, value, size, False, sd)))
        return places

    def _starts(self, record: Record, line: LinearModel, scales: np.ndarray) -> list[int]:
        return [
            -1
            if state in record.model.initial
            else self._place(Unknown(state, self._own(initial_name(state), record), x, size, True))
            for state, x, size in zip(self.states, line.x[0], scales[0], strict=True)
        ]

    def _channel_scales(self, index: int, sizes: np.ndarray) -> np.ndarray:
        """How much each channel would change if every state and parameter doubled."""
        line, count = self.lines[index], len(self.states)
        slopes = np.abs(np.nan_to_num(line.outputs, posinf=0, neginf=0))
        reach = (
            np.einsum("tcs,ts->tc", slopes[..., :count], self.scales[index][line.sampled])
            + slopes[..., count:] @ (self._picks[index][count:] @ sizes)
            + np.abs(np.nan_to_num(line.y, posinf=0, neginf=0))
        )
        reach = np.maximum(reach, SMALLEST_SCALE * reach.max(axis=0))
        return np.where(reach > 0, reach, 1.0)

    def _units(self, sizes: np.ndarray) -> np.ndarray:
        """For each unknown, the change whose direct effect has length one."""
        count, squares = len(self.states), np.zeros(len(sizes))
        records = zip(self.lines, self.scales, self._reach, self._picks, strict=True)
        for line, scales, reach, picks in records:
            outputs = np.nan_to_num(line.outputs[..., count:], posinf=0, neginf=0)
            effects = (
                line.steps[..., count:] / scales[1:, :, None],
                outputs / reach[..., None],
                (line.initial / scales[0, :, None])[None],
            )
            squares += sum((effect**2).sum(axis=(0, 1)) for effect in effects) @ picks[count:]
        floor = np.divide(SMALLEST_EFFECT, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        effect = np.maximum(np.sqrt(squares), floor)
        is_state = np.array([unknown.is_state for unknown in self.unknowns], bool)
        return np.where(is_state, sizes, 1 / np.where(effect > 0, effect, 1.0))

    def structure(self, counts: Sequence[np.ndarray]) -> "Root":
        """The well-scaled root for deciding the rank, given which values are measured."""
        weights = [(n > 0) / reach for n, reach in zip(counts, self._reach, strict=True)]
        return self._root(weights, exact=False)

    def precision(self, weights: Sequence[np.ndarray], correlation: np.ndarray | None) -> "Root":
        """The exact model's root, given each value's 1 / sd on its channel's linear scale."""
        return self._root(weights, exact=True, correlation=correlation)

    def beliefs(self, root: "Root", background: np.ndarray | None) -> np.ndarray:
        """Rows to add to a root: of the priors, and of a weight matrix on each first state."""
        rows = [np.diag(self.units / [unknown.prior_sd for unknown in self.unknowns])]
        for start, scales in zip(root.starts, self.scales, strict=True):
            if background is not None:
                rows.append(background * scales[0] @ start[: len(self.states)])
        stacked = np.vstack(rows)
        return stacked[stacked.any(axis=1)]

    def _root(
        self, weights: Sequence[np.ndarray], *, exact: bool, correlation: np.ndarray | None = None
    ) -> "Root":
        count = len(self.states)
        rows, starts, gains = [], [], []
        records = zip(self.lines, self.scales, self._picks, weights, self._reach, strict=True)
        for line, scales, picks, weight, reach in records:
            units = np.where(picks[count:].any(axis=1), picks[count:] @ self.units, 0.0)
            columns = np.hstack([scales, np.broadcast_to(units, (len(scales), len(units)))])
            steps = line.steps * columns[:-1, None] / scales[1:, :, None]
            seen = weight.any(axis=0)
            slopes = np.where(weight[:, seen, None] > 0, line.outputs[:, seen], 0.0)
            if not np.isfinite(slopes).all():
                raise InputError(
                    "A measurement function, or its slope, is not a number along the trajectory. "
                    "Look for a logarithm, a root or a division at zero."
                )
            outputs = np.zeros((len(scales), *slopes.shape[1:]))
            outputs[line.sampled] = weight[:, seen, None] * slopes * columns[line.sampled, None]
            if correlation is not None:
                both = (weight[:, seen, None] > 0) & (weight[:, None, seen] > 0)
                among = np.where(both, correlation[np.ix_(seen, seen)], np.eye(seen.sum()))
                factor = np.linalg.cholesky(among)
                outputs[line.sampled] = np.linalg.solve(factor, outputs[line.sampled])
            relative = (weight * reach)[weight > 0]
            link = EXACT_LINK * np.median(relative) if exact and relative.size else 1.0
            root, gain = _eliminate(steps, outputs, link)
            start = picks.copy()
            start[:count] += (line.initial * units / scales[0, :, None]) @ picks[count:]
            rows.append(root @ start)
            starts.append(start)
            gains.append(gain)
        padding = np.zeros((len(self.unknowns),) * 2)
        return Root(triangle(np.vstack([*rows, padding])), starts, gains)


class Root(NamedTuple):
    matrix: np.ndarray  # R: unknowns x unknowns, each in its `Information.units`
    starts: list[np.ndarray]  # by record: from the unknowns to its scaled (dx[0], dp)
    gains: list[np.ndarray]  # by record and node: the rows that were eliminated

    def follow(self, directions: np.ndarray) -> np.ndarray:
        """How the scaled states move along each direction: all nodes x states x directions.

        This is back-substitution, in which the measurements hold back the growth of rounding error.
        """
        paths = []
        for start, rows in zip(self.starts, self.gains, strict=True):
            count = rows.shape[1]
            change = start @ directions
            paths.append(change[:count].copy())
            for gain in -np.linalg.solve(np.triu(rows[..., :count]), rows[..., count:]):
                # An unstable state that nothing measures must not overflow into the others.
                paths.append((gain @ change).clip(-1e4, 1e4))
                change[:count] = paths[-1]
        return np.array(paths)


def _eliminate(steps: np.ndarray, outputs: np.ndarray, link: float) -> tuple[np.ndarray, ...]:
    """The root on (dx[0], dp), and the eliminated rows, whose columns are (dx[n+1], dx[n], dp)."""
    nodes, count, width = steps.shape
    upper = np.triu(np.ones((width, width)))
    root = triangle(np.vstack([outputs[-1], 0 * upper]))
    block = np.zeros((count + width + outputs.shape[1], count + width), order="F")
    block[:count, :count] = link * np.eye(count)
    eliminated = np.empty((nodes, count, count + width))
    later = slice(count, count + width)
    for n in range(nodes - 1, -1, -1):
        block[:count, count:] = -link * steps[n]
        block[later, :count] = root[:, :count]
        block[later, 2 * count :] = root[:, count:]
        block[count + width :, count:] = outputs[n]
        factor = dgeqrf(block)[0]
        eliminated[n] = factor[:count]
        root = factor[later, count:] * upper
    return root, eliminated


def _state_scales(record: Record, line: LinearModel) -> np.ndarray:
    """Nodes x states. Scales grow with the states, so a small seed of a large outbreak counts."""
    peak = line.peak.copy()
    peak[0] = peak[min(1, len(peak) - 1)]
    spans = [np.abs(record.model.guess.get(state, 0)).max() or 1.0 for state in record.model.states]
    return np.where(peak[-1] > 0, np.maximum(peak, SMALLEST_SCALE * peak[-1]), spans)
