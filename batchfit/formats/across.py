"""A table whose time runs across the top, as a plate reader writes it, turned on its side."""

import itertools
import re

from batchfit.data.names import both, match, time_rank
from batchfit.formats.cells import Cell, is_missing, is_value
from batchfit.formats.layout import Row, Sheet
from batchfit.formats.source import Source

_WITH_UNIT = re.compile(r"(.*\d)\s*(ms|s|secs?|mins?|h|hrs?|d|(?:second|minute|hour|day|week)s?)")
_SEARCHED, _FEWEST = 200, 3  # rows, for that of the times; times that show it unasked


def upright(grid: Sheet, source: Source) -> Sheet:
    """With a row for each time, if the user asks for that or the table clearly needs it."""
    told = source.dt is not None or source.long or source.by
    if source.transposed is False or (source.transposed is None and told):
        return grid
    rows = [row for row in grid.rows if row[0] >= (source.header or 0)]
    start = _time_row(rows[:_SEARCHED], source)
    if start is None and source.transposed:
        raise source.error(
            "transposed=True (--transposed) needs a row of times, and below it rows that each "
            f"begin with a name. Give the number of that row with {both('header')}."
        )
    if start is None:
        return grid
    series = [cells for _, cells in rows[start:] if any(cell != "" for cell in cells)]
    if source.dt is None:
        series[0] = _times(*rows[start], source)
    source.note("Time runs across the top, so each row was read as a column.")
    source.header = 1
    columns = itertools.zip_longest(*series, fillvalue="")
    return Sheet([(k, [*cells]) for k, cells in enumerate(columns, 1)], grid.separator and "\t")


def _time_row(rows: list[Row], source: Source) -> int | None:
    """The first that holds times, has a name below it, and says so; or if asked, the first such."""
    plain = None
    for k, (_, cells) in enumerate(rows):
        values = [_without_unit(cell) for cell in cells[1:] if not is_missing(cell)]
        if len(values) < (1 if source.transposed else _FEWEST) or not all(map(is_value, values)):
            continue
        if not source.transposed and not _are_series([own for _, own in rows[k:]]):
            return None
        name, plain = str(cells[0]), k if plain is None else plain
        named = match(source.time, [name], source.label) if source.time else time_rank(name) == 3
        if source.dt is None and (named or all(map(_unit, filter(None, cells[1:])))):
            return k
    if plain == 0 and not (source.transposed or source.time):
        source.note("If the first row holds times, give transposed=True (--transposed).")
    return plain if source.transposed else None


def _are_series(rows: list[list[Cell]]) -> bool:
    """Whether the rows begin with names, and the second goes on with numbers, as units do not."""
    first, *below = (cells for cells in rows if any(cell != "" for cell in cells))
    named = not any(is_value(cells[0]) for cells in [first, *below])
    return bool(named and below and below[0][0] and any(map(is_value, below[0][1:])))


def _unit(cell: Cell) -> str | None:
    found = _WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None
    return found[2] if found else None


def _without_unit(cell: Cell) -> Cell:
    return str(cell).removesuffix(unit).strip() if (unit := _unit(cell)) else cell


def _times(number: int, cells: list[Cell], source: Source) -> list[Cell]:
    units = sorted({unit.rstrip("s") or "s" for unit in filter(None, map(_unit, cells[1:]))})
    if len(units) > 1:
        raise source.error(f"the times are in {' and '.join(units)}. Use one unit.", number)
    name = cells[0] if source.time or time_rank(str(cells[0])) == 3 else "time"
    return [name, *map(_without_unit, cells[1:])]
