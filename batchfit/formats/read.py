"""Read measurements from a file as people save it, or say what is unclear and how to settle it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from batchfit.data.data import Data
from batchfit.data.long import widened
from batchfit.data.names import both
from batchfit.errors import InputError, check_choice, check_count, check_positive
from batchfit.formats.across import upright
from batchfit.formats.dates import SECONDS
from batchfit.formats.frames import frame_table, is_frame
from batchfit.formats.layout import find_table
from batchfit.formats.source import NETCDF, Source
from batchfit.formats.table import experiments
from batchfit.formats.text import read_text

if TYPE_CHECKING:
    import pandas as pd

FRAME = "the DataFrame"
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


def read(
    source: Any = None,
    *,
    long: Sequence[str] | None = None,
    time: str | None = None,
    dt: float | None = None,
    by: str | Sequence[str] | None = None,
    sd: float | str | Mapping[str, float | str] | None = None,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    variable: str | Sequence[str] | Mapping[str, str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    decimal: str | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    origin: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    transposed: bool | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Any:
    """Read delimited or aligned text, xlsx, NPY, NPZ, MAT, NetCDF or a DataFrame.

    Returns one `Data`, or a list of them if `by` is given or the file holds several runs. Dosing
    records in NONMEM's columns give one for each ID, with its doses.

    Args:
        source: The path of a file, or a DataFrame. `path` is another name for it.
        long: For a table with one measurement in each row: the column that names what it measures,
            and the one that holds the values.
        time: The time column or variable. By default it is found by its name.
        dt: The interval between rows, for a file without times. The first row is at time 0.
        by: The column, or columns, whose values tell experiments apart.
        sd: The measurements' standard deviation: a number or a column's name, or a dict that
            gives one of these for each measured column.
        columns: The columns or variables to read, or a dict from new names to the file's names.
        variable: The same, by the name that NetCDF uses. Several fields are stacked, for a model
            that has several.
        missing: Further marks of a missing value, such as -999 or "<LOD".
        decimal: "." or ",", where the file does not reveal it.
        time_format: The form of dates or clock times for `strptime`, such as "%d/%m/%Y".
        time_unit: What dates or clock times are counted in: ms, s, min, h, d, week or year.
        origin: The date or clock time that is time 0. By default, the earliest.
        sheet: The name of a workbook's sheet.
        header: The number of the row that holds the names, from 1.
        separator: The character between cells, "tab" or "space".
        encoding: The encoding of a text file, such as "cp1251".
        transposed: Whether time runs across the top. By default it does if a row of times says so,
            by its name or its units, and the rows below it begin with names.
    """
    given: Any = path if source is None else source
    frame = given if is_frame(given) else None
    if frame is None and not isinstance(given, str | os.PathLike):
        raise InputError(
            f"read needs the path of a file or a DataFrame, but got a {type(given).__name__}. "
            "For numbers in memory, use Data(t, values)."
        )
    if variable is not None and columns is not None:
        raise InputError(f"Give either {both('variable')} or {both('columns')}, not both.")
    columns = columns if variable is None else variable
    source = Source(
        # Path.expanduser raises on "~$book.xlsx".
        Path(FRAME if frame is not None else os.path.expanduser(given)),  # noqa: PTH111
        long=_words(long),
        time=None if time is None else str(time),
        dt=dt,
        by=_words(by),
        columns=columns if isinstance(columns, Mapping) else _words(columns) or None,
        stack=variable is not None,
        missing=_words(missing),
        decimal=decimal,
        time_format=time_format,
        time_unit=time_unit,
        origin=None if origin is None else str(origin),
        sheet=None if sheet is None else str(sheet),
        header=header,
        separator=_SEPARATORS.get(separator or "", separator),
        encoding=encoding,
        transposed=transposed,
    )
    _check(source)
    try:
        found, several = _experiments(source, sd, frame)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {source.path}: {error.strerror}.") from None
    if source.long:
        found = [widened(data, *source.long) for data in found]
    for data in found:
        data.notes = tuple(f"{source.label}: {note}" for note in source.notes)
    return found if several or source.by or len(found) > 1 else found[0]


def from_frames(data: object) -> Any:
    """With a Data for each DataFrame, or a list of them for one that holds several subjects."""
    if isinstance(data, list | tuple) and any(map(is_frame, data)):
        each = map(from_frames, data)
        return [one for own in each for one in (own if isinstance(own, list) else [own])]
    if not is_frame(data):
        return data
    found = read(data)
    for one in found if isinstance(found, list) else [found]:
        one.name = one.name.removeprefix(FRAME).removeprefix(", ") or None
    return found


def _experiments(source: Source, sd: object, frame: "pd.DataFrame") -> tuple[list[Data], bool]:
    if frame is not None and source.transposed:
        raise InputError("transposed is for files. For a DataFrame, pass frame.T.")
    if frame is not None:
        return experiments(frame_table(frame, source), source, sd, source.label), False
    kind = source.kind()
    if source.transposed and kind not in ("text", "xlsx"):
        raise source.error(
            "transposed=True (--transposed) is for text files and workbooks. Leave it out."
        )
    if kind == "text":
        grid = read_text(source)
    elif kind == "xlsx":
        from batchfit.formats.workbook import read_workbook

        grid = read_workbook(source)
    elif kind in NETCDF.values():
        from batchfit.formats.netcdf import read_netcdf

        return read_netcdf(kind, source, sd), False
    else:
        from batchfit.formats.arrays import read_arrays

        return read_arrays(kind, source, sd)
    name = source.label + (f", {source.sheet}" if source.sheet and kind == "xlsx" else "")
    return experiments(find_table(upright(grid, source), source), source, sd, name), False


def _words(given: object) -> list[str]:
    if given is None:
        return []
    words = given if hasattr(given, "__iter__") and not isinstance(given, str) else [given]
    return [str(word) for word in words]


def _check(source: Source) -> None:
    if len(source.long) not in (0, 2):
        raise InputError(
            'long must name two columns, of the names and of the values, as in long=("species", '
            f'"value") (--long species,value), but names {len(source.long)}.'
        )
    if source.dt is not None:
        check_positive("dt", source.dt)
        if source.time is not None:
            raise InputError(f"Give either {both('time')} or {both('dt')}, not both.")
    if source.transposed not in (None, True, False):
        raise InputError(f"transposed must be True or False, but is {source.transposed!r}.")
    if source.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", but is {source.decimal!r}.')
    if source.time_unit is not None:
        check_choice("time_unit", source.time_unit, SECONDS)
    if source.header is not None:
        check_count("header", source.header)
    separator = source.separator
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f'separator must be a character, "tab" or "space", but is {separator!r}.')
