"""xarray's DataArray and Dataset as `Data`, with their coordinates.

Variables over time alone are columns. Any other is an array with time first, and several of those
are stacked along the second axis. A dimension whose coordinate is text names variables.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.data.coordinates import Attributes, Axis, Coordinates
from batchfit.data.data import Data
from batchfit.data.names import both, match, time_rank
from batchfit.errors import InputError, listed

if TYPE_CHECKING:
    import xarray as xr

# From dates or durations to numbers, and their unit.
Clock = Callable[[np.ndarray], tuple[np.ndarray, str]]


def is_labelled(value: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


class Labelled:
    """The variables of a DataArray or Dataset that run over time."""

    def __init__(
        self, source: Any, name: str | None = None, time: str | None = None, dt: float | None = None
    ) -> None:
        self.name, self.dt = name, dt
        self.label = name or f"the {type(source).__name__}"
        self.attributes = {}
        if hasattr(source, "data_vars"):
            self.attributes = plain_attributes(source.attrs)
        else:
            unnamed = source.name is None or source.name in source.coords
            source = source.to_dataset(name="" if unnamed else source.name)
        self.source = source
        self.time, self.dimension = self._find_time(time)
        edges = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in source.variables.values()}
        self.variables: dict[str, Any] = {}
        for key, array in source.data_vars.items():
            numbers = array.dtype.kind in "biufc"
            if numbers and self.dimension in array.dims and key not in edges | {self.time}:
                self._add(str(key), array)
        for key in [key[:-5] for key in self.variables if key.endswith("_real")]:
            if f"{key}_imag" in self.variables and key not in self.variables:
                real, imaginary = (self.variables.pop(f"{key}_{p}") for p in ("real", "imag"))
                self.variables[key] = real.copy(data=real.values + 1j * imaginary.values)
        if not self.variables:
            raise InputError(
                f'No variable of {self.label} has numbers along "{self.dimension}". Its variables '
                f"are: {listed(source.data_vars)}."
            )

    def _find_time(self, given: str | None) -> tuple[Any, object]:
        """The variable that holds the times, if any does, and their dimension."""
        source = self.source
        vectors = {str(key): v for key, v in source.variables.items() if v.ndim == 1}
        dimensions = {str(key): key for key in source.sizes}
        names = list(dimensions | vectors)
        if given is not None:
            best = [found] if (found := match(given, names, self.label)) else []
        else:
            ranks = {n: _time_rank(n, vectors.get(n), n in dimensions) for n in names}
            best = [n for n in names if ranks[n] == max(ranks.values()) > (0, True)]
        if not best and self.dt is not None and source.data_vars:
            widest = max(source.data_vars.values(), key=lambda array: array.ndim)
            best = [str(key) for key in widest.dims[:1]]
        if len(best) != 1:
            cure = f"Name it with {both('time')}" if self.name else 'Rename it to "time"'
            what = f'is called "{given}"' if given else "is clearly the time"
            raise InputError(
                f"None of the dimensions and vectors of {self.label} ({listed(names)}) {what}. "
                f"{cure}."
            )
        if best[0] in vectors:
            return best[0], vectors[best[0]].dims[0]
        if self.dt is None:
            cure = f"Give the interval with {both('dt')}" if self.name else "Use assign_coords"
            raise InputError(f'The dimension "{best[0]}" of {self.label} has no times. {cure}.')
        return None, dimensions[best[0]]

    def _add(self, name: str, array: Any) -> None:
        others = [key for key in array.dims if key != self.dimension]
        worded = [key for key in others if array[key].dtype.kind in "OSUT"]
        if worded:
            for index, word in enumerate(array[worded[0]].values.astype(str)):
                taken = word in self.variables or len(self.source.data_vars) > 1
                self._add(f"{name}_{word}" if taken else str(word), array.isel({worded[0]: index}))
        else:
            single = [key for key in others if array.sizes[key] == 1]
            self.variables[name] = array.squeeze(single).transpose(self.dimension, ...)

    @property
    def fields(self) -> list[str]:
        """The variables that run over more than time."""
        return [name for name, array in self.variables.items() if array.ndim > 1]

    @property
    def series(self) -> list[str]:
        return [name for name, array in self.variables.items() if array.ndim == 1]

    def data(
        self, names: Sequence[str] | Mapping[str, str], sd: Any = None, clock: Clock | None = None
    ) -> Data:
        """Of these variables, which a dict renames from its values to its keys."""
        pairs = names.items() if isinstance(names, Mapping) else zip(names, names, strict=True)
        arrays = {new: self.variables[old] for new, old in pairs}
        first = next(iter(arrays.values()))
        if any(set(array.dims) != set(first.dims) for array in arrays.values()):
            return self.columns(names, sd, clock)

        def joined(parts: Sequence[Any]) -> np.ndarray:
            full = [part.broadcast_like(first).transpose(*first.dims).values for part in parts]
            return full[0] if len(full) == 1 else np.stack(full, axis=1)

        values: Any
        if first.ndim == 1 and "" not in arrays:
            values = {name: array.values for name, array in arrays.items()}
        else:
            values = joined(list(arrays.values()))
            if isinstance(sd, str):
                sd = joined([self.variables[sd]] * len(arrays))
        return self._located(arrays, values, sd, clock, first.dims[1:])

    def columns(
        self, names: Sequence[str] | Mapping[str, str], sd: Any = None, clock: Clock | None = None
    ) -> Data:
        """The same with a column for each variable, whatever its dimensions."""
        pairs = names.items() if isinstance(names, Mapping) else zip(names, names, strict=True)
        arrays = {new: self.variables[old] for new, old in pairs}
        values = {name: array.values for name, array in arrays.items()}
        return self._located(arrays, values, sd, clock, ())

    def _located(
        self, arrays: dict, values: object, sd: object, clock: Clock | None, space: Sequence[object]
    ) -> Data:
        t, time, unit = self.times(clock)
        data = Data(t, values, sd=sd, name=self.name)
        data.coordinates = Coordinates(
            time=time,
            t=None if time.values is None else t,
            time_unit=unit,
            space=tuple(map(self._axis, space)),
            variables={
                name: plain_attributes(array.attrs) for name, array in arrays.items() if name
            },
            attributes=self.attributes,
        )
        if unit and clock is None:
            data.notes = (f"Time is in {unit}.",)
        return data

    def times(self, clock: Clock | None = None) -> tuple[np.ndarray, Axis, str]:
        clock = clock or _count
        if self.dt is not None:
            t = np.arange(self.source.sizes[self.dimension]) * self.dt
            return t, Axis(str(self.dimension)), ""
        variable = self.source[self.time]
        values, attributes = variable.values, plain_attributes(variable.attrs)
        if not _is_dated(variable):
            return values, Axis(self.time, None, attributes), ""
        if variable.isnull().any():
            raise InputError(f'A time in "{self.time}" of {self.label} is missing. Remove it.')
        if hasattr(values[0], "calendar"):  # such as one of 360 days, which NumPy's dates lack
            t, unit = clock(values)
            attributes |= {"units": f"days since {values.min()}", "calendar": values[0].calendar}
            return t, Axis(self.time, _count(values)[0], attributes), unit
        values = np.asarray(values, "M8[us]") if values.dtype == object else values
        t, unit = clock(values)
        return t, Axis(self.time, values, attributes), unit

    def _axis(self, dimension: object) -> Axis:
        along = [v for v in self.source.coords.values() if v.dims == (dimension,)]
        along = [v for v in along if v.name == dimension] or along
        if len(along) != 1 or along[0].dtype.kind not in "iuf":
            return Axis(str(dimension))
        return Axis(str(along[0].name), np.array(along[0].values), plain_attributes(along[0].attrs))


def _is_dated(variable: "xr.DataArray") -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable.values[0], "year")
    return variable.dtype.kind in "Mm"


def _time_rank(name: str, variable: Any, is_dimension: bool) -> tuple[int, bool]:
    """Larger for what is more surely the time. A dimension wins a tie."""
    attributes = {} if variable is None else variable.attrs
    marked = str(attributes.get("axis")) == "T" or str(attributes.get("standard_name")) == "time"
    dated = variable is not None and _is_dated(variable)
    rank = max(time_rank(name), 3 * marked, 2 * dated)
    return rank * (1 + (variable is not None)), is_dimension


def _count(moments: np.ndarray) -> tuple[np.ndarray, str]:
    """Dates in days since the earliest, and durations in seconds."""
    if moments.dtype.kind == "m":
        return moments / np.timedelta64(1, "s"), "s"
    since = moments - moments.min()
    since = since.astype("m8[us]") if since.dtype == object else since
    return since / np.timedelta64(1, "D"), f"d since {written(moments.min())}"


def written(moment: object) -> str:
    """A date, with its clock time unless that is midnight."""
    text = str(moment.astype("M8[us]").item() if isinstance(moment, np.datetime64) else moment)
    return text.removesuffix(" 00:00:00")


def plain_attributes(attributes: Mapping[object, object]) -> Attributes:
    """Numbers, arrays of them, lists of text, and text for anything else."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple) and all(isinstance(word, str) for word in value):
            return list(value)
        if isinstance(value, list | tuple) and all(np.isscalar(entry) for entry in value):
            value = np.array(value)
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
            return value if value.ndim else value.item()
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return value if isinstance(value, int | float) else str(value)

    return {str(key): plain(value) for key, value in attributes.items()}
