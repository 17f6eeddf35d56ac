"""Finding the table in rows of cells: titles above, the header, a row of units, notes below.

No row that holds measurements is dropped: one that does not fit the table is an error.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from batchfit.data.names import both, tidy, time_rank
from batchfit.formats.cells import Cell, is_missing, is_value
from batchfit.formats.source import Source, shown
from batchfit.formats.write import unguarded

Row = tuple[int, list[Any]]  # the row's number in the file, from 1, and its cells

_UNIT = re.compile(
    r"[(\[].*[)\]]|[kcmµμun]?(?:s|m|g|l|L|M|mol|V|A|Pa|Hz)(?:\W\S*)?|°.*|%|-|1/\w+|\w+/\w+|K|h|d"
    r"|sec|min|hr|(?:second|minute|hour|day|week|year|count|unit)s?|rad|deg|ppm|a\.u\.|"
)
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|avg|median|sd|stdev)\W*", re.I)
_MEASURED = re.compile(r"[<>~≈≤≥(]?\s*[-+]?[.,]?\d(?!/\D)|#")
_SAMPLE = 1000


@dataclass
class Sheet:
    rows: list[Row]
    separator: str | None = None  # None for a workbook
    comments: list[Row] = field(default_factory=list)
    quoted: set[int] = field(default_factory=set)  # early rows that open with a quote


@dataclass
class Table:
    """Columns of cells or arrays of numbers. One without a name is called "column 1", ..."""

    columns: dict[str, Any]
    rows: Sequence[int]
    unnamed: set[str] = field(default_factory=set)
    repeated: set[str] = field(default_factory=set)  # names that head more than one column
    separator: str | None = None


def find_table(grid: Sheet, source: Source) -> Table:
    rows = [row for row in grid.rows if row[1].count("") < len(row[1])]
    if source.header:
        rows = [row for row in rows if row[0] >= source.header]
    if not rows and source.header:
        raise source.error(f"it ends before row {source.header}, which {both('header')} names.")
    if not rows:
        raise source.error("the file is empty, or holds only comments. It needs rows of numbers.")
    numeric = _numeric_columns(rows)
    if not numeric:
        raise source.error(
            f"expected rows of numbers, but found none after {shown(rows[0][1][0])}. "
            f"If there are some, name the character between them with {both('separator')}."
        )
    header, body = _header(rows, grid, numeric, source)
    body = _without_footer(body, numeric, source)
    if not body:
        raise source.error("there are no rows of numbers below the header.")
    names = [tidy(unguarded(_name(cell))) for cell in header]
    if names and _has_row_names(names, body, grid):
        names.insert(0, "")
    if names[:1] == ["C"]:  # NONMEM's column of comments, which may stand alone in their rows
        body = [
            (k, cells) for k, cells in body if len(cells) > 1 or not str(cells[0]).startswith("C ")
        ] or body
    width = len(names) or Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    if grid.separator is None:
        width = max(width, *(len(cells) for _, cells in body))
    _square(body, width, numeric, grid, source)
    for k, cells in grid.comments:
        if k > body[0][0] and len(cells) == width and any(map(is_value, cells)):
            source.note(f"Row {k} is marked as a comment, and was left out.")
    if source.dt is not None:
        _check_no_gap(grid, body, len(numeric), source)

    table = Table({}, [k for k, _ in body], separator=grid.separator)
    names += [""] * (width - len(names))
    for j, column in enumerate(zip(*(cells for _, cells in body), strict=True)):
        name = "" if re.fullmatch(r"Unnamed: \d+", names[j]) else names[j]
        if not name and all(cell == "" for cell in column):
            continue
        if not name:
            name = f"column {j + 1}"
            table.unnamed.add(name)
        if name in table.columns:
            table.repeated.add(name)
        table.columns.setdefault(name, column)
    return table


def _name(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _numeric_columns(rows: list[Row]) -> list[int]:
    """The places of the columns that hold mostly numbers or dates."""
    sample = rows[:: max(1, len(rows) // 100)]
    flags = [[is_value(cell) for cell in cells] for _, cells in sample]
    votes: Counter[int] = Counter()
    first = next((k for k, row in enumerate(flags) if any(row)), len(flags))
    for (_, cells), row in list(zip(sample, flags, strict=True))[(first + len(flags)) // 2 :]:
        if any(row):
            for j, cell in enumerate(cells):
                votes[j] += 2 if row[j] else 0 if is_missing(cell) else -1
    found = sorted(j for j, vote in votes.items() if vote > 0)
    return found or sorted({j for row in flags for j, flag in enumerate(row) if flag})


def _header(
    rows: list[Row], grid: Sheet, numeric: list[int], source: Source
) -> tuple[list[Cell], list[Row]]:
    """The names, which may be none, and the rows of measurements."""

    def picked(cells: list[Cell]) -> list[Cell]:
        return [cells[j] for j in numeric if j < len(cells) and not is_missing(cells[j])]

    def is_data(k: int) -> bool:
        """One number alone may be a title, unless it stands right below the name of the time."""
        before = rows[k - 1][1] if k else []
        headed = is_names(before) and any(time_rank(_name(cell)) == 3 for cell in before)
        values = picked(rows[k][1])
        return len(values) >= min(1 if headed else 2, len(numeric)) and all(map(is_value, values))

    def is_names(cells: list[Cell]) -> bool:
        words = [cell for cell in picked(cells) if not is_value(cell)]
        return bool(words) and len(words) == len(picked(cells)) or _heads_numbers(cells, numeric)

    def merit(k: int) -> tuple[int, ...]:
        cells = [_name(cell) for cell in above[k][1]]
        filled = len(set(cells) - {""})
        units = all(_UNIT.fullmatch(cell) for cell in cells)
        slip = all(_MEASURED.match(_name(cell)) for cell in picked(above[k][1]))
        timed = max(map(time_rank, cells))
        return (
            filled > len(numeric) / 2,
            bool(timed) or not slip,
            not units,
            timed,
            filled,
            -k if timed else k,
        )

    if source.header:
        named = [cells for k, cells in rows[:1] + grid.comments if k == source.header]
        if not named:
            raise source.error(f"it is empty, but {both('header')} names it.", source.header)
        header, body = named[0], [row for row in rows if row[0] > source.header]
    else:
        first = next(filter(is_data, range(min(len(rows), _SAMPLE))), None)
        above = rows[: _SAMPLE if first is None else first]
        candidates = [k for k, (_, cells) in enumerate(above) if is_names(cells)]
        # Settings such as "rate, 10" end the search upwards.
        run = [k for n, k in enumerate(candidates[::-1]) if k == candidates[-1] - n]
        best = max(run, key=merit, default=None)
        start = rows[0 if best is None else run[0] + 1 :]
        if best is None or len(above[best][1]) < len(numeric) - 1 or not merit(best)[0]:
            if commented := _commented_header(grid, start, numeric):
                return commented, start
            if best is None or len(numeric) > 1 and sum(c != "" for c in above[best][1]) == 1:
                return [], start  # a title at most
        header, body = above[best][1], rows[best + 1 :]
    while len(body) > 1 and (is_names(body[0][1]) or set(body[0][1]) - {""} == {"-"}):
        if any(_MEASURED.match(_name(cell)) for cell in picked(body[0][1])):
            break
        source.note(f"Row {body[0][0]} holds no numbers and was taken for units.")
        body = body[1:]
    return header, body


def _heads_numbers(cells: list[Cell], numeric: list[int]) -> bool:
    """A header such as "t, 0.0, 0.5, 1.0", whose names are places, doses or wavelengths."""
    named = bool(cells) and isinstance(cells[0], str) and time_rank(cells[0]) == 3
    return named and numeric[0] == 0 and sum(c != "" for c in cells) >= len(numeric) > 1


def _commented_header(grid: Sheet, body: list[Row], numeric: list[int]) -> list[Cell]:
    """The last comment above the numbers that has a name for each column, as NumPy writes it."""
    fitting = [
        cells
        for k, cells in grid.comments
        if body and k < body[0][0] and len(cells) == len(body[0][1])
        if not any(map(is_value, cells)) or _heads_numbers(cells, numeric)
    ]
    names = [cells for cells in fitting if not all(_UNIT.fullmatch(cell) for cell in cells)]
    return (names or fitting or [[]])[-1]


def _without_footer(body: list[Row], numeric: list[int], source: Source) -> list[Row]:
    while len(body) > 1 and len(numeric) > 1:
        k, cells = body[-1]
        j, first = next((j, cell) for j, cell in enumerate(cells) if cell != "")
        if not isinstance(first, str) or is_missing(first) or _MEASURED.match(first):
            break
        summary = _SUMMARY.fullmatch(first) and (j in numeric or "" in cells[j:])
        if summary and j not in numeric:
            summary = all(first not in row for _, row in body[:-1])
        if not summary and any(map(is_value, cells[: numeric[-1] + 1])):
            break
        source.note(f"Row {k}, which starts with {shown(first)}, was left out.")
        body.pop()
    return body


def _has_row_names(names: list[str], body: list[Row], grid: Sheet) -> bool:
    """R's write.table gives the column of row names no cell in the header."""
    if not grid.separator or any(len(c) != len(names) + 1 for _, c in body):
        return False
    if all(cells[-1] == "" for _, cells in body):
        return False
    first = [cells[0] for _, cells in body]
    counted = grid.separator != "," and first in (
        [str(k + start) for k in range(len(first))] for start in (0, 1)
    )
    return counted or body[0][0] in grid.quoted or not any(map(is_value, first[:_SAMPLE]))


