"""Match a model's observations and inputs with the columns of the data."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from batchfit.data.censoring import OPEN
from batchfit.data.data import Data
from batchfit.data.labelled import Labelled, is_labelled
from batchfit.data.long import advice_on_long
from batchfit.data.names import match
from batchfit.errors import InputError, listed
from batchfit.models.curve import COLUMN, Curve
from batchfit.models.model import Model, Observation
from batchfit.models.pde import PDE
from batchfit.problem.events.kinds import Timeline
from batchfit.problem.fields.snapshots import Snapshots, on_grid
from batchfit.problem.matching import matched

Channels = dict[str, Observation]


class Series(NamedTuple):
    """One experiment, with a column for each channel."""

    data: Data
    y: np.ndarray  # rows x channels, on the observation's scale; NaN where missing
    sd: np.ndarray  # the same shape; NaN where none is given
    cuts: np.ndarray = np.zeros(0)  # times besides the data's, at which steps must end
    side: np.ndarray | None = None  # like y: -1 or 1 where the truth is at most or at least that
    timeline: Timeline | None = None
    times: np.ndarray | None = None  # the data's, with a late one in place of inf

    @property
    def t(self) -> np.ndarray:
        return self.data.t if self.timeline is None or self.times is None else self.times

    @property
    def sides(self) -> np.ndarray:
        return np.zeros(self.y.shape) if self.side is None else self.side

    @property
    def line(self) -> Timeline:
        assert self.timeline is not None
        return self.timeline


def as_experiments(model: Model, data: object) -> list[Data]:
    """From a Data, a DataArray or a Dataset, or a list of them."""
    refuse_spatial(model)
    experiments = as_list(model, data)
    if isinstance(model, PDE):
        return [adopt(model, one) for one in experiments]
    names = model.states or list(model.observe)
    return [matched(model, one.flattened().named(names)) for one in experiments]


def refuse_spatial(model: Model) -> None:
    if model.spatial:
        raise InputError(
            f"The model has {listed(model.spatial)}, which only fit, fit_many, denoise and "
            "simulate can take. Use one of those."
        )


def as_list(model: Model, data: object) -> list[Data]:
    """The same, as they are given."""
    data = as_data(model, data)
    experiments: list = list(data) if isinstance(data, list | tuple) else [data]
    if not experiments or not all(isinstance(one, Data) for one in experiments):
        raise InputError(
            f"The data must be a Data or a list of them, but is {type(data).__name__} "
            f"{str(data)[:60]!r}. Use bf.read(path), bf.Data(t, values) or a DataFrame."
        )
    return experiments


def as_data(model: Model, data: object) -> Any:
    """With each DataArray or Dataset made a Data, of the variables that the model names."""
    if isinstance(data, list | tuple) and any(map(is_labelled, data)):
        return [as_data(model, one) for one in data]
    if not is_labelled(data):
        return data
    found = Labelled(data)
    names = model.fields if isinstance(model, PDE) else model.states
    if isinstance(model, PDE) and model.sensors:
        wanted = [*model.observe, *model.inputs]
        watched = [match(name, found.variables, found.label) for name in wanted]
        return found.data([*filter(None, watched)] or found.fields or found.series)
    if model.arrays:
        return found.columns(list(found.variables))
    if not found.fields or model.observe and found.series:
        return found.data(found.series)
    if not isinstance(model, PDE):
        if any(match(name, found.series, found.label) for name in names):
            return found.data(found.series)
        if len(found.fields) > 1:
            raise InputError(
                f"The states could be any of {listed(found.fields)} in {found.label}. Pass one."
            )
        return found.data(found.fields)
    named = [key for name in names if (key := match(name, found.fields, found.label, names))]
    snapshots = found.data(named or found.fields)
    inputs = found.data(found.series) if model.inputs and found.series else None
    return snapshots if model.spatial and not inputs else adopt(model, snapshots, inputs)


def field_columns(model: PDE, data: Data) -> list[str]:
    """The columns that hold a whole field each."""
    return [name for name in model.fields if name in data.columns and data[name].ndim > 1]


def laid_out(model: PDE, data: Data) -> Snapshots:
    """From one array, from a column for each field that is measured, or from any row of columns."""
    if not data.columns:
        return Snapshots(model, data, data.values, data.sd)
    if not (given := field_columns(model, data)):
        columns = [name for name in data.columns if name not in model.inputs]
        if len(columns) == 1 and data[columns[0]].ndim > 1:
            return Snapshots(model, data, data[columns[0]], data.sd and data.sd_of(columns[0]))
        values = np.column_stack([data.values[name] for name in columns])
        sd = np.column_stack([data.sd_of(name) for name in columns]) if data.sd else None
        return Snapshots(model, data, values, sd)
    if len({data[name].shape for name in given}) > 1:
        shapes = listed(f"{name} {data[name].shape}" for name in given)
        raise InputError(f"The fields of {data.label} must have one shape, but have: {shapes}.")

    def stacked(read: Callable[[str], np.ndarray]) -> np.ndarray:
        parts = [read(u) if u in given else np.nan * read(given[0]) for u in model.fields]
        return np.stack(parts, axis=1) if len(parts) > 1 else parts[0]

    laid = Snapshots(model, data, stacked(data.column), stacked(data.sd_of) if data.sd else None)
    laid.measured = [*map(model.fields.index, given)]
    return laid


def adopt(model: PDE, data: Data, inputs: Data | None = None) -> Data:
    """A field's snapshots with a column for each state, from an array or any row of columns."""
    values: Any
    sd: Any
    if data.columns and (model.observe or not set(data.columns).isdisjoint(model.states)):
        data = copy.copy(data.flattened())
        data.coordinates = on_grid(model, data.coordinates)
        return data
    if (parts := _in_parts(model, data)) is not None:
        values, sd = dict(parts.values), parts.sd
        notes, coordinates = [], on_grid(model, data.coordinates)
    else:
        laid = laid_out(model, data)
        notes, coordinates = laid.notes, laid.coordinates
        planes = np.arange(len(model.states)).reshape(1 + model.grid.complex, len(model.fields), -1)
        kept = planes[:, laid.measured].ravel()
        names = tuple(model.states[index] for index in kept)
        flat = model.flatten(np.where(np.isnan(laid.values), np.nan * laid.values, laid.values))
        values, sd = dict(zip(names, flat.T[kept], strict=True)), laid.sd
        if isinstance(sd, np.ndarray):
            sd = np.tile(sd.reshape(len(sd), -1), 1 + model.grid.complex)
            sd = dict(zip(names, sd.T[kept], strict=True))
    values |= {name: (inputs or data)[name] for name in model.inputs}
    data = data.replace(values=values, sd=sd)
    data.notes, data.coordinates = (*data.notes, *notes), coordinates
    return data


