"""The one CSV writer: numbers at full precision, and text that stays text in a spreadsheet.

A spreadsheet runs a cell that starts with =, +, - or @ as a formula. Such text is written after
an apostrophe, which `read` takes off again.
"""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from batchfit.errors import InputError

_FORMULA = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\r\n])")


def guarded(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _cell(value: object) -> str:
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is None or isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, int | float):
        return repr(value)
    text = guarded(str(value))
    # Quoted also at ; and tab, where a spreadsheet in another locale would start a new cell.
    if re.search(r'[",;|#%\t\r\n]|^\s|\s$', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def csv_text(columns: Mapping[str, Iterable[object]]) -> str:
    """Columns of equal length. None and NaN become empty cells."""
    cells = [
        [_cell(str(name)), *map(_cell, column.tolist() if hasattr(column, "tolist") else column)]
        for name, column in columns.items()
    ]
    lines = [",".join(row) or '""' for row in zip(*cells, strict=True)]
    return "".join(line + "\n" for line in lines)


def write_csv(path: str | Path, columns: Mapping[str, Iterable[object]]) -> None:
    """As UTF-8."""
    text = csv_text(columns)
    try:
        # Excel takes UTF-8 for a code page unless a byte-order mark says otherwise.
        Path(path).write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
