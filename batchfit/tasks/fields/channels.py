"""A field's answer in the user's terms, for any verb."""

from collections.abc import Sequence

import numpy as np

from batchfit.analysis.verdict import verdict
from batchfit.entries import entry_name
from batchfit.hints import Json, Values
from batchfit.problem.fields.record import Column, FieldRecord
from batchfit.search.field_4dvar.answer import FieldAnswer, Picture


class Channels:
    """The columns of a record as single numbers. Every experiment has the same `names`."""

    def __init__(self, record: FieldRecord) -> None:
        self.record, model = record, record.model
        self.groups = [self._names(own) for own in record.every if not own.experiment]
        names = [name for group in self.groups for name in group]
        order = model.states if not model.observe else () if model.sensors else model.observe
        rank = {name: k for k, name in enumerate(order)}
        self._order = np.argsort([rank.get(name, 0) for name in names], kind="stable")
        self.names = tuple(names[k] for k in self._order)
        self.logged = np.array([n in model.observe and model.observe[n].logged for n in self.names])

    def _names(self, own: Column) -> Sequence[str]:
        model = self.record.model
        if model.sensors:
            return [entry_name(own.name, at) for at in np.ndindex(own.y.shape[1:])]
        if own.channels:
            return own.channels
        states = np.reshape(model.states, (1 + model.grid.complex, len(model.fields), -1))
        return states[:, model.fields.index(own.name)].ravel().tolist()

    def table(self, arrays: Sequence[Values], experiment: int) -> np.ndarray:
        """From an array for every column, one experiment's rows x channels."""
        each = zip(self.record.every, arrays, strict=True)
        own = [np.reshape(a, (len(a), -1)) for c, a in each if c.experiment == experiment]
        return np.hstack(own, dtype=float)[:, self._order]

    def natural(self, arrays: Sequence[Values], experiment: int) -> np.ndarray:
        """The same at the data's times, and in their units."""
        table = self.table(arrays, experiment)[self.record.experiments[experiment].rows]
        return np.where(self.logged, np.exp(np.where(self.logged, table, 0)), table)

    def sensors(self, experiment: int) -> dict[str, Json]:
        """What `by_sensor` needs to put a table back in shape."""
        rows = self.record.experiments[experiment].rows
        return {
            own.name: {"shape": own.y.shape[1:], "at": own.rows(rows).at, "complex": own.complex}
            for own in self.record.every
            if own.experiment == experiment and self.record.model.sensors
        }


def states_of(record: FieldRecord, picture: Picture, experiment: int) -> np.ndarray:
    """All its rows x the flat states."""
    return picture.states.reshape(record.times, len(record.experiments), -1)[:, experiment]


def verdict_of(answer: FieldAnswer) -> Json:
    each = answer.record.experiments
    bad = np.concatenate([flags[own.rows] for flags, own in zip(answer.bad, each, strict=True)])
    numbers = np.repeat(np.arange(len(each)), [len(own.data.t) for own in each])
    return verdict(bad, np.concatenate([own.data.t for own in each]), numbers, exact=True)


def notes_of(answer: FieldAnswer) -> tuple[str, ...]:
    read = (note for own in answer.record.experiments for note in own.notes)
    return tuple(dict.fromkeys([*read, *answer.notes]))


def coefficient_errors(answer: FieldAnswer, errors: object) -> dict[str, Values]:
    if isinstance(errors, Picture):
        return dict(errors.coefficients)
    return {name: np.nan * own for name, own in answer.found.coefficients.items()}
