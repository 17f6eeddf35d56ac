"""From cells to numbers, with a decimal point or a decimal comma.

Most numbers can be read in one way only, and so reveal the convention. "1,234" and "1.234" do not:
they follow the rest of their column, else the rest of the file, else the user is asked.
"""

import itertools
import re
import unicodedata
from collections.abc import Sequence, Set

import numpy as np

from batchfit.data.censoring import limit_of
from batchfit.data.names import both
from batchfit.errors import InputError
from batchfit.formats.source import Source, shown

Cell = str | float  # a workbook's numbers are never text

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"]
    + ["missing", "-", "--", "---", "–", "—", ".", "?"]
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{4}[-/]\d\d|"
    rf"(?:\d\d?[- ])?{_MONTH}[- ](?:\d\d?,? )?\d{{2,4}}"
)
_ZONE = r"(?:Z|UTC|[-+]\d\d:?(?:\d\d)?)"
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?"
_MOMENT = re.compile(
    rf"(?:{_DATE})(?:(?:T|,? +){_CLOCK} ?{_ZONE}?)?|(?:\d+ days?,? )?{_CLOCK}",
    re.IGNORECASE,
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{group} '’])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[ed][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "infinity": np.inf, "∞": np.inf}
_MINUS = str.maketrans("−–‐‑", "----", "\u200b\u200e\u200f\ufeff")


def is_missing(cell: Cell) -> bool:
    """Or censored, which says as little of whether its row holds names or numbers."""
    return isinstance(cell, str) and (cell.lower() in MISSING or limit_of(cell) is not None)


def is_moment(cell: Cell) -> bool:
    """Whether it is shaped like a date, a clock time or both."""
    return isinstance(cell, str) and len(cell) < 50 and bool(_MOMENT.fullmatch(cell))


def is_value(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None or is_moment(cell)


def number(cell: Cell, mark: str) -> float | None:
    """The cell's value with this decimal mark, or None if it has none."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        if any(c.isdigit() and not c.isdecimal() for c in cell):  # 10² is not 102
            return None
        cell = unicodedata.normalize("NFKC", cell).translate(_MINUS)
    cell = cell.partition(" #")[0].strip().lower()
    found = _NUMBER[mark].fullmatch(cell)
    if not found:
        word = _WORDS.get(cell.lstrip("+-"))
        return -np.inf if word == np.inf and cell.startswith("-") else word
    return float(cell.replace(found[1] or " ", "").replace(",", ".").replace("d", "e"))


def _without_signs(cells: Sequence[Cell], gaps: Set[str]) -> tuple[np.ndarray, Sequence[Cell]]:
    """The side of each censored cell, and the cells with its limit in its place."""
    found = {c: own for c in set(cells) if (own := limit_of(c)) and str(c).lower() not in gaps}
    if not found:
        return np.zeros(len(cells), int), cells
    sides, plain = zip(*(found.get(cell, (0, cell)) for cell in cells), strict=True)
    return np.array(sides), plain


class Numbers:
    """One column's cells, read with both decimal marks. `values` makes the choice."""

    def __init__(
        self, name: str, cells: Sequence[Cell], rows: Sequence[int], source: Source
    ) -> None:
        self.name, self.cells, self.rows, self.source = name, cells, rows, source
        self.markers = {marker.lower() for marker in source.missing}
        gaps = MISSING | self.markers
        self.sides, cells = _without_signs(cells, gaps)
        text = [cell for cell in cells if isinstance(cell, str)]
        joined = "".join(text)
        self.gap = np.array([isinstance(c, str) and c.lower() in gaps for c in cells], dtype=bool)
        given = list(itertools.compress(cells, (~self.gap).tolist()))
        plain = None if "_" in joined else self._plain(given)  # Python reads "1_2" as 12
        self.readings = {".": self._read(given, ".") if plain is None else plain}
        marked = "." in joined or "," in joined
        # A short cut for the common column: plain numbers, with a point that must be decimal.
        points = plain is not None and any(
            number(cell, ".") is not None and number(cell, ",") is None for cell in text[:100]
        )
        needed = marked and (source.decimal == "," or not points)
        self.readings[","] = self._read(given, ",") if needed else self.readings["."]
        point, comma = (~np.isnan(self.readings[mark]) for mark in ".,")
        self.wrong = ~(self.gap | point | comma)
        numbers = point | comma | (self.sides != 0) & ~self.wrong
        self.is_text = self.wrong.any() and self.wrong.sum() > numbers.sum()
        self.votes = {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}
        if marked and not needed:
            self.votes["."] = int(point.sum())
        self.either = point & comma & (self.readings["."] != self.readings[","])

    def _plain(self, given: list[Cell]) -> np.ndarray | None:
        values = np.full(len(self.cells), np.nan)
        try:
            values[~self.gap] = np.array(given, dtype=float)
        except ValueError:
            return None
        return values

    def _read(self, given: list[Cell], mark: str) -> np.ndarray:
        known = {cell: number(cell, mark) for cell in set(given)}
        values = np.full(len(self.cells), np.nan)
        values[~self.gap] = np.array([known[cell] for cell in given], dtype=float)
        return values

    def values(
        self, others: set[str], separator: str | None, censored: bool = False, endless: bool = False
    ) -> np.ndarray:
        """`others` holds the decimal marks that the file's columns reveal.

        Only with `censored` may a cell be a limit, and only with `endless` infinite.
        """
        if self.wrong.any():
            raise self.complaint()
        if self.sides.any() and not censored:
            raise self.complaint(self.sides != 0)
        mark = self.source.decimal or self._mark(others, separator)
        values = self.readings[mark].copy()
        if (stray := np.isnan(values) & ~self.gap).any():
            word = "point" if mark == "." else "comma"
            fix = f"leave out {both('decimal')}" if self.source.decimal else "make the column agree"
            raise self._error(
                stray, f"is not a number with a decimal {word}. Correct it, or {fix}."
            )
        codes = [number(marker, mark) or number(marker, ".") for marker in self.markers]
        values[np.isin(values, [code for code in codes if code is not None])] = np.nan
        if (infinite := np.isinf(values) & ~(endless & (values > 0))).any():
            raise self.complaint(infinite, "a finite number")
        return values

    def complaint(self, where: np.ndarray | None = None, wanted: str = "a number") -> InputError:
        where = self.wrong if where is None else where
        cell = shown(self.cells[int(np.argmax(where))])[1:-1]
        return self._error(
            where,
            f"is not {wanted}.\nCorrect it, mark it as missing with {both('missing', cell)}, "
            f"or choose the columns to read with {both('columns')}.",
        )

    def _mark(self, others: set[str], separator: str | None) -> str:
        own = max(".,", key=self.votes.__getitem__)
        if not self.either.any():
            return own
        unsure = "".join(str(self.cells[k]) for k in np.flatnonzero(self.either).tolist())
        if self.votes[own]:
            group = "," if own == "." else "."
            sure = ~self.either & ~np.isnan(self.readings[own])
            # Among 1.5 and 2.5, "1,234" may be a slip, unless the column also has 1,234.5.
            if group not in unsure or any(
                group in str(self.cells[k]) for k in np.flatnonzero(sure).tolist()
            ):
                return own
        elif others == {"."} or others == {","} and (separator != "," or "." not in unsure):
            return next(iter(others))
        elif not others and "," not in unsure and separator != ";":
            # 950 beside 1.020 looks like counts with thousands points.
            counts = (np.abs(self.readings["."][~self.either]) >= 100).any()
            if separator == "," or not counts:
                return "."
        first = int(np.argmax(self.either))
        point, comma = (f"{self.readings[mark][first]:g}" for mark in ".,")
        raise self._error(
            self.either,
            f"could be {point} or {comma}.\nFor {point} give {both('decimal', '.')}; "
            f"for {comma} give {both('decimal', ',')}.",
        )

    def _error(self, where: np.ndarray, text: str) -> InputError:
        k = int(np.argmax(where))
        return self.source.error(f"{shown(self.cells[k])} {text}", self.rows[k], self.name)
