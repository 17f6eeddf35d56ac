"""All that a field's simulation reads beside its unknowns. Other values compile nothing."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from batchfit.hints import Number, Tree, Values
from batchfit.integrate.marching import Timetable
from batchfit.integrate.sampling import point_weights
from batchfit.links.field_4dvar.unknowns import Unknowns
from batchfit.problem.case import Case
from batchfit.problem.fields.record import FieldRecord


class Course(NamedTuple):
    """Of one experiment."""

    plan: Timetable
    number: Number
    t: Values
    spacing: Number  # the median interval
    examples: Values  # an interval of each kind. Those of a kind share their steps' weights.
    inputs: Mapping[str, Values]
    first: Values | None  # by state, its declared first value, or NaN
    opens: Values  # whether the model's formulas for first values hold
    moving: list[list[Values]]  # by column, the matrices of sensors that move


class Given(NamedTuple):
    course: Course  # each array has a first axis over the experiments
    case: Case  # the parameters' scales, and the known ones


class Itinerary:
    """It makes a record's `Given`."""

    def __init__(self, record: FieldRecord, unknowns: Unknowns) -> None:
        self.record, self.domain, space = record, unknowns.domain, unknowns.space
        data = [own.data for own in record.experiments]
        self._case = space.entries() | {"constants": space.constants(data)}
        t = np.array([own.t for own in record.experiments])
        self._gaps = gaps = np.diff(t)
        kinds = [_kinds(own, bool(record.model.inputs)) for own in gaps]
        room = min(2 ** (max(len(own) for own, _ in kinds) - 1).bit_length(), gaps.shape[1])
        declared = record.model.initial or any(own.initial for own in data)
        self._course = Course(
            Timetable(np.zeros(0), np.array([rows for _, rows in kinds]), np.zeros(0)),
            np.arange(len(t), dtype=float),
            t,
            np.array([np.median(own[own > 0]) for own in gaps]),
            np.array([np.resize(examples, room) for examples, _ in kinds]),
            _stacked([*map(record.inputs, record.experiments)]),
            np.array([*map(record.first_values, record.experiments)]) if declared else None,
            np.array([own.opens for own in record.experiments]),
            [],
        )
        self._moving: dict[tuple[int, ...], list[list[Values]]] = {}

    def counts(self, substeps: int) -> np.ndarray:
        """By experiment and interval: `substeps` in the median one, and steps no longer in any."""
        course = self._course
        gaps = np.take_along_axis(self._gaps, np.asarray(course.examples), 1)
        counts = np.ceil(substeps * gaps / np.median(course.spacing) - 1e-6).astype(int)
        return np.take_along_axis(counts, np.asarray(course.plan.rows), 1)

    def given(self, points: tuple[int, ...], substeps: int, horizon: int) -> Given:
        counts = self.counts(substeps) * (np.arange(self._gaps.shape[1]) < horizon)
        plan = self._course.plan._replace(counts=counts, horizon=np.full(len(counts), horizon))
        if points not in self._moving:
            grid, each = self.domain.on(points).grid, [list[list]() for _ in counts]
            for own in self.record.every:
                moves = own.sensor and own.moves
                matrices = point_weights(grid, own.at, own.sensor.width) if moves else []  # type: ignore[union-attr]
                each[own.experiment].append(matrices)
            self._moving[points] = _stacked(each)
        return Given(self._course._replace(plan=plan, moving=self._moving[points]), self._case)


def _kinds(gaps: np.ndarray, distinct: bool) -> tuple[np.ndarray, np.ndarray]:
    """An interval of each kind, and each interval's kind."""
    labels = np.arange(len(gaps)) if distinct else np.round(gaps / gaps.max(), 10)
    return np.unique(labels, return_index=True, return_inverse=True)[1:]


def _stacked(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *rows: np.stack(rows), *trees)
