"""A field's record as whole arrays: one for each sensor, or for each field that has snapshots."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from batchfit.data.coordinates import Coordinates
from batchfit.data.data import Data
from batchfit.entries import entry_name
from batchfit.errors import InputError, listed
from batchfit.models.observation import Sensor
from batchfit.models.pde import PDE
from batchfit.problem.measurements import adopt, input_ends, laid_out
from batchfit.problem.snapshots import on_grid


class Column(NamedTuple):
    """What one sensor has read. A complex one has a second axis for its two parts."""

    name: str
    sensor: Sensor
    at: np.ndarray | None  # (times x) sensors x dimensions, or None for the pixels
    complex: bool
    y: np.ndarray  # times x the quantity's own axes x the sensors or the pixels; NaN for gaps
    sd: np.ndarray | None  # the same, if it is stated


@dataclass(frozen=True, eq=False)
class FieldRecord:
    """If the model starts before the data, a first row without measurements stands for that."""

    model: PDE
    data: Data
    t: np.ndarray
    columns: list[Column]
    coordinates: Coordinates
    notes: tuple[str, ...]

    @property
    def inputs(self) -> dict[str, np.ndarray]:
        """Each input at the two ends of each interval, and of one of no length after the last."""
        return input_ends(self.model, self.data, np.append(self.t, self.t[-1]))

    @property
    def counts(self) -> np.ndarray:
        """The number of measurements at each time."""
        return sum(np.isfinite(own.y).reshape(len(self.t), -1).sum(1) for own in self.columns)  # type: ignore[return-value]

    def pixels(self) -> np.ndarray:
        """Times x planes x the grid: the fields where pixels measure them, and else NaN."""
        model = self.model
        shape = len(self.t), 1 + model.grid.complex, *model.grid.points
        values = np.full((*shape[:2], len(model.fields), *shape[2:]), np.nan)
        for own in self.columns:
            if own.at is None and not own.sensor.width and isinstance(own.sensor.what, str):
                values[:, :, model.fields.index(own.sensor.what)] = own.y.reshape(shape)
        return values.reshape(shape[0], model.planes, *shape[2:])


def read_field_record(model: PDE, data: Data) -> FieldRecord:
    coordinates, notes = on_grid(model, data.coordinates), data.notes
    if model.sensors:
        data = _by_sensor(model, data)
        columns = [_sensed(model, data, name) for name in model.sensors]
    elif data.columns and all(data[name].ndim == 1 for name in data.columns):
        data = adopt(model, data)
        columns, coordinates, notes = _by_pixel(model, data), data.coordinates, data.notes  # type: ignore[assignment]
    else:
        laid = laid_out(model, data)
        coordinates, notes = laid.coordinates, (*notes, *laid.notes)
        columns = _by_field(model, laid.values, cast(ArrayLike, laid.sd))
    columns, t = [own for own in columns if np.isfinite(own.y).any()], data.t
    if not columns or not np.isfinite(t).all() or t[-1] == min(t[0], model.t0 or t[0]):
        raise InputError(
            f"A field needs finite measurements, and two or more finite times, but {data.label} "
            f"has {'no measurement' if not columns else f'times from {t[0]:g} to {t[-1]:g}'}."
        )
    if model.t0 is not None and model.t0 > t[0]:
        raise InputError(
            f"The model starts at t0 = {model.t0:g}, but {data.label} starts earlier, at "
            f"{t[0]:g}. Lower t0, or leave out the earlier rows."
        )
    if model.t0 is not None and model.t0 < t[0]:
        t, columns = np.append(model.t0, t), [*map(_with_blank_first_row, columns)]
    return FieldRecord(model, data, t, columns, coordinates, notes)


def _with_blank_first_row(own: Column) -> Column:
    def longer(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array[:1], array])

    y, sd = longer(own.y), None if own.sd is None else longer(own.sd)
    y[0] = np.nan
    return own._replace(y=y, sd=sd, at=longer(own.at) if np.ndim(own.at) == 3 else own.at)  # type: ignore[arg-type]


def _by_pixel(model: PDE, data: Data) -> list[Column]:
    gap, seen = np.full(len(data.t), np.nan), data.values
    values = model.unflatten(np.column_stack([seen.get(s, gap) for s in model.states]))
    if not isinstance(sd := data.sd, dict):
        return _by_field(model, values, sd)
    flat = np.column_stack([np.broadcast_to(sd.get(s, gap), gap.shape) for s in model.states])
    return _by_field(model, values, model.unflatten(flat).real)


def _by_field(model: PDE, values: np.ndarray, sd: ArrayLike | None) -> list[Column]:
    shape = len(values), len(model.fields), *model.grid.points
    spread = np.broadcast_to(np.nan if sd is None else sd, values.shape).reshape(shape)
    each = zip(
        model.fields, values.reshape(shape).swapaxes(0, 1), spread.swapaxes(0, 1), strict=True
    )
    return [_column(name, Sensor(name), None, y, own) for name, y, own in each]


def _column(
    name: str, sensor: Sensor, at: np.ndarray | None, y: np.ndarray, sd: np.ndarray
) -> Column:
    sd, parted = np.where(np.isnan(sd), sensor.sd or np.nan, sd), np.iscomplexobj(y)
    if parted:
        y = np.where(np.isnan(y), np.nan * y, y)
        y, sd = np.stack([y.real, y.imag], axis=1), np.stack([sd, sd], axis=1)
    lacking = np.isnan(sd) & ~np.isnan(y)
    if lacking.any() and not np.isnan(sd).all():
        raise InputError(
            f'Some measurements of "{name}" have an sd, and {lacking.sum():,} have none. Give one '
            "for all, or for none."
        )
    return Column(name, sensor, at, parted, y, None if lacking.any() else np.nan_to_num(sd, nan=1))


def quantity_of(model: PDE, name: str) -> jax.ShapeDtypeStruct:
    """The type and the shape of one snapshot of a sensor's column."""
    domain, at = model.domain, model.positions(name)
    p = domain.values() | dict.fromkeys(model.inputs, 1.0)
    u = jax.ShapeDtypeStruct(domain.shape, complex if model.grid.complex else float)
    with jax.enable_x64(True):
        found = jax.eval_shape(lambda t, u: domain.sensed(model.sensors[name], t, u, p), 0.0, u)
        places = model.grid.points if at is None else at.shape[-2:-1]
        return jax.ShapeDtypeStruct((*found.shape[: -len(model.grid.points)], *places), found.dtype)


