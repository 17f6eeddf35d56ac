"""NPY, NPZ and MAT files: named arrays, of which those as long as the time are measurements.

A vector is a column. A matrix `y` alone is an array of times x states; beside other variables, or
on request, its columns are `y_1`, `y_2`, ... A cell array or struct array holds several runs.
Vectors called x, y or z that are as long as a field's axes are its coordinates.
"""

import math
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from batchfit.data import fields
from batchfit.data.coordinates import Axis, Coordinates
from batchfit.data.data import Data
from batchfit.data.names import both, match, require, time_rank
from batchfit.errors import InputError, listed
from batchfit.formats.cells import number
from batchfit.formats.layout import Table
from batchfit.formats.source import MOST_ARRAY_BYTES, Source
from batchfit.formats.table import experiments

Variables = dict[str, np.ndarray]
_WIDEST = 64  # a wider matrix is a field, whose columns are named on request only


def read_arrays(kind: str, source: Source, sd: object) -> tuple[list[Data], bool]:
    """The experiments, and whether the file holds them as separate runs."""
    variables: dict[str, Any] = {}
    for name, value in load_arrays(kind, source).items():
        _collect(name, value, variables)
    if not variables:
        raise source.error("it holds no array of numbers. Save the measurements as plain arrays.")
    time = time_name(variables, source)
    counts = {len(v) for name, v in variables.items() if isinstance(v, list)}
    if time and isinstance(variables[time], list):
        counts = {len(variables[time])}
    elif time:  # the runs share one time vector, or the cells are something else
        fits = [v for v in variables.values() if isinstance(v, list)]
        counts = {len(v) for v in fits if all(len(variables[time]) in a.shape for a in v)}
    elif source.columns is not None:
        chosen = _chosen(variables, source)
        counts = {len(variables[name]) for name in chosen if isinstance(variables[name], list)}
    if len(counts) > 1:
        raise _choose(variables, source)
    count = next(iter(counts), 0)
    found = []
    for k in range(max(count, 1)):
        run = {
            name: value[k] if isinstance(value, list) else value
            for name, value in variables.items()
            if not isinstance(value, list) or len(value) == count
        }
        found += _run(run, time, source, sd, source.label + (f", run {k + 1}" if count else ""))
    return found, bool(count)


def load_arrays(kind: str, source: Source) -> dict[str, object]:
    try:
        with source.path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if kind == "mat":
                from scipy.io import loadmat, whosmat

                size = sum(8 * math.prod(shape) for _, shape, _ in whosmat(file))
                source.check_size(size, MOST_ARRAY_BYTES, "bytes unpacked")
                loaded = loadmat(file, simplify_cells=True)
                return {name: v for name, v in loaded.items() if not name.startswith("__")}
            loaded = np.load(file, allow_pickle=False)
            return {"": loaded} if kind == "npy" else dict(loaded)
    except InputError:
        raise
    except Exception as error:  # the loaders raise many types for a broken file
        if "pickle" in str(error):
            raise source.error(
                "it holds pickled Python objects, which could run code and are never opened. "
                "Save plain arrays of numbers."
            ) from None
        raise source.damaged(error) from None


def _collect(name: str, value: Any, variables: dict[str, object]) -> None:
    """Flatten structs to arrays, and cell or struct arrays to lists with one array for each run."""
    if getattr(getattr(value, "dtype", None), "names", None):
        value = {key: value[key] for key in value.dtype.names}
    if isinstance(value, Mapping):
        for key, inner in value.items():
            _collect(f"{name}.{key}" if key in variables else key, inner, variables)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        items = value if isinstance(value, list) else list(value.ravel())
        if items and all(isinstance(item, str) for item in items):
            variables[name] = np.array(items)
            return
        runs: list[dict[str, object]] = [{} for _ in items]
        for run, item in zip(runs, items, strict=True):
            _collect(name, item, run)
        for key in runs[0] if runs else ():
            if all(isinstance(run.get(key), np.ndarray) for run in runs):
                variables[f"{name}.{key}" if key in variables else key] = [r[key] for r in runs]
    elif isinstance(value, np.ndarray) and value.size > 1:
        vector = value.size == max(value.shape) and (name or value.shape[0] > 1)
        variables[name] = value.ravel() if vector else value