def _square(body: list[Row], width: int, numeric: list[int], grid: Sheet, source: Source) -> None:
    """Give each row `width` cells, where that can move no number to another column."""
    needed = min(width, numeric[-1] + 1) if grid.separator else 0
    if grid.separator == " ":
        needed = width
    for k, cells in body:
        if len(cells) == width:
            continue
        if len(cells) < needed or any(cell != "" for cell in cells[width:]):
            fix = "Write NA for each missing value."
            if len(cells) > width:
                fix = "Name each column, and put quotes around cells that hold the separator."
            raise source.error(
                f"expected {width} cells, but found {len(cells)}. {fix}\nIf the header or the "
                f"separator was mistaken, give {both('header')} or {both('separator')}.",
                k,
            )
        cells[:] = (cells + [""] * width)[:width]


def _check_no_gap(grid: Sheet, body: list[Row], columns: int, source: Source) -> None:
    """Where time is counted in rows, an empty row may or may not be a sample."""
    for k, cells in grid.rows if not source.by else ():
        empty = body[0][0] < k < body[-1][0] and all(cell == "" for cell in cells)
        if empty and (columns == 1 or len(cells) > 1 or grid.separator is None):
            raise source.error(
                f"it is empty, and with {both('dt')} that could be a missing sample or none. "
                "Write NA in its cells, or delete the row.",
                k,
            )