def placed(model: PDE, name: str, times: int) -> np.ndarray | None:
    """A sensor's positions, once they are checked against the number of times."""
    at = model.positions(name)
    if at is not None and at.ndim == 3 and len(at) != times:
        raise InputError(
            f'The Sensor of "{name}" moves, and has positions for {len(at)} times, but there are '
            f"{times}. Give one row of at= for each time, or sensors x dimensions if they stay."
        )
    return at


def _by_sensor(model: PDE, data: Data) -> Data:
    """With a column for each sensor, from an array, stacked variables or a table of entries."""
    names, sd = list(model.sensors), data.sd
    if not data.columns:
        variables = list(data.coordinates.variables) if data.coordinates else []
        if len(names) == 1:
            return data.replace(
                values={names[0]: data.values}, sd=sd if sd is None else {names[0]: sd}
            )
        if len(variables) < 2:
            return data
        if isinstance(sd, np.ndarray):
            sd = dict(zip(variables, sd.swapaxes(0, 1), strict=True))
        return data.replace(
            values=dict(zip(variables, data.values.swapaxes(0, 1), strict=True)), sd=sd
        )
    values, sd = dict(data.values), dict(sd) if isinstance(sd, dict) else sd
    for name in (name for name in names if name not in values):
        shape = quantity_of(model, name).shape
        entries = [entry_name(name, at) for at in np.ndindex(shape)]
        spare = [key for key in values if key not in model.inputs and values[key].ndim == 1]
        if not values.keys() >= set(entries):
            entries = spare if len(names) == 1 and len(spare) == len(entries) else []
        if entries:
            values[name] = np.stack([values[key] for key in entries], axis=1).reshape(-1, *shape)
        if entries and isinstance(sd, dict):
            sd[name] = np.stack([*map(data.sd_of, entries)], axis=1).reshape(-1, *shape)
    return data if len(values) == len(data.values) else data.replace(values=values, sd=sd)


def _sensed(model: PDE, data: Data, name: str) -> Column:
    if data.find(name, model.sensors) is None:
        raise InputError(
            f'The model has a Sensor for the column "{name}", but the columns of {data.label} are: '
            f'{listed(data.columns)}. Give it as in Data(t, {{"{name}": readings}}).'
        )
    y, wanted, at = data[name], quantity_of(model, name), placed(model, name, len(data.t))
    shape = len(y), *wanted.shape
    if [n for n in y.shape[1:] if n > 1] != [n for n in shape[1:] if n > 1]:
        last = "the grid's axes" if at is None else "the sensors"
        raise InputError(
            f'The Sensor of "{name}" gives readings of shape {shape}: time first, and {last} last. '
            f"But that column of {data.label} has shape {y.shape}. Transpose it, or mend at=."
        )
    if np.iscomplexobj(y) and wanted.dtype.kind != "c":
        raise InputError(f'The column "{name}" of {data.label} is complex, but its Sensor is real.')
    if wanted.dtype.kind == "c" and not np.iscomplexobj(y):
        raise InputError(
            f'The Sensor of "{name}" is complex, but that column of {data.label} is real. Take the '
            "real part or the modulus in its function."
        )
    y = y.reshape(shape)
    if at is not None:  # a sensor without a position has no reading
        lost = np.isnan(at).any(axis=-1)
        y, at = (
            np.where(lost.reshape(-1, *[1] * (y.ndim - 2), shape[-1]), np.nan, y),
            np.nan_to_num(at),
        )
    return _column(name, model.sensors[name], at, y, data.sd_of(name).reshape(shape))