def time_name(variables: Collection[str], source: Source) -> str | None:
    if source.dt is not None:
        return None
    if source.time is not None:
        if len(variables) == 1:  # a column of the one matrix
            return None
        return require(source.time, variables, source.label, "time")
    best = max(map(time_rank, variables))
    named = [name for name in variables if time_rank(name) == best > 0]
    if len(named) == 1 or len(variables) == 1:
        return next(iter(named), None)
    raise source.error(
        f"none of its variables ({listed(variables)}) is clearly the time.\nName it, for example "
        f"{both('time', (named or list(variables))[0])}, or give the interval with {both('dt')}."
    )


def _chosen(variables: Collection[str], source: Source) -> list[str]:
    """The variables that `columns` names, whole or by one of their columns."""
    given = source.columns or ()
    names = []
    for name in given.values() if isinstance(given, Mapping) else given:
        found = match(name, variables, source.label)
        if found is None and list(variables) == [""]:
            found = ""
        if found is None:
            found = match(name.rpartition("_")[0], variables, source.label)
        names.append(require(name, variables, source.label, "columns") if found is None else found)
    return list(dict.fromkeys(names))


def _choose(variables: Collection[str], source: Source) -> InputError:
    return source.error(
        f"the measurements could be any of {listed(variables)}.\n"
        f"Choose, for example {both('columns', next(iter(variables)))}."
    )


def _run(run: Variables, time: str | None, source: Source, sd: object, name: str) -> list[Data]:
    """The experiments in one run's variables."""
    t = run[time] if time else None
    if t is not None and t.ndim > 1:
        raise source.error(f'the time "{time}" must be a vector, but has shape {t.shape}.')
    given = [sd] if not isinstance(sd, Mapping) else sd.values()
    words = [word for word in (*given, *source.by) if isinstance(word, str)]
    extra = {match(word, run, source.label) for word in words}
    keys = [key for key in run if key != time and key not in extra]
    if source.columns is not None:
        keys = [key for key in _chosen(run, source) if key != time]
    elif t is not None:
        keys = [key for key in keys if len(t) in run[key].shape]
    if (
        source.columns is None
        and t is not None
        and any(run[k].shape.count(len(t)) > 1 for k in keys)
    ):
        keys = [key for key in keys if not _is_position(key, run[key])]
    if not keys:
        shapes = listed(f"{key} {value.shape}" for key, value in run.items())
        raise source.error(f"no variable has a value for each time. The shapes are: {shapes}.")
    length = len(run[keys[0]] if t is None else t)
    if t is None and any(len(run[key]) != length for key in keys):
        raise _choose(keys, source)
    arrays = {
        key: _time_first(key, run[key], length, source)
        for key in run
        if key in keys or key in extra or key == time
    }

    first = arrays[keys[0]]
    asked = list(source.columns or ()) if not isinstance(source.columns, Mapping) else [None]
    whole = all(word is not None and match(word, keys, source.label) for word in asked)
    field = first.ndim > 1 or first.dtype.kind == "c" or keys == [""]
    if source.dt is not None:
        t = np.arange(length) * source.dt
    alone = len(keys) == 1 and field and whole and not source.by
    if alone and t is not None and t.dtype.kind in "iuf":
        if isinstance(sd, str):
            sd = arrays[require(sd, arrays, source.label, "sd")]
        return [_field(t, {keys[0]: first}, run, time, source, sd, name)]
    alike = all(arrays[key].shape == first.shape for key in keys) and not source.by
    stacked = first.ndim > 2 or first.ndim == 2 and source.stack
    stacked = stacked and (whole or isinstance(source.columns, Mapping))
    if source.columns is not None and alike and stacked and t is not None and not alone:
        renamed = source.columns if isinstance(source.columns, Mapping) else {k: k for k in keys}
        found = {new: match(old, keys, source.label) or "" for new, old in renamed.items()}
        if all(found.values()) and not isinstance(sd, str | Mapping):
            parts = {new: arrays[old] for new, old in found.items()}
            return [_field(t, parts, run, time, source, sd, name)]
    for key in keys:
        wide = arrays[key][0].size > _WIDEST and source.columns is None and len(keys) > 1
        if arrays[key].ndim > 2 or arrays[key].dtype.kind == "c" or wide:
            if len(keys) > 1:
                raise _choose(dict.fromkeys([key, *keys]), source)
            raise source.error(
                f"a field of shape {first.shape} needs times of its own. Give the interval between "
                f"snapshots with {both('dt')}, or save an NPZ file with a vector t."
            )
    return experiments(_table(arrays, length, source), source, sd, name)


