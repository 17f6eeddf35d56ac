"""Many records on one time grid, as arrays that are never copied whole."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from batchfit.data import checks
from batchfit.data.data import Data
from batchfit.data.labelled import Labelled, is_labelled, plain_attributes
from batchfit.data.names import match
from batchfit.errors import InputError, listed

LABEL = "the stack"
UNNAMED = ""  # the column of a bare array
BLOCK = 2**21  # values that are read at once


class Stack:
    """Records for `fit_many`, such as the voxels of an image, all measured at the times `t`.

    values: an array, or a dict of them by column. Time is the last axis, and the others give the
        stack's `shape`. A 1-D column, such as an input, is shared by all records. NaN means
        missing. A memory-mapped array is read a block at a time. With None as `t`, a DataArray
        or a Dataset has its own times, on any axis.
    sd: of the noise: a number, an array over the times, over the records or over both, or a dict of
        these by column. By default it is estimated in each record.
    constants: by known parameter, a value for all records or an array with one for each.
    mask: true for the records to fit.
    """

    def __init__(
        self,
        t: ArrayLike | None,
        values: Any,
        *,
        sd: Any = None,
        constants: Mapping[str, Any] | None = None,
        mask: ArrayLike | None = None,
    ) -> None:
        self.dimensions: tuple[str, ...] = ()
        self.coordinates: dict[str, tuple] = {}  # each with its dimensions, values and attributes
        if is_labelled(values):
            t, values = self._from_labelled(t, values)
        self.t = checks.times(t, LABEL)
        named = values if isinstance(values, Mapping) else {UNNAMED: values}
        self.values = {str(k): self._numbers(own, f'"{k}"') for k, own in named.items()}
        self.shape = self._common_shape()
        self.dimensions = self.dimensions or tuple(f"dim_{k}" for k in range(len(self.shape)))
        if not isinstance(sd, Mapping):
            sd = {} if sd is None else dict.fromkeys(self.varying, sd)
        self.sd = {self._key(name): self._sd(own) for name, own in sd.items()}
        given = checks.settings(constants, "constants").items()
        self.constants = {name: self._numbers(own, f"the constant {name}") for name, own in given}
        self.mask = None if mask is None else self._mask(mask)

    def _from_labelled(self, t: ArrayLike | None, source: Any) -> tuple[Any, dict]:
        import xarray as xr

        if not hasattr(source, "data_vars"):
            source = source.to_dataset(name=UNNAMED if source.name is None else source.name)
        self._time = max(source.data_vars.values(), key=lambda own: own.ndim).dims[-1]
        if t is None:
            found = Labelled(source)
            self._time, t = found.dimension, found.times()[0]
        columns = {k: own for k, own in source.data_vars.items() if self._time in own.dims}
        wide = {k: own for k, own in columns.items() if own.ndim > 1}
        columns |= zip(wide, xr.broadcast(*wide.values()), strict=True)
        first = columns[next(iter(wide or columns))]
        self.dimensions = tuple(name for name in first.dims if name != self._time)
        for name, own in first.coords.items():
            if self._time not in own.dims:
                values = own.values.astype(str) if own.dtype == object else own.values
                self.coordinates[str(name)] = own.dims, values, plain_attributes(own.attrs)
        self._like = first.isel({self._time: 0}, drop=True)
        return t, columns

    def _numbers(self, given: Any, what: str) -> np.ndarray:
        if is_labelled(given) and self.dimensions:
            if set(given.dims) - {self._time}:
                given = given.broadcast_like(self._like).transpose(*self.dimensions, ...)
            given = given.values
        with contextlib.suppress(ValueError):  # rows of unequal lengths
            if (array := np.asanyarray(given)).dtype.kind in "biuf":
                return array
        raise InputError(f"In {LABEL}, {what} must be an array of real numbers.")

    def _common_shape(self) -> tuple[int, ...]:
        for name, own in self.values.items():
            if own.shape[-1:] != self.t.shape:
                raise InputError(
                    f"Time must be the last axis, and t has {len(self.t)} entries, but "
                    f"{name or 'the array'} has shape {own.shape}. If it is the first, use "
                    "np.moveaxis(values, 0, -1)."
                )
        shapes = {self.values[name].shape[:-1] for name in self.varying}
        if len(shapes) != 1 or not math.prod(min(shapes)):
            raise InputError(
                "The columns of a stack must hold some records, in one shape, but have: "
                f"{listed(f'{k} {own.shape}' for k, own in self.values.items())}. For one record, "
                "use Data and fit."
            )
        return shapes.pop()

    def _sd(self, given: Any) -> np.ndarray:
        """With an axis for time, and the stack's own unless all records share it."""
        sd, whole = self._numbers(given, "sd"), (*self.shape, len(self.t))
        if sd.shape == self.shape == self.t.shape and len(sd) > 1:
            raise InputError(
                "There are as many records as times, so sd could be of either. Give sd[:, None] "
                "for one in each record, or sd[None, :] for one at each time."
            )
        sd = sd[..., None] if sd.shape in (self.shape, ()) else sd
        if sd.ndim == 1 and not np.all((sd > 0) & (sd < np.inf)):
            raise InputError(f"sd of {LABEL} must be above zero and finite.")
        try:
            np.broadcast_to(sd, whole)
        except ValueError:
            raise InputError(
                f"sd must be a number, or have the shape {self.t.shape} of the times, {self.shape} "
                f"of the records or {whole} of both, but has {sd.shape}."
            ) from None
        return sd if sd.ndim == 1 else np.broadcast_to(sd, (*self.shape, sd.shape[-1]))

    def _mask(self, given: ArrayLike) -> np.ndarray:
        if (mask := self._numbers(given, "mask")).shape != self.shape:
            raise InputError(
                f"mask must have the stack's shape {self.shape}, but has {mask.shape}. For single "
                "samples, use NaN."
            )
        return np.ma.filled((mask != 0) & (mask == mask), False)

    def _key(self, name: str) -> str:
        if (found := match(name, self.values, LABEL)) is None:
            raise InputError(
                f'sd names the column "{name}", but those of {LABEL} are: {listed(self.values)}.'
            )
        return found

    @property
    def varying(self) -> list[str]:
        """The columns that differ between the records."""
        return [name for name, own in self.values.items() if own.ndim > 1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        columns = f"; {listed(self.values)}" * (UNNAMED not in self.values)
        return f"Stack({' x '.join(map(str, self.shape))} records of {len(self.t)} times{columns})"

    def renamed(self, names: Mapping[str, str]) -> "Stack":
        """With only the columns that are these values, under their keys."""
        stack = copy.copy(self)
        stack.values = {new: self.values[old] for new, old in names.items()}
        stack.sd = {new: self.sd[old] for new, old in names.items() if old in self.sd}
        return stack

    def blocks(self, most: int) -> Iterator[np.ndarray]:
        """The flat places of the records to fit, at `most` so many at a time."""
        size = max(1, min(most, BLOCK // (len(self.t) * len(self.varying))))
        if self.mask is None:
            return (np.arange(k, min(k + size, self.size)) for k in range(0, self.size, size))
        places = np.flatnonzero(self.mask)
        return (places[k : k + size] for k in range(0, len(places), size))

    def taken(self, array: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The rows of these records in an array that begins with the stack's axes."""
        rows = array[np.unravel_index(places, self.shape)]
        return np.asarray(np.ma.filled(rows.astype(float, copy=False), np.nan))

    def over_time(self, array: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The same of a column or an sd, which has one row if it is shared."""
        if array.ndim > 1:
            return self.taken(array, places)
        return np.ma.filled(array.astype(float), np.nan)[None]

    def varies(self, constant: str) -> bool:
        return self.constants[constant].shape[: len(self.shape)] == self.shape

    def record(self, place: int) -> Data:
        """The record at a flat place."""
        at = np.array([place])
        values = {name: self.over_time(own, at)[0] for name, own in self.values.items()}
        sd = {k: np.resize(self.over_time(own, at)[0], len(self.t)) for k, own in self.sd.items()}
        constants = {
            name: self.taken(own, at)[0] if self.varies(name) else own
            for name, own in self.constants.items()
        }
        name = f"record {', '.join(map(str, np.unravel_index(place, self.shape)))}"
        return Data(self.t, values, sd=sd or None, constants=constants, name=name)