def _in_parts(model: PDE, data: Data) -> Data | None:
    """A complex field that is given as its real parts and then its imaginary ones, by state."""
    values, sd = data.values, data.sd
    if not model.grid.complex or any(data[name].ndim > 1 for name in data.columns):
        return None
    if data.columns:
        columns = [name for name in data.columns if name not in model.inputs]
        values = np.column_stack([data.values[name] for name in columns])
        sd = np.column_stack([data.sd_of(name) for name in columns]) if data.sd else None
    if values.shape[1:] != (len(model.states),) or not np.isrealobj(values):
        return None
    return data.replace(values=values, sd=sd).named(model.states)


def find_channels(model: Model, experiments: Sequence[Data]) -> Channels:
    """The model's observations, or else the states that have a column in some experiment."""
    kinds = list({data.columns: data for data in experiments}.values())
    if isinstance(model, Curve) and model.unnamed and COLUMN not in kinds[0]:
        others = {name for data in kinds for name in data.columns}
        others.difference_update(data.find(name) for data in kinds for name in model.inputs)
        if len(others) == 1:
            return {others.pop(): model.observe[COLUMN]}
    if model.observe:
        for name in model.observe:
            if all(data.find(name, model.observe) is None for data in kinds):
                raise InputError(
                    f'observe names the column "{name}", but the columns of {kinds[0].label} '
                    f"are: {listed(kinds[0].columns)}. Use one of these."
                    + advice_on_long(kinds[0], model.states)
                )
        return dict(model.observe)
    names = [*model.states, *model.inputs]
    if isinstance(model, PDE):  # `adopt` leaves exact names, and there are too many to search
        found = [s for s in model.states if any(s in data.values for data in kinds)]
    else:
        found = [s for s in model.states if any(data.find(s, names) is not None for data in kinds)]
    if not found:
        data = kinds[0]
        raise InputError(
            f"No column of {data.label} has the name of a state. Its columns are: "
            f"{listed(data.columns)}; the states are: {listed(model.states)}.\nSay which one "
            f'measures what, for example observe={{"{data.columns[0]}": "{model.states[-1]}"}}.'
            + advice_on_long(data, model.states)
        )
    return {state: Observation(state) for state in found}


