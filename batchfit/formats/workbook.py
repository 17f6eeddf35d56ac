"""The cells of one sheet of an xlsx workbook. Formulas give their saved values and are not run."""

import datetime
import io
import warnings
from typing import Any

from batchfit.data.names import both, match
from batchfit.errors import InputError, listed
from batchfit.formats.cells import Cell, is_value
from batchfit.formats.layout import Row, Sheet
from batchfit.formats.source import MOST_CELLS, Source


def read_workbook(source: Source) -> Sheet:
    content = source.path.read_bytes()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            return _grid(content, source)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a broken file
        raise source.damaged(error) from None


def _grid(content: bytes, source: Source) -> Sheet:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheet = book[_title(book, source)]
    formulas = load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    formulas.reset_dimensions()
    rows: list[Row] = []
    comments: list[Row] = []
    count = 0
    for k, (saved, typed) in enumerate(zip(sheet.rows, formulas.rows, strict=True), start=1):
        count += len(saved)
        source.check_size(count, MOST_CELLS, "cells")
        for value, formula in zip(saved, typed, strict=True):
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                raise source.error(
                    f"the formula in {formula.coordinate} has no saved value. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
        cells = [_cell(cell.value) for cell in saved]
        first = str(cells[0]) if cells else ""
        if first.startswith("# "):
            comments.append((k, [first[2:], *cells[1:]]))
        else:
            rows.append((k, cells))
    return Sheet(rows, comments=[(k, [str(c) for c in cells]) for k, cells in comments])


def _title(book: Any, source: Source) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    if source.sheet is not None:
        found = match(source.sheet, titles, source.label)
        if found is None:
            raise source.error(f'there is no sheet "{source.sheet}". It has: {listed(titles)}.')
        return found
    filled = [s.title for s in book.worksheets if s.sheet_state == "visible" and _has_numbers(s)]
    if len(filled) > 1:
        raise source.error(
            f"several sheets hold numbers: {listed(filled)}.\n"
            f"Choose one, for example {both('sheet', filled[0])}."
        )
    return (filled or titles)[0]


def _has_numbers(sheet: Any) -> bool:
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=1000, values_only=True)
    return sum(any(is_value(_cell(value)) for value in row[:50]) for row in rows) > 1


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value).strip()
