"""A field's record as whole arrays: one for each sensor, or for each field that has snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from batchfit.data.coordinates import Coordinates
from batchfit.data.data import Data
from batchfit.entries import entry_name
from batchfit.errors import InputError, listed
from batchfit.models.observation import Sensor
from batchfit.models.parameter import Parameter
from batchfit.models.pde import PDE
from batchfit.problem.fields.snapshots import on_grid
from batchfit.problem.measurements import adopt, find_channels, input_ends, laid_out, to_series


class Column(NamedTuple):
    """What one sensor has read. A complex one has a second axis for its two parts.

    Without a sensor, it holds the model's observations that are named in `channels`.
    """

    name: str
    sensor: Sensor | None
    at: np.ndarray | None  # (times x) sensors x dimensions, or None for the pixels
    complex: bool
    y: np.ndarray  # times x the quantity's own axes x the sensors or the pixels; NaN for gaps
    sd: np.ndarray | None  # the same, if it is stated
    channels: tuple[str, ...] = ()
    experiment: int = 0

    @property
    def on_pixels(self) -> bool:
        return self.sensor is not None and self.at is None

    @property
    def moves(self) -> bool:
        return self.at is not None and self.at.ndim == 3

    def rows(self, rows: np.ndarray | slice) -> "Column":
        """A row of -1 has no measurements."""
        y, sd = self.y[rows], None if self.sd is None else self.sd[rows]
        if isinstance(rows, np.ndarray):
            y[rows < 0] = np.nan
        return self._replace(y=y, sd=sd, at=self.at[rows] if self.moves else self.at)  # type: ignore[index]


class Experiment(NamedTuple):
    data: Data
    t: np.ndarray
    rows: slice  # of t, that are the data's
    coordinates: Coordinates
    notes: tuple[str, ...]
    opens: bool = True  # at its first time, where declared first values hold


@dataclass(frozen=True, eq=False)
class FieldRecord:
    """Its experiments have the same `every` column in turn, and equally many rows.

    If the model starts before the data, a first row without measurements stands for that. More such
    rows, at the last time, fill up a short experiment.
    """

    model: PDE
    experiments: list[Experiment]
    every: list[Column]

    @cached_property
    def columns(self) -> list[Column]:
        """Those with any measurement."""
        return [own for own in self.every if np.isfinite(own.y).any()]

    @property
    def times(self) -> int:
        return len(self.experiments[0].t)

    @property
    def size(self) -> int:
        """The values of its solution."""
        return self.times * self.model.size * len(self.experiments)

    @property
    def label(self) -> str:
        return listed(own.data.label for own in self.experiments)

    @property
    def counts(self) -> np.ndarray:
        """The number of measurements in each row."""
        return sum(np.isfinite(own.y).reshape(self.times, -1).sum(1) for own in self.columns)  # type: ignore[return-value]

    def inputs(self, own: Experiment) -> dict[str, np.ndarray]:
        """Each input at the two ends of each interval, and of one of no length after the last."""
        return input_ends(self.model, own.data, np.append(own.t, own.t[-1]))

    def first_values(self, own: Experiment) -> np.ndarray:
        """By state, the number that is declared as its first value, or else NaN."""
        stated = self.model.initial | dict(own.data.initial) if own.opens else {}
        numbers = {s: value for s, value in stated.items() if not is_formula(value)}
        return np.array([numbers.get(state, np.nan) for state in self.model.states], float)

    def pixels(self, experiment: int = 0) -> np.ndarray:
        """Times x planes x the grid: the fields where pixels measure them, and else NaN."""
        model = self.model
        shape = self.times, 1 + model.grid.complex, *model.grid.points
        values = np.full((*shape[:2], len(model.fields), *shape[2:]), np.nan)
        for own in (own for own in self.columns if own.experiment == experiment):
            if own.sensor and own.on_pixels and not own.sensor.width:
                if isinstance(own.sensor.what, str):
                    values[:, :, model.fields.index(own.sensor.what)] = own.y.reshape(shape)
            elif own.channels and isinstance(model.observe[own.channels[0]].what, str):
                place = dict(zip(model.states, range(model.size), strict=True))
                for seen, y in zip(map(model.observe.get, own.channels), own.y.T, strict=True):
                    flat = values.reshape(self.times, -1)
                    flat[:, place[seen.what]] = np.exp(y) if seen.logged else y  # type: ignore[union-attr,index]
        return values.reshape(shape[0], model.planes, *shape[2:])

    def window(self, rows: slice) -> "FieldRecord":
        """Some rows of its one experiment."""
        (own,) = self.experiments
        own = own._replace(t=own.t[rows], rows=slice(None), opens=not rows.start)
        return _measured(replace(self, experiments=[own], every=[c.rows(rows) for c in self.every]))


def is_formula(value: object) -> bool:
    """Whether a declared first value depends on the parameters."""
    return callable(value) or isinstance(value, Parameter)


def read_field_record(model: PDE, experiments: Sequence[Data]) -> FieldRecord:
    read = [_experiment(model, data, experiments) for data in experiments]
    times, every, padded = max(len(own.t) for own, _ in read), [], []
    names = dict.fromkeys(c.name for _, own in read for c in own if np.isfinite(c.y).any())
    for number, (own, columns) in enumerate(read):
        rows = np.pad(np.arange(len(own.data.t)), (own.rows.start, times - len(own.t)))
        rows[: own.rows.start] = rows[own.rows.stop :] = -1
        kept = (c.rows(rows) if (rows < 0).any() else c for c in columns)
        every += [c._replace(experiment=number) for c in kept if c.name in names or c.channels]
        padded.append(own._replace(t=np.pad(own.t, (0, times - len(own.t)), "edge")))
    return _measured(FieldRecord(model, padded, every))


def _measured(record: FieldRecord) -> FieldRecord:
    for number, own in enumerate(record.experiments):
        if all(column.experiment != number for column in record.columns):
            raise InputError(
                f"A field needs finite measurements, but {own.data.label} has none from "
                f"t = {own.t[0]:g} to {own.t[-1]:g}. Leave that part out."
            )
    return record


def _experiment(model: PDE, data: Data, every: Sequence[Data]) -> tuple[Experiment, list[Column]]:
    coordinates, notes = on_grid(model, data.coordinates), data.notes
    if model.sensors:
        data = _by_sensor(model, data)
        columns = [_sensed(model, data, name) for name in model.sensors]
    elif model.observe or (data.columns and all(data[name].ndim == 1 for name in data.columns)):
        data = adopt(model, data)
        columns = _observed(model, data, every) if model.observe else _by_pixel(model, data)
        coordinates, notes = data.coordinates, data.notes  # type: ignore[assignment]
    else:
        laid = laid_out(model, data)
        coordinates, notes = laid.coordinates, (*notes, *laid.notes)
        columns = _by_field(model, laid.values, cast(ArrayLike, laid.sd))
    t = data.t
    if not np.isfinite(t).all() or t[-1] == min(t[0], t[0] if model.t0 is None else model.t0):
        raise InputError(
            f"A field needs two or more finite times, but {data.label} has times from {t[0]:g} to "
            f"{t[-1]:g}."
        )
    if model.t0 is not None and model.t0 > t[0]:
        raise InputError(
            f"The model starts at t0 = {model.t0:g}, but {data.label} starts earlier, at "
            f"{t[0]:g}. Lower t0, or leave out the earlier rows."
        )
    model.check_states(f"initial of {data.label}", data.initial)
    if early := model.t0 is not None and model.t0 < t[0]:
        t = np.append(model.t0, t)  # type: ignore[arg-type]
    return Experiment(data, t, slice(int(early), len(t)), coordinates, notes), columns


def _observed(model: PDE, data: Data, every: Sequence[Data]) -> list[Column]:
    """The observations of one field's pixels make a column, and any other makes its own."""
    channels = find_channels(model, [own.flattened() for own in every])
    series, groups = to_series(model, channels, data), dict[object, list[int]]()
    for k, (name, seen) in enumerate(channels.items()):
        field = isinstance(seen.what, str) and seen.what.split("[")[0].split(" ")[-1]
        groups.setdefault((field or name, bool(field), seen.logged), []).append(k)
    columns, names = list[Column](), np.array([*channels])
    for places in groups.values():
        own = names[places].tolist()
        name = own[0].removeprefix("Re ").split("[")[0] if len(own) > 1 else own[0]
        name = own[0] if any(column.name == name for column in columns) else name
        column = _column(name, None, None, series.y[:, places], series.sd[:, places])
        columns.append(column._replace(channels=tuple(own)))
    return columns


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
    name: str, sensor: Sensor | None, at: np.ndarray | None, y: np.ndarray, sd: np.ndarray
) -> Column:
    sd, parted = np.where(np.isnan(sd), (sensor and sensor.sd) or np.nan, sd), np.iscomplexobj(y)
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
