"""NetCDF 3 and 4, through xarray, which unpacks integers, masks fill values and decodes dates."""

import contextlib
import functools
import math
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.data.data import Data
from batchfit.data.labelled import Labelled, written
from batchfit.data.names import both, match
from batchfit.errors import InputError, extra, listed
from batchfit.formats.cells import number
from batchfit.formats.dates import SECONDS, Moments
from batchfit.formats.source import MOST_ARRAY_BYTES, Source

if TYPE_CHECKING:
    import xarray as xr

MOST_RUNS = 1_000_000
# By type, what NetCDF holds in a place that was never written, unless a variable declares its own.
UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i1": -127, "u1": 255}
UNWRITTEN |= {"i2": -32767, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1}
UNWRITTEN |= {"i8": 2 - 2**63, "u8": 2**64 - 2}


def check_writer() -> None:
    for module in ("xarray", "netCDF4"):
        extra(module, "Writing NetCDF")


def read_netcdf(kind: str, source: Source, sd: object) -> list[Data]:
    """One `Data`, or one for each place along the dimensions `by`."""
    with opened(kind, source) as dataset:
        runs = _count_runs(dataset, source)
        parts = _split(dataset, list(source.by), source.label, source)
        return [_data(part, name, source, sd, runs) for name, part in parts]


@contextlib.contextmanager
def opened(kind: str, source: Source) -> Iterator["xr.Dataset"]:
    try:
        with warnings.catch_warnings(action="ignore"), _open(kind, source) as store:
            yield _decoded(store, source)
    except InputError:
        raise
    except Exception as error:  # the libraries raise many types for a broken file
        if kind == "hdf5" and source.path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
            raise source.error(
                "this HDF5 file is not NetCDF. Load it with h5py and pass the arrays to Data."
            ) from None
        raise source.damaged(error) from None


def _open(kind: str, source: Source) -> Any:
    """The file as one of xarray's stores, which loads nothing until it is asked."""
    purpose = f"{source.label} is {'an HDF5 or ' * (kind == 'hdf5') or 'a '}NetCDF file. Reading it"
    backends, path = extra("xarray", purpose).backends, str(source.path.resolve())
    if kind == "netcdf3":  # SciPy notices that it is cut short; the C library would read zeros
        return backends.ScipyDataStore(path, mmap=False)
    extra("netCDF4", purpose)
    return backends.NetCDF4DataStore.open(path, auto_complex=True)


def _decoded(store: Any, source: Source) -> "xr.Dataset":
    """The Dataset, in which whatever was never written is missing."""
    import xarray

    variables, attributes = store.load()
    _check_sizes(variables, source)
    for name, own in variables.items():
        fill, packed = (
            UNWRITTEN.get(own.dtype.str[1:]),
            {"scale_factor", "add_offset"} & {*own.attrs},
        )
        # Every value of a plain byte may be meant. A whole coordinate stays one of integers.
        if (
            fill is not None
            and "_FillValue" not in own.attrs
            and (own.dtype.itemsize > 1 or packed)
        ):
            fill = own.dtype.type(fill)
            if own.dims != (name,) or (own.values == fill).any():
                own.attrs["_FillValue"] = fill
    decode = functools.partial(
        xarray.decode_cf, xarray.Dataset(variables, attrs=attributes), decode_timedelta=False
    )
    try:
        return decode()
    except (ValueError, OverflowError):  # a unit such as "months since 1960" stays a number
        return decode(decode_times=False)


def _check_sizes(variables: Mapping[str, Any], source: Source) -> None:
    """Refuse what is loaded or searched before any variable is chosen, if it is too large."""
    chosen = source.columns.values() if isinstance(source.columns, Mapping) else source.columns
    others = [name for name in chosen or () if not match(name, variables, source.label)]
    for name, own in variables.items():
        early = own.dims == (name,) or name.endswith(("_real", "_imag"))
        if early or chosen is None or others:
            source.check_size(8 * own.size, MOST_ARRAY_BYTES, f'bytes unpacked, for "{name}" too')


def _count_runs(dataset: "xr.Dataset", source: Source) -> int:
    """How many experiments the dimensions `by` make."""
    runs = math.prod(dataset.sizes[_dimension(dataset, word, source)] for word in source.by)
    source.check_size(runs, MOST_RUNS, "runs")
    return runs


def _dimension(dataset: Any, word: str, source: Source) -> str:
    if (dimension := match(word, dataset.sizes, source.label)) is None:
        raise source.error(
            f'{both("by")} must name a dimension ({listed(dataset.sizes)}), not "{word}".'
        )
    return dimension


def _split(
    dataset: "xr.Dataset", by: list[str], name: str, source: Source
) -> Iterator[tuple[str, "xr.Dataset"]]:
    if not by:
        yield name, dataset
        return
    dimension = _dimension(dataset, by[0], source)
    for index, value in enumerate(dataset[dimension].values):
        part = dataset.isel({dimension: index}, drop=True)
        yield from _split(part, by[1:], f"{name}, {dimension}={value}", source)


