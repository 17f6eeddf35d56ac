"""An estimate as an xarray Dataset, on the coordinates that its data came with.

A state or field u has the variables u, u_error and u_data. A measurement y that is not the state
itself has y_data and y_fitted. A parameter k has k and k_error.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.data.coordinates import Attributes, Axis
from batchfit.data.estimate import Estimate, Readings
from batchfit.errors import extra
from batchfit.models.parameter import flatten

if TYPE_CHECKING:
    import xarray as xr

# These describe how the source stored its numbers, or point to variables that are not copied.
_STALE = {"valid_range", "valid_min", "valid_max", "actual_range", "bounds", "coordinates"}
_STALE |= {"scale_factor", "add_offset", "missing_value", "ancillary_variables", "grid_mapping"}
_MEANINGS = {"_error": "standard error of {}", "_data": "{} as measured", "_fitted": "{} as fitted"}


def to_dataset(
    estimate: Estimate,
    parameters: Mapping[str, object],
    errors: Mapping[str, object],
    attributes: Attributes,
) -> "xr.Dataset":
    """`attributes` join those of the source, with "batchfit_" before their names."""
    builder = _Builder(estimate)
    builder.add_states()
    for name, value in parameters.items():
        builder.add_parameter(name, value, errors.get(name))
    own = {f"batchfit_{key}": value for key, value in attributes.items() if value != ""}
    source = _kept(estimate.coordinates.attributes)
    source = {key: value for key, value in source.items() if not key.startswith("batchfit_")}
    xarray = extra("xarray", "to_xarray")
    return xarray.Dataset(builder.variables, builder.axes, source | own).copy(deep=True)


def draws_tree(draws: Mapping[str, np.ndarray]) -> "xr.DataTree":
    """Of arrays by chain and draw."""
    xarray, variables = extra("xarray", "to_xarray"), {}
    for name, own in draws.items():
        further = [f"{name}_dim_{k}" for k in range(own.ndim - 2)]
        variables[name.replace("/", "_")] = ["chain", "draw", *further], own
    posterior = xarray.Dataset(variables)
    axes = {axis: np.arange(size) for axis, size in posterior.sizes.items()}
    return xarray.DataTree.from_dict({"posterior": posterior.assign_coords(axes)})


class _Builder:
    def __init__(self, estimate: Estimate) -> None:
        self.estimate, self.coordinates = estimate, estimate.coordinates
        self.variables: dict[str, tuple] = {}
        self.axes: dict[str, tuple] = {}
        self.space: tuple[str, ...] = ()  # a field's dimensions
        self.time = self._add_axis(self._time())

    def _time(self) -> Axis:
        coordinates, t = self.coordinates, self.estimate.t
        time = coordinates.time
        if coordinates.t is None or time.values is None:
            taken = time.name in self.estimate.state_names
            return Axis("time" if taken else time.name, t, time.attributes)
        if not np.isin(t, coordinates.t).all():
            return Axis(time.name, t)
        order = np.argsort(coordinates.t)
        moments = time.values[order[np.searchsorted(coordinates.t[order], t)]]
        attributes = dict(time.attributes)
        if "calendar" in attributes and moments.dtype.kind == "f":
            units, calendar = attributes.pop("units"), attributes.pop("calendar")
            moments = extra("cftime", "This calendar").num2date(moments, units, calendar)
        return Axis(time.name, moments, attributes)

    def _free(self, name: str) -> str:
        while name in self.variables or name in self.axes:
            name += "_"
        return name

    def _add_axis(self, axis: Axis) -> str:
        name = self._free(axis.name)
        self.axes[name] = name, axis.values, _kept(axis.attributes)
        return name

    def _add(self, name: str, dimensions: tuple, parts: Mapping[str, np.ndarray | None]) -> None:
        attributes = _kept(self.coordinates.variables.get(name, {}))
        units = {key: value for key, value in attributes.items() if key == "units"}
        for suffix, values in parts.items():
            if values is not None:
                meaning = {"long_name": _MEANINGS[suffix].format(name)} if suffix else attributes
                self.variables[self._free(name + suffix)] = dimensions, values, units | meaning

    def add_states(self) -> None:
        estimate, coordinates = self.estimate, self.coordinates
        sizes = [0 if axis.values is None else len(axis.values) for axis in coordinates.space]
        if coordinates.fields:
            self._add_fields(coordinates.fields, estimate.fields())
        elif sizes and math.prod(sizes) == len(estimate.state_names):  # an array of an ODE's states
            name, shape = next(iter(coordinates.variables), "states"), (-1, 1, *sizes)
            self._add_fields(
                (name,), [a if a is None else a.reshape(shape) for a in estimate.flat()]
            )
        else:
            self._add_series()
            return
        for name, readings in estimate.sensors.items():
            self._add_sensor(name, readings)
        self._add_channels([] if estimate.direct or estimate.sensors else list(estimate.channels))

    def _add_sensor(self, name: str, own: Readings) -> None:
        places = self.space if own.at is None else (self._free(f"{name}_sensor"),)
        count = own.measured.ndim - 1 - len(places)
        entries = tuple(self._free(f"{name}_index{k or ''}") for k in range(count))
        parts = {"_data": own.measured, "_fitted": own.fitted}
        if own.at is None:
            parts = {suffix: self._as_in_source(values) for suffix, values in parts.items()}
        else:
            for axis, x in zip(self.coordinates.space, np.moveaxis(own.at, -1, 0), strict=True):
                self.axes[self._free(f"{name}_{axis.name}")] = (
                    (self.time, *places)[-x.ndim :],
                    x,
                    {},
                )
        self._add(name, (self.time, *entries, *places), parts)

    def _add_fields(self, names: tuple[str, ...], arrays: list) -> None:
        space = [self._add_axis(axis) for axis in self.coordinates.space]
        self.space = tuple(space[::-1] if self.coordinates.transposed else space)
        dimensions = self.time, *self.space
        for index, name in enumerate(names):
            own = [None if a is None else self._as_in_source(a[:, index]) for a in arrays]
            self._add(name, dimensions, _parts(*own))

    def _as_in_source(self, values: np.ndarray) -> np.ndarray:
        rank = len(self.coordinates.space)
        for number, axis in enumerate(self.coordinates.space, start=-rank):
            if axis.repeated:
                values = np.concatenate([values, values.take([0], number)], number)
            values = np.flip(values, number) if axis.descending else values
        return values.swapaxes(-rank, -1) if self.coordinates.transposed else values

    def _add_series(self) -> None:
        estimate = self.estimate
        for index, name in enumerate(estimate.state_names):
            own = [None if a is None else a[:, index] for a in estimate.flat()]
            self._add(name, (self.time,), _parts(*own))
        if not estimate.direct:
            self._add_channels(list(estimate.channels))

    def _add_channels(self, names: list[str]) -> None:
        measured, fitted = self.estimate.measured, self.estimate.fitted
        for index, name in enumerate(names):
            self._add(
                name, (self.time,), {"_data": measured[:, index], "_fitted": fitted[:, index]}
            )

    def add_parameter(self, name: str, value: Any, error: object) -> None:
        numbers = flatten(value)
        plain = isinstance(value, int | float | np.ndarray | np.generic)
        shape = np.shape(value) if plain else numbers.shape
        dimensions = tuple(self._free(f"{name}_index{k or ''}") for k in range(len(shape)))
        varies = bool(self.coordinates.fields) and shape == self.coordinates.points
        dimensions = self.space if varies else dimensions

        def arranged(numbers: np.ndarray) -> np.ndarray:
            return self._as_in_source(numbers.reshape(shape)) if varies else numbers.reshape(shape)

        self.variables[self._free(name)] = dimensions, arranged(numbers), {}
        if error is not None:
            meaning = {"long_name": _MEANINGS["_error"].format(name)}
            spread = arranged(flatten(error))
            self.variables[self._free(f"{name}_error")] = dimensions, spread, meaning


def _parts(states: Any, errors: object, measured: Any, fitted: Any) -> dict[str, np.ndarray | None]:
    if measured is None or np.isnan(measured).all():
        measured = fitted = None
    elif np.allclose(fitted, states, 1e-9, 0, equal_nan=True):
        fitted = None
    return {"": states, "_error": errors, "_data": measured, "_fitted": fitted}


def _kept(attributes: Attributes) -> Attributes:
    return {key: v for key, v in attributes.items() if key not in _STALE and key[:1] != "_"}