def to_series(model: Model, channels: Channels, data: Data) -> Series:
    y, sd = np.full((2, len(data.t), len(channels)), np.nan)
    side = None
    names = [*channels, *model.inputs] if model.observe else [*model.states, *model.inputs]
    for index, (name, observation) in enumerate(channels.items()):
        exact = isinstance(model, PDE) and not model.observe
        column = name if exact else data.find(name, names)
        if column is None or column not in data.values:
            continue
        values, spread = data.values[column], data.sd_of(column)
        if observation.counts:
            _check_counts(name, data, np.where(data.censored.get(column, 0), 0, values))
        if observation.limits or column in data.censored:
            values, own = _censored(name, observation, data, column)
            if own.any():
                side = np.zeros(y.shape) if side is None else side
                side[:, index] = own
        if observation.logged:
            if np.any(values <= 0):
                row = np.argmax(values <= 0)
                raise InputError(
                    f'"{name}" is compared as a logarithm, but {data.label} has {values[row]:g} at '
                    f"t = {data.t[row]:g}. Give the limit of detection, as in limits=(0.1, None); "
                    'or mark such values as missing, or use scale="linear".'
                )
            values, spread = np.log(values), spread / values
        y[:, index] = values
        stated = np.nan if observation.modelled_sd else observation.sd or np.nan
        sd[:, index] = np.where(np.isnan(spread), observation.base * stated, spread)
    if np.isnan(y).all():
        raise InputError(
            f"There is no finite measurement of {listed(channels)} in {data.label}. "
            "Check that the right columns are observed, and that they hold numbers."
        )
    if model.t0 is not None and model.t0 > data.t[0]:
        raise InputError(
            f"The model starts at t0 = {model.t0:g}, but {data.label} starts earlier, at "
            f"{data.t[0]:g}. Lower t0, or leave out the earlier rows."
        )
    model.check_states(f"initial of {data.label}", data.initial)
    return Series(data, y, sd, side=side)


def _check_counts(name: str, data: Data, values: np.ndarray) -> None:
    if (wrong := (values < 0) | (np.abs(values - np.round(values)) > 1e-9)).any():
        row = np.argmax(wrong)
        kind = "negative" if values[row] < 0 else "fractional"
        cure = "Mark a correction as missing" if values[row] < 0 else "Give the raw counts"
        raise InputError(
            f'"{name}" is a count, but {data.label} has the {kind} value {values[row]:g} at '
            f't = {data.t[row]:g}. {cure}, or use distribution="normal".'
        )


def _censored(
    name: str, observation: Observation, data: Data, column: str
) -> tuple[np.ndarray, np.ndarray]:
    """The values with limits in place of the censored ones, and their sides."""
    values = data.values[column]
    marks = data.censored.get(column, np.zeros(len(values), int))
    if observation.counts:
        inward = np.where(marks < 0, np.floor(values), np.ceil(values))
        values = np.where(np.abs(marks) == OPEN, inward + marks * (inward == values), values)
    side = np.sign(marks)
    for sense, limit in zip((-1, 1), observation.limits or (None, None), strict=True):
        nameless = np.isnan(values) & (side == sense)
        if limit is None and nameless.any():
            word, pair = ("below", "(0.1, None)") if sense < 0 else ("above", "(None, 100)")
            raise InputError(
                f'"{name}" of {data.label} is {word} a limit at t = {data.t[nameless.argmax()]:g}, '
                f"but nothing says which. Give it, as in Observation(..., limits={pair}), or write "
                f"the cell as {'<0.1' if sense < 0 else '>100'}."
            )
        if limit is not None:
            beyond = nameless | ((sense * (values - limit) >= 0) & (side == 0))
            limit = -sense * np.floor(-sense * limit) if observation.counts else limit
            values, side = np.where(beyond, limit, values), np.where(beyond, sense, side)
    if observation.counts and np.any((side < 0) & (values < 0)):
        raise InputError(f'"{name}" of {data.label} has a count below zero. Correct that limit.')
    return values, side


def input_mode(model: Model, data: Data, name: str) -> str:
    """Unless the model says which, an input that mostly repeats its last value is held between
    samples, and any other is interpolated linearly."""
    if model.inputs[name] != "auto":
        return model.inputs[name]
    values = _recorded(model, data, name)[1]
    return "hold" if 2 * np.sum(np.diff(values) == 0) >= len(values) - 1 else "linear"


def input_ends(model: Model, data: Data, t: np.ndarray) -> dict[str, np.ndarray]:
    """Each input at the start and the end of each interval of `t`, which has the data's times."""
    ends = {}
    for name in model.inputs:
        times, values = _recorded(model, data, name)
        if input_mode(model, data, name) == "hold":
            held = values[np.maximum(np.searchsorted(times, t[:-1], side="right") - 1, 0)]
            ends[name] = np.column_stack([held, held])
        else:
            before = np.interp(-t[1:], -times[::-1], values[::-1])  # a repeated time is a jump
            ends[name] = np.column_stack([np.interp(t[:-1], times, values), before])
    return ends


def _recorded(model: Model, data: Data, name: str) -> tuple[np.ndarray, np.ndarray]:
    column = data.find(name, model.inputs)
    if column in data.censored:
        raise InputError(
            f'The input "{name}" of {data.label} has censored cells, which only a measurement can. '
            "Give a number for each."
        )
    known = np.zeros(0, bool) if column is None else np.isfinite(data.values[column] + data.t)
    if not known.any():
        raise InputError(
            f'The model reads the input "{name}", but {data.label} has no values of it. '
            f"Its columns are: {listed(data.columns)}."
        )
    return data.t[known], data.values[column][known]