def _is_position(name: str, array: np.ndarray) -> bool:
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        return False
    steps = np.diff(array.astype(float))
    named = re.fullmatch(r"(?i)([xyz])\1?|[xyz]_?(?:s|grid|pos|star)", name)
    return bool(named and ((steps > 0).all() or (steps < 0).all()))


def _field(
    t: np.ndarray,
    parts: Mapping[str, Any],
    run: Variables,
    time: str | None,
    source: Source,
    sd: object,
    name: str,
) -> Data:
    """One array, or several stacked, with the coordinates that the file has for them."""
    key, first = next(iter(parts.items()))
    values = np.stack(list(parts.values()), axis=1) if len(parts) > 1 else first
    if fields.only_real(values):
        values = values.real
        source.note(fields.REAL_NOTE)
    if key in run and len(run[key]) != len(t):
        axis = run[key].shape.index(len(t)) + 1
        source.note(f'Time runs along axis {axis} of "{key}" {run[key].shape}, and was put first.')
    data = Data(t, values, sd=sd, name=name)
    spare = sorted((k for k in run if k not in parts and _is_position(k, run[k])), key=str.lower)
    space = []
    for size, default in zip(first.shape[1:], "xyz", strict=False):
        found = next((k for k in spare if len(run[k]) == size), None)
        spare = [k for k in spare if k != found]
        space.append(Axis(found or default, run[found] if found else None, guessed=True))
    if len(parts) > 1 or any(axis.values is not None for axis in space):
        variables: dict = {key: {} for key in parts}
        data.coordinates = Coordinates(Axis(time or "t"), space=tuple(space), variables=variables)
    return data


def _time_first(key: str, array: np.ndarray, length: int, source: Source) -> np.ndarray:
    if length not in array.shape:
        raise source.error(
            f'"{key}" needs a value for each of {length} times: it is {array.shape}.'
        )
    if array.shape.count(length) > 1 or array.ndim > 1 and source.dt is not None:
        source.note(f"The first axis of {key or 'the array'} {array.shape} was taken for the time.")
    if source.missing and array.dtype.kind in "iuf":
        codes = [number(mark, ".") for mark in source.missing]
        for code in (code for code in codes if code is not None):
            array = np.where(array == code, np.nan, array)
    axes = [axis for axis, size in enumerate(array.shape) if size == length]
    return np.moveaxis(array, axes[0], 0)


def _table(arrays: Variables, length: int, source: Source) -> Table:
    table = Table({}, range(1, length + 1))
    for key, array in arrays.items():
        for j, column in enumerate(array.reshape(length, -1).T, start=1):
            name = key if array.ndim == 1 and key else f"{key}_{j}" if key else f"column {j}"
            if name in table.columns:
                table.repeated.add(name)
            if column.dtype.kind in "biuf":
                table.columns[name] = column.astype(float)
            elif column.dtype.kind == "m":
                table.columns[name] = [str(d) for d in column.astype("m8[us]").tolist()]
            else:
                table.columns[name] = np.char.strip(column.astype(str)).tolist()
            if len(arrays) == 1 and (array.ndim > 1 or not key):
                table.unnamed.add(name)
    return table
