"""One experiment's measurements: times, values with NaN for gaps, and their standard deviations."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from batchfit.copies import copied
from batchfit.data import censoring, checks
from batchfit.data.coordinates import Coordinates
from batchfit.data.names import match
from batchfit.entries import entry_name
from batchfit.errors import InputError, listed
from batchfit.events import Happening, as_events

if TYPE_CHECKING:
    import pandas as pd


class Data:
    """Measurements at the times `t`. Rows are sorted by time; repeated times are replicates.

    `values` is a dict of columns, a DataFrame, or an array whose first axis is time. A column may
    have further axes. NaN means missing. `sd` is the measurements' standard deviation: a number, an
    array, a column's name, or a dict that gives one of these for each column. `constants` and
    `initial` override the model's for this experiment, and `events` come on top of the model's.
    `before` has the constants that held while it settled to a steady start. A time of `inf`
    measures the steady state.

    Cells such as "<0.5", ">100" and "BLQ" are censored. `censored` says the same for a column of
    numbers: -1 where the truth is below the value, 1 where it is above, and else 0.
    """

    def __init__(
        self,
        t: ArrayLike,
        values: Any,
        *,
        sd: object = None,
        name: str | None = None,
        constants: Mapping[str, object] | None = None,
        initial: Mapping[str, object] | str | None = None,
        events: Sequence[Happening] = (),
        before: Mapping[str, object] | None = None,
        censored: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.name = None if name is None else str(name)
        self.constants = checks.settings(constants, "constants")
        self.initial, self.steady = checks.initial(initial)
        self.events = as_events(events)
        self.before = checks.settings(before, "before")
        self.censored: dict[str, np.ndarray] = {}
        self.notes: tuple[str, ...] = ()
        """What the reader decided, such as the unit in which dates are counted."""
        self.coordinates: Coordinates | None = None
        """The axes, units and attributes that the source has."""
        self._unusable: dict[str, str] = {}  # columns of text, each with the error for its use
        self._text: dict[str, np.ndarray] = {}  # and their cells
        self._as_written: Data | None = None  # dosing records, as a plain table
        self._labels: dict[str, float] = {}  # its number in each column that told experiments apart

        times = checks.times(t, self.label)
        order = np.argsort(times, kind="stable")
        self.t: np.ndarray = times[order]
        self.values: Any
        if getattr(getattr(values, "dtype", None), "names", None):
            values = {key: values[key] for key in values.dtype.names}
        if hasattr(values, "keys") and not hasattr(values, "to_frame"):
            values, sides = censoring.split(values)
            columns, self._unusable = checks.columns(values, len(times), self.label)
            self.values = {key: column[order] for key, column in columns.items()}
            cells = {str(k): np.asarray(v) for k, v in values.items() if str(k) in self._unusable}
            self._text = {
                k: v[order].astype(str) for k, v in cells.items() if v.shape == order.shape
            }
            sides = {key: side for key, side in sides.items() if key in columns}
            censored = sides | checks.settings(censored, "censored")
        else:
            self.values = checks.field(values, len(times), self.label)[order]
        self.sd = self._normal_sd(sd, order)
        for column, given in (censored or {}).items():
            if (side := censoring.sides(given, len(times), column)).any():
                self.censored[self._key(column)] = side[order]

    @property
    def extras(self) -> dict[str, Any]:
        """Those of its events, steady states, earlier constants and censored cells that it has."""
        names = "events", "steady", "before", "censored"
        return {name: getattr(self, name) for name in names if getattr(self, name)}

    @property
    def label(self) -> str:
        """The name for messages."""
        return self.name or "the data"

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns of numbers; none for an array."""
        return tuple(self.values) if isinstance(self.values, dict) else ()

    def find(self, name: str, others: Iterable[str] = ()) -> str | None:
        """The column that `name` means: exactly, else ignoring spaces, units and letter case.

        A column that fits one of the model's `others` names better is not taken: with states
        "s" and "S", the column "s" does not measure both.
        """
        if isinstance(self.values, dict) and name in self.values:
            return name
        found = match(str(name), [*self.columns, *self._unusable], self.label, others)
        if found in self._unusable:
            raise InputError(self._unusable[found])
        return found

    def column(self, name: str) -> np.ndarray:
        return self.values[self._key(name)]

    __getitem__ = column

    def __contains__(self, name: str) -> bool:
        return self.find(name) is not None

    __iter__ = None  # else Python would try data[0], data[1], ... as if this were a list

    def sd_of(self, name: str) -> np.ndarray:
        """The standard deviation of each row of a column, NaN where none was given."""
        key = self._key(name)
        sd = self.sd.get(key) if isinstance(self.sd, dict) else self.sd
        return np.full(self.values[key].shape, np.nan if sd is None else sd)

    def named(self, names: Sequence[str]) -> "Data":
        """With an array's flattened columns named after the model's states."""
        if isinstance(self.values, dict):
            return self
        names = list(names)
        flat = self.values.reshape(len(self.t), -1)
        if flat.shape[1] != len(names):
            raise InputError(
                f"An array needs one column for each of the {len(names)} names ({listed(names)}), "
                f"but {self.label} has shape {self.values.shape}.\nFill the unmeasured ones with "
                f'NaN, or name the columns, for example Data(t, {{"{names[0]}": values[:, 0]}}).'
            )
        sd = self.sd
        if isinstance(sd, np.ndarray):
            sd = dict(zip(names, sd.reshape(flat.shape).T, strict=True))
        return self.replace(values=dict(zip(names, flat.T, strict=True)), sd=sd)

    def flattened(self) -> "Data":
        """With a column such as "y[0]" or "y[0,1]" for each entry of one that has further axes."""
        if not self.columns or all(column.ndim == 1 for column in self.values.values()):
            return self

        def entries(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {
                entry_name(key, at): array[:, *at]
                for key, array in arrays.items()
                for at in np.ndindex(array.shape[1:])
            }

        sd = entries({key: self.sd_of(key) for key in self.sd}) if self.sd else None
        return self.replace(values=entries(self.values), sd=sd)

    def replace(self, **changes: Any) -> "Data":
        """A copy with other arguments. New rows follow the order of `self.t`."""
        keys = ("t", "values", "sd", "name", "constants", "initial", "events", "before")
        arguments = {key: getattr(self, key) for key in keys} | changes
        if "censored" not in changes:
            arguments["censored"] = censoring.carried(
                self.censored, self.values, arguments["values"]
            )
        if isinstance(self.sd, dict) and "sd" not in changes and "values" in changes:
            kept = changes["values"] if isinstance(changes["values"], Mapping) else self.sd
            arguments["sd"] = {key: sd for key, sd in self.sd.items() if key in kept}
        copy = Data(**arguments)
        copy.notes, copy.coordinates, copy._labels = self.notes, self.coordinates, self._labels
        if "initial" not in changes:
            copy.steady = self.steady
        if "values" not in changes:
            order = np.argsort(np.ravel(arguments["t"]), kind="stable")
            copy._unusable, copy._as_written = dict(self._unusable), self._as_written
            copy._text = {key: cells[order] for key, cells in self._text.items()}
        return copy

    def snapshot(self) -> "Data":
        """A copy that shares no array or dict with this one."""
        twin = object.__new__(type(self))
        vars(twin).update(copied(vars(self)))
        return twin

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each time, with the times first, in the column "t"."""
        import pandas as pd

        columns = self.flattened().values
        if not isinstance(columns, dict):
            flat = columns.reshape(len(self.t), -1)
            columns = {f"x{k + 1}": column for k, column in enumerate(flat.T)}
        time = "t"
        while time in columns:
            time += "_"
        return pd.DataFrame({time: self.t, **columns})

    def __repr__(self) -> str:
        what = listed(self.columns) if self.columns else f"array of shape {self.values.shape}"
        name = f"{self.name}: " if self.name else ""
        if times := sum(len(event.at or [None]) for event in self.events):
            what += f"; {times} event{'s' * (times > 1)}"
        return f"Data({name}{len(self.t)} rows, t from {self.t[0]:g} to {self.t[-1]:g}; {what})"

    def _key(self, name: str) -> str:
        found = self.find(name)
        if found is not None:
            return found
        if not self.columns:
            raise InputError(
                f'There is no column "{name}": {self.label} is an array without names.\n'
                f'Name its columns, for example Data(t, {{"{name}": values[:, 0]}}).'
            )
        raise InputError(
            f"{self.label[0].upper() + self.label[1:] if self.name is None else self.label} has no "
            f'column "{name}". Its columns are: {listed(self.columns)}.\nSay which one measures '
            f'{name}, for example observe={{"{self.columns[0]}": "{name}"}}.'
        )

    def _normal_sd(self, sd: Any, order: np.ndarray) -> Any:
        """None, a number, a dict of numbers and sorted columns, or an array shaped as `values`."""
        if sd is None:
            return None
        if not isinstance(self.values, dict):
            return checks.sd(sd, self.values, order, f"sd of {self.label}")
        if isinstance(sd, str):
            sd = {key: sd for key in self.columns if key != self._sd_key(sd)}
        elif not hasattr(sd, "keys") or hasattr(sd, "to_frame"):
            if any(column.ndim > 1 for column in self.values.values()):
                return self._normal_sd(dict.fromkeys(self.columns, sd), order)
            table = np.column_stack(list(self.values.values()))
            sd = checks.sd(sd, table, order, f"sd of {self.label}")
            return sd if isinstance(sd, float) else dict(zip(self.columns, sd.T, strict=True))
        normal = {}
        for name, given in sd.items():
            key = self._sd_key(name)
            if isinstance(given, str):
                given = self.values[self._sd_key(given)][np.argsort(order)]
            what = f'sd of "{key}" in {self.label}'
            normal[key] = checks.sd(given, self.values[key], order, what)
        return normal

    def _sd_key(self, name: str) -> str:
        found = self.find(name)
        if found is None:
            raise InputError(
                f'sd names the column "{name}", but the columns of {self.label} are: '
                f"{listed(self.columns)}."
            )
        return found
