"""From experiments to a verdict: the null space, its groups, and the errors of what is left.

The rank is taken along an exact solution, because a gap in a trajectory would hide a null
direction. Errors and correlations are taken along the fit, where there is one.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from batchfit.analysis.observability import dependency, starts
from batchfit.analysis.observability.information import Information, Root
from batchfit.analysis.observability.relations import Relation, relations, with_law
from batchfit.analysis.observability.tangent import Diverged, LinearModel, Record, Tangent
from batchfit.analysis.observability.unknowns import UnknownsLayout
from batchfit.analysis.observability.with_events import TangentWithEvents
from batchfit.compiling import evaluate
from batchfit.errors import InputError, listed
from batchfit.forward.with_events import Forward
from batchfit.models.distributions import resolution
from batchfit.models.model import Observation, Parameters
from batchfit.models.observation import AUTO
from batchfit.problem.spreads import spread_of

NUDGE = 0.1
STILL = 1e-9

LEAST_SPREAD = 0.1  # of a channel's range, sampled or not. A good plan's samples spread further.


class Structure(NamedTuple):
    """The rank decision for one choice of measurements at one point."""

    information: Information
    root: Root
    null: dependency.NullSpace

    @property
    def is_parameter(self) -> np.ndarray:
        return np.array([not unknown.is_state for unknown in self.information.unknowns])


@dataclass(frozen=True)
class Candidate:
    """What a set of measurements would leave open."""

    observed: tuple[str, ...]
    nullity: int
    unidentifiable: tuple[str, ...]
    worst: str | None  # the determined unknown with the largest relative error
    error: float  # that error, as a fraction


class Weighing(NamedTuple):
    """How a fit weighed its data and its priors."""

    variance: float | None = None  # of the measurements that have no sd
    inflation: float = 1.0  # of the errors, by a robust loss
    correlation: np.ndarray | None = None  # of the noise, between channels
    background: np.ndarray | None = None  # the weight matrix of each first state


class Study:
    """Some experiments, linearised once, and the questions that can be put to them.

    `channels` are all that may be measured. Those without a known noise have `noise` times their
    spread, or `noise` on a logarithmic scale.
    """

    def __init__(
        self,
        records: Sequence[Record],
        channels: dict[str, Observation],
        noise: float,
        seed: int,
        forward: Forward | None = None,
    ) -> None:
        self.channels, self.noise, self.notes = channels, noise, list[str]()
        self.random = np.random.default_rng(seed)
        free = dict.fromkeys(name for record in records for name in record.model.unknowns)
        values = {name: value for record in records for name, value in record.values.items()}
        self.layout = UnknownsLayout(values, free)
        length = max(len(record.t) for record in records)
        self.tangent: Any = Tangent(records[0].model, self.layout, [*channels.values()], length)
        if forward is not None:
            self.tangent = TangentWithEvents(forward, self.layout)
        self.records = [replace(record, values=values | record.values) for record in records]
        self.is_fit = records[0].fitted is not None
        self.exact = True
        self.counts = [record.counts for record in records]
        self._present = np.any([counts.any(axis=0) for counts in self.counts], axis=0)
        self.weighing = Weighing()

        if self.is_fit:
            self.records = [starts.with_start(self.tangent, record) for record in self.records]
        self.along_fit = self._linearise(self.records, follow_fit=True) if self.is_fit else None
        self.here = self._structure(self._exact_solution(), self.counts)
        _check_motion(self.here.information)
        self.nearby = self._nearby() if self.here.null.nullity else None
        if self.nearby and self.nearby.null.nullity < self.here.null.nullity:
            self._leave_special_point(self.nearby)

    def _linearise(self, records: Sequence[Record], *, follow_fit: bool = False) -> Information:
        lines = [self.tangent(record, follow_fit=follow_fit) for record in records]
        return Information(self.layout, records, lines)

    def _exact_solution(self) -> Information:
        if self.along_fit is None:
            drawn = [starts.drawn(self.tangent, record, self.random) for record in self.records]
            self.records = [record for record, _ in drawn]
            return Information(self.layout, self.records, [line for _, line in drawn])
        try:
            return self._linearise(self.records)
        except Diverged:
            self.exact = False
            self.notes.append(
                "Run freely from the fit's first state, the model diverges. The rank was taken "
                "along the fit, whose gaps can hide a trade-off."
            )
            return self.along_fit

    @staticmethod
    def _structure(information: Information, counts: Sequence[np.ndarray]) -> Structure:
        if not information.unknowns:
            raise InputError(
                "Every parameter and initial value of the model is known, so there is nothing to "
                "identify. Declare the unknown ones as Parameter(guess)."
            )
        root = information.structure(counts)
        return Structure(information, root, dependency.null_space(root.matrix))

    def _nearby(self) -> Structure | None:
        """The same experiments with every unknown parameter moved, each by another fraction."""
        count = len(self.layout.names)
        fractions = self.random.permutation(np.linspace(0.2, 1, count)) * NUDGE
        for attempt in (1, -1, 0.1, -0.1) if count and self.exact else ():
            moved = [starts.nudged(self.layout, r, attempt * fractions) for r in self.records]
            try:
                return self._structure(self._linearise(moved), self.counts)
            except InputError:
                continue
        return None

    def _leave_special_point(self, nearby: Structure) -> None:
        lost = self.here.null.involved & ~nearby.null.involved
        unknowns = self.here.information.unknowns
        which = listed(unknowns[k].label for k in np.flatnonzero(lost)) if lost.any() else "more"
        if self.is_fit:
            self.notes.append(
                f"The fitted values are special (equal rates, say, or a zero): at values nearby "
                f"the nullity is {nearby.null.nullity}, and the same data would determine {which}."
            )
            self.nearby = None
            return
        self.notes.append(
            f"The guesses are special (equal rates, say, or a zero): exactly there the nullity is "
            f"{self.here.null.nullity}. This analysis is at values up to {NUDGE:.0%} away, where "
            f"the data also determine {which}."
        )
        self.here, self.records = nearby, list(nearby.information.records)
        self.nearby = self._nearby() if nearby.null.nullity else None

    def pivots(self, labels: Sequence[str] | None = None) -> list[int]:
        """The unknowns whose fixing defines the groups: those named, or a good choice."""
        null, unknowns = self.here.null, self.here.information.unknowns
        chosen = dependency.choose_pivots(null, self.here.is_parameter)
        if labels is None:
            return chosen
        places = {u.name: index for index, u in enumerate(unknowns) if u.is_state}
        places |= {unknown.label: index for index, unknown in enumerate(unknowns)}
        rows = [places.get(label, -1) for label in labels]
        if -1 in rows or not dependency.can_fix(null, rows):
            raise InputError(
                f"pivots must be {null.nullity} unknowns whose fixing makes the rest observable, "
                f"such as {listed(unknowns[row].label for row in chosen)}, but is {listed(labels)}."
            )
        return rows

    def relations(self, pivots: Sequence[int]) -> list[Relation]:
        found = relations(*self.here, pivots)
        others: Sequence[Relation | None] = [None] * len(found)
        if self.nearby and dependency.can_fix(self.nearby.null, pivots):
            others = relations(*self.nearby, pivots)
        return [with_law(relation, other) for relation, other in zip(found, others, strict=True)]

    @property
    def freedom(self) -> float:
        """The measurements, less the unknowns that they determine."""
        count = sum(counts.sum() for counts in self.counts)
        return count - len(self.here.information.unknowns) + self.here.null.nullity

    def covariance(self, structure: Structure, counts: Sequence[np.ndarray]) -> np.ndarray:
        """Of the unknowns in their own units; NaN for those that are not determined.

        A fit's priors count here, although they take no part in the rank.
        """
        information, null = self.along_fit or structure.information, structure.null
        _, inflation, correlation, background = self.weighing
        weights = [self._weights(information, index, n) for index, n in enumerate(counts)]
        root = information.precision(weights, correlation)
        matrix = root.matrix
        if self.is_fit and len(rows := information.beliefs(root, background)):
            matrix = np.vstack([matrix, rows])
            rows = structure.information.beliefs(structure.root, background)
            rows = np.vstack([structure.root.matrix, rows / np.linalg.norm(rows, axis=1)[:, None]])
            null = dependency.null_space(dependency.triangle(rows))
        pivots = dependency.choose_pivots(null, structure.is_parameter)
        scaled = dependency.covariance(matrix, pivots)
        units = np.where(null.involved, np.nan, inflation * information.units)
        return scaled * units[:, None] * units

    def _weights(self, information: Information, index: int, counts: np.ndarray) -> np.ndarray:
        """Each value's 1 / sd, on the linear scale."""
        record, y = information.records[index], information.lines[index].y
        logged = np.array([channel.logged for channel in self.channels.values()])
        bases = np.array([channel.base for channel in self.channels.values()])
        seen = np.nan_to_num(y[record.counts.any(axis=1)], posinf=0, neginf=0)
        spread = np.maximum(seen.std(axis=0), 1e-3 * np.abs(seen).max(axis=0))
        spread = np.maximum(spread, self._least_spread)
        sd = self.noise * np.where(logged | (spread == 0), 1.0, spread)
        if self.weighing.variance is not None:
            sd = np.where(self._present, np.sqrt(self.weighing.variance) * bases, sd)
        sd = _declared_sd(list(self.channels.values()), y, record.values, sd)
        given = (record.counts > 0) & ~np.isnan(record.weights)
        weights = np.sqrt(np.where(given, record.weights, counts / sd**2)) * (counts > 0)
        return weights / np.where(logged, np.where(y > 1e-100, y, np.inf), 1.0)

    @cached_property
    def _least_spread(self) -> np.ndarray:
        """Of each channel, or a plan whose samples miss the motion would be granted no noise."""
        information, runs = self.here.information, []
        for record, line in zip(information.records, information.lines, strict=True):
            runs.append(line.y)
            if isinstance(self.tangent, Tangent) and len(record.t) > 1 and line.x.size:
                with contextlib.suppress(Diverged):
                    runs.append(self.tangent(_first_motion(record, line)).y)
        return LEAST_SPREAD * np.ptp(np.nan_to_num(np.vstack(runs), posinf=0, neginf=0), axis=0)

    def sizes(self) -> np.ndarray:
        """What each unknown's error is compared with: its value, or a state's largest."""
        information = self.here.information
        peaks = np.max([scales[-1] for scales in information.scales], axis=0)
        peak = dict(zip(information.states, peaks, strict=True))
        unknowns = information.unknowns
        return np.array([peak[u.name] if u.is_state else abs(u.value) or np.nan for u in unknowns])

    def candidate(self, observed: Sequence[str]) -> Candidate:
        """If these channels were measured: where they are now, or else at every sampled time."""
        chosen = np.array([name in observed for name in self.channels])
        counts = [
            chosen * np.where(self._present, n, n.any(axis=1, keepdims=True)) for n in self.counts
        ]
        structure = self._structure(self.here.information, counts)
        errors = np.sqrt(np.diag(self.covariance(structure, counts))) / self.sizes()
        if structure.is_parameter.any():
            errors = np.where(structure.is_parameter, errors, np.nan)
        pivots = dependency.choose_pivots(structure.null, structure.is_parameter)
        lost = dict.fromkeys(name for r in relations(*structure, pivots) for name in r.members)
        worst, error = None, np.nan
        if not np.isnan(errors).all():
            worst = structure.information.unknowns[int(np.nanargmax(errors))].label
            error = float(np.nanmax(errors))
        return Candidate(tuple(observed), structure.null.nullity, tuple(lost), worst, error)


