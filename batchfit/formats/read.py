"""Read measurements from a file as people save it, or say what is unclear and how to settle it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from batchfit.data.data import Data
from batchfit.data.names import both
from batchfit.errors import InputError, check_choice, check_count, check_positive
from batchfit.formats.dates import SECONDS
from batchfit.formats.layout import find_table
from batchfit.formats.source import NETCDF, Source
from batchfit.formats.table import experiments
from batchfit.formats.text import read_text

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


def read(
    path: str | os.PathLike[str],
    *,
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
) -> Any:
    """Read delimited or aligned text, xlsx, NPY, NPZ, MAT or NetCDF.

    Returns one `Data`, or a list of them if `by` is given or the file holds several runs.

    Args:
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
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"read needs the path of a file, but got a {type(path).__name__}. "
            "For numbers in memory, use Data(t, values)."
        )
    if variable is not None and columns is not None:
        raise InputError(f"Give either {both('variable')} or {both('columns')}, not both.")
    columns = columns if variable is None else variable
    source = Source(
        Path(os.path.expanduser(path)),  # noqa: PTH111 (Path.expanduser raises on "~$book.xlsx")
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
    )
    _check(source)
    try:
        found, several = _experiments(source, sd)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {source.path}: {error.strerror}.") from None
    for data in found:
        data.notes = tuple(f"{source.label}: {note}" for note in source.notes)
    return found if several or source.by else found[0]


def _experiments(source: Source, sd: object) -> tuple[list[Data], bool]:
    kind = source.kind()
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
    return experiments(find_table(grid, source), source, sd, name), False


def _words(given: object) -> list[str]:
    if given is None:
        return []
    words = given if hasattr(given, "__iter__") and not isinstance(given, str) else [given]
    return [str(word) for word in words]


def _check(source: Source) -> None:
    if source.dt is not None:
        check_positive("dt", source.dt)
        if source.time is not None:
            raise InputError(f"Give either {both('time')} or {both('dt')}, not both.")
    if source.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", but is {source.decimal!r}.')
    if source.time_unit is not None:
        check_choice("time_unit", source.time_unit, SECONDS)
    if source.header is not None:
        check_count("header", source.header)
    separator = source.separator
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f'separator must be a character, "tab" or "space", but is {separator!r}.')