def _data(dataset: "xr.Dataset", name: str, source: Source, sd: Any, runs: int) -> Data:
    """The experiment in one of so many `runs` of equal size."""
    found = Labelled(dataset, name, source.time, source.dt)

    def named(word: str, option: str) -> str:
        if (key := match(word, found.variables, source.label)) is None:
            raise source.error(
                f'it has no variable "{word}" over time. Those that it has are: '
                f"{listed(found.variables)}.\nName one of them in {both(option)}."
            )
        return key

    sd = named(sd, "sd") if isinstance(sd, str) else sd
    if isinstance(source.columns, Mapping):
        chosen = {new: named(old, "variable") for new, old in source.columns.items()}
    elif source.columns:
        chosen = {key: key for key in (named(word, "variable") for word in source.columns)}
    else:
        fields = [key for key in found.fields if not (isinstance(sd, str) and key == sd)]
        if len(fields) > 1:
            raise source.error(
                f"the measurements could be any of {listed(fields)}.\nChoose, for example "
                f"{both('variable', fields[0])}, or list one for each of the model's fields."
            )
        chosen = {key: key for key in fields or found.series}
        if fields and found.series:
            source.note(f'"{fields[0]}" was read, and {listed(found.series)} left out.')
    words = [w for w in (sd.values() if isinstance(sd, Mapping) else [sd]) if isinstance(w, str)]
    errors = [named(word, "sd") for word in words]
    if set(chosen.values()) <= set(found.series):
        chosen |= {key: key for key in errors}
    elif isinstance(sd, Mapping):
        raise source.error(f"for a field, {both('sd')} must be a number or a variable's name.")
    used = {*chosen.values(), *errors}
    size = runs * sum(8 * found.variables[key].size for key in used)
    source.check_size(size, MOST_ARRAY_BYTES, "bytes unpacked")
    codes = [code for mark in source.missing if (code := number(mark, ".")) is not None]
    for key in used:
        array = found.variables[key].load()
        for code in [*codes, UNWRITTEN["f8"]]:
            if (gaps := array.values == code).any():
                array = array.copy(data=np.where(gaps, np.nan, array.values))
        found.variables[key] = array
    data = found.data(chosen, sd, functools.partial(_clock, source))
    if (source.time_unit or source.origin) and data.coordinates and data.coordinates.t is None:
        raise source.error(
            f"{both('time_unit')} and {both('origin')} apply to dates, but its times are plain "
            "numbers, which are used as they are."
        )
    return data


def _clock(source: Source, moments: np.ndarray) -> tuple[np.ndarray, str]:
    """Dates as the readers of tables count them."""
    unit, first = source.time_unit or "d", source.origin or written(moments.min())
    if moments.dtype.kind == "M":
        rows = np.arange(len(moments))
        dates = Moments("", [written(moment) for moment in moments], rows.tolist(), source)
        return dates.since_origin(rows), f"{unit} since {first}"
    calendar, cftime = moments[0].calendar, extra("cftime", "This calendar")
    try:
        seconds = cftime.date2num(moments, f"seconds since {first}", calendar)
    except ValueError:
        raise source.error(
            f'{both("origin")} must be a date of the calendar {calendar}, but is "{first}".'
        ) from None
    source.note(f"Time is in {unit} since {first}, in the calendar {calendar}.")
    return seconds / SECONDS[unit], f"{unit} since {first}"


def write_netcdf(path: Path, dataset: Any) -> None:
    """As NetCDF 4. A complex variable u becomes u_real and u_imag, which `read` joins again."""
    check_writer()
    dataset = dataset.copy()
    for name, array in list(dataset.data_vars.items()):
        if array.dtype.kind == "c":
            dataset = dataset.drop_vars(name)
            for part, values in {"real": array.values.real, "imag": array.values.imag}.items():
                dataset[f"{name}_{part}"] = array.copy(data=values)
    taken, names = {*dataset.variables, *dataset.sizes}, {}
    for name in sorted(taken):
        if (legal := _legal(name)) != name:
            while legal in taken:
                legal += "_"
            names[name] = legal
            taken.add(legal)
    dataset = dataset.rename(names)
    for part in (dataset, *dataset.variables.values()):
        part.attrs = {
            _legal(k): int(v) if isinstance(v, bool) else v for k, v in part.attrs.items()
        }
    try:
        # A failure leaves an earlier file whole.
        with tempfile.TemporaryDirectory(dir=path.resolve().parent) as folder:
            draft = Path(folder) / "draft.nc"
            unfilled = {name: {"_FillValue": None} for name in dataset.coords}
            dataset.to_netcdf(draft, engine="netcdf4", encoding=unfilled)
            draft.replace(path.resolve())
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from None


def _legal(name: str) -> str:
    return re.sub(r"^[^\w\x80-\U0010ffff]|[/\x00-\x1f\x7f]|\s$|^$", "_", name)