@np.errstate(all="ignore")
def _declared_sd(
    channels: Sequence[Observation], y: np.ndarray, p: Parameters, default: np.ndarray
) -> np.ndarray:
    """By time and channel, what a planned measurement is worth under its own distribution."""
    sd = np.tile(default, (len(y), 1))
    for k, seen in enumerate(channels):
        if seen.beyond_least_squares:
            m = np.log(np.maximum(y[:, k], 1e-300)) if seen.logged else y[:, k]
            spread = sd[:, k]
            if seen.counts or (seen.modelled_sd and seen.sd != AUTO):
                spread = np.abs(
                    evaluate(jax.vmap(lambda m, own=seen: m * 0 + spread_of(own, m, p)), m)
                )
            ends = [np.nan if end is None else end for end in seen.limits or (None, None)]
            low, high = np.log(ends) if seen.logged else ends
            side = 1 * (m > high) - (m < low)
            sd[:, k] = resolution(seen, m, spread, np.where(side < 0, low, high), side)
    return np.where(sd > 0, sd, default)


def _check_motion(information: Information) -> None:
    def still(values: np.ndarray) -> bool:
        return bool((np.ptp(values, axis=0) <= STILL * np.abs(values).max(axis=0)).all())

    lines = information.lines
    if all(len(line.x) > 1 and still(line.x) and still(line.y) for line in lines):
        pairs = zip(information.states, lines[0].x[0], strict=True)
        where = listed(f"{s} = {x:.4g}" for s, x in pairs)
        if all(np.allclose(line.y[0], lines[0].y[0], rtol=STILL, atol=0) for line in lines):
            raise InputError(
                f"The trajectory sits at a fixed point ({where}), so every measurement reads the "
                "same and says nothing about the dynamics. Start it elsewhere, or drive it."
            )


def _first_motion(record: Record, line: LinearModel) -> Record:
    """The record's start, followed for three of its shortest time constants."""
    size, first = line.x.shape[1], record.t[1] - record.t[0]
    factors = np.linalg.eigvals(np.nan_to_num(line.steps[0, :, :size])).astype(complex)
    turn = np.abs(np.log(factors + 1e-30)).max() * line.sampled[1]
    count = 3 / turn if turn > 1e-9 else 1.0
    steps = np.linspace(0, count, 32)
    steps = np.unique(np.ceil(steps)) if record.model.discrete else steps
    inputs = {
        name: np.repeat(u[:1, :1], 2, 1).repeat(len(steps) - 1, 0)
        for name, u in record.inputs.items()
    }
    return replace(record, t=record.t[0] + first * steps, inputs=inputs, fitted=None)
