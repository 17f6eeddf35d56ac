"""Cells that give a limit in place of a value: "<0.5", ">100", or "BLQ", which names none.

The value of such a cell is its limit, or NaN. Its side is -1 below the limit, and 1 above.
"""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from batchfit.errors import InputError

# "<5" excludes a count of 5, and "<=5" does not. Such a side is twice as large.
OPEN, CLOSED = 1, 2
_SIGNS = {"<": -OPEN, "<=": -CLOSED, "≤": -CLOSED, ">": OPEN, ">=": CLOSED, "≥": CLOSED}
_SIGN = r"(<=|>=|[<>≤≥])"
_LOW, _HIGH = r"l?lo[qd]|lql|[mi]?dl|[mr]l", r"ulo?q|uql"
_BELOW = re.compile(rf"(?:<=?|≤|below ) ?(?:{_LOW})|blo?q|blloq|bql|bl?od|bld|bdl", re.I)
_ABOVE = re.compile(rf"(?:>=?|≥|above ) ?(?:{_HIGH}|loq)|alo?q|aql|tntc", re.I)
_LIMIT = re.compile(
    rf"(?:blo?q|bql)? ?\(?{_SIGN} ?(?:(?:{_LOW}|{_HIGH}) ?[(=] ?)?([^()]+)\)?", re.I
)


def limit_of(cell: object) -> tuple[int, str] | None:
    """The side of a censored cell and the text of its limit, which may be empty or no number."""
    if not isinstance(cell, str) or not 1 < len(cell) < 40 or cell[0].isdigit():
        return None
    text = " ".join(unicodedata.normalize("NFKC", cell).split())
    for side, words in ((-OPEN, _BELOW), (OPEN, _ABOVE)):
        if words.fullmatch(text):
            return side, ""
    found = _LIMIT.fullmatch(text)
    return (_SIGNS[found[1]], found[2]) if found and re.search(r"\d", found[2]) else None


def split(columns: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """The columns with numbers in place of their censored cells, and the sides of those."""
    plain, found = {}, {}
    for key, cells in columns.items():
        if getattr(getattr(cells, "dtype", None), "kind", "O") not in "OUT":
            continue
        if not isinstance(cells, list | tuple) and np.ndim(cells) != 1:
            continue
        limits = [_with_number(limit_of(cell)) for cell in cells]
        if any(limits):
            plain[key] = [own[1] if own else cell for cell, own in zip(cells, limits, strict=True)]
            found[str(key)] = np.array([own[0] if own else 0 for own in limits])
    if not found:
        return columns, {}
    return {key: plain.get(key, cells) for key, cells in columns.items()}, found


def _with_number(limit: tuple[int, str] | None) -> tuple[int, float] | None:
    try:
        return limit and (limit[0], float(limit[1] or "nan"))
    except ValueError:
        return None


def sides(given: object, rows: int, column: str) -> np.ndarray:
    """True stands for a value below its limit."""
    array = np.asarray(given)
    array = -array.astype(np.int8) if array.dtype == bool else array
    if array.shape != (rows,) or not np.isin(array, range(-CLOSED, CLOSED + 1)).all():
        raise InputError(
            f'censored must give "{column}" one of -1 (below its value), 0 and 1 (above) for each '
            f"of the {rows} rows, but gives {str(given)[:60]}."
        )
    return array.astype(np.int8)


def carried(censored: Mapping[str, np.ndarray], old: Any, new: Any) -> dict[str, np.ndarray]:
    """The sides of the columns that a copy keeps."""
    kept = {key: side for key, side in censored.items() if hasattr(new, "keys") and key in new}
    for key in kept if new is not old else ():
        if len(new[key]) != len(old[key]):
            raise InputError(f'"{key}" has censored cells. With other rows, give censored= too.')
    return kept
