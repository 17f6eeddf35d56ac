"""A table's columns: which is the time, which tell experiments apart, and which are text."""

import re
from collections.abc import Mapping

import numpy as np

from batchfit.data.names import LABELS, both, folded, require, time_rank
from batchfit.errors import InputError, listed
from batchfit.formats.cells import Numbers, is_moment
from batchfit.formats.dates import Moments, is_clock, numbers_as_dates
from batchfit.formats.layout import Table
from batchfit.formats.source import Source
from batchfit.formats.write import unguarded


class Columns:
    def __init__(self, table: Table, source: Source) -> None:
        self.table, self.source = table, source
        self.parsed = {
            name: Numbers(name, cells, table.rows, source)
            for name, cells in table.columns.items()
            if not isinstance(cells, np.ndarray)
        }
        self._measured: dict[str, str] = {}  # by its new name, each column of measurements
        self.ranks: dict[str, np.ndarray] = {}  # by row, the number or the rank in a `by` column
        self.marks = {
            max(".,", key=column.votes.__getitem__)
            for column in self.parsed.values()
            if any(column.votes.values()) and not column.wrong.any()
        }

    def require(self, name: str, option: str) -> str:
        return self.single(require(name, self.table.columns, self.source.label, option))

    def single(self, name: str) -> str:
        if name in self.table.repeated:
            raise self.source.error(
                f'several columns are named "{name}". Rename them; replicates go in rows of their '
                "own, with the time repeated."
            )
        return name

    def numbers(self, name: str, measured: str = "", time: bool = False) -> np.ndarray:
        """A column that is `measured` under some name may be censored, and a time may be inf."""
        if name not in self.parsed:
            return self.table.columns[name]
        values = self.parsed[name].values(self.marks, self.table.separator, bool(measured), time)
        if measured:
            self._measured[measured] = name
        return values

    def sides(self, sd: object) -> dict[str, np.ndarray]:
        """Of the measurements that have censored cells."""
        found = {new: self.parsed[old].sides for new, old in self._measured.items()}
        for given in sd.values() if isinstance(sd, Mapping) else [sd]:
            if isinstance(given, str) and given in found:
                self.numbers(self._measured[given])
        return {name: side for name, side in found.items() if side.any()}

    def text(self, unusable: Mapping[str, str]) -> dict[str, np.ndarray]:
        return {
            name: np.array([unguarded(c) if isinstance(c, str) else f"{c:.15g}" for c in cells])
            for name, cells in self.table.columns.items()
            if name in unusable and self.is_text(name) and name not in self.table.repeated
        }

    def is_text(self, name: str) -> bool:
        return name in self.parsed and bool(self.parsed[name].is_text)

    def is_worded(self, name: str) -> bool:
        """Whether any cell of the column is neither a number nor missing."""
        return name in self.parsed and bool(self.parsed[name].wrong.any())

    def is_dated(self, name: str) -> bool:
        cells = self.table.columns[name][:20]
        return self.is_text(name) and 2 * sum(map(is_moment, cells)) >= len(cells)

    def groups(self, by: list[str]) -> dict[str, np.ndarray]:
        """The rows of each experiment: by rising number, or by first appearance of a text."""
        labels = [""] * len(self.table.rows)
        ranks = []
        for name in by:
            cells = self.table.columns[name]
            if self.is_worded(name):
                words = [unguarded(c) if isinstance(c, str) else f"{c:.15g}" for c in cells]
                blank = np.array([not word for word in words])
                seen = {word: k for k, word in enumerate(dict.fromkeys(words))}
                ranks.append(np.array([seen[word] for word in words]))
            else:
                ranks.append(self.numbers(name))
                words, blank = [f"{value:.15g}" for value in ranks[-1]], np.isnan(ranks[-1])
            if blank.any():
                raise self.source.error(
                    "it is empty, so the row belongs to no experiment. Fill it in.",
                    self.table.rows[int(np.argmax(blank))],
                    name,
                )
            labels = [f"{label}, {name}={word}" for label, word in zip(labels, words, strict=True)]
        self.ranks = dict(zip(by, ranks, strict=True))
        groups: dict[str, list[int]] = {}
        for k in np.lexsort(ranks[::-1]).tolist() if by else range(len(labels)):
            groups.setdefault(labels[k], []).append(k)
        return {label: np.array(rows) for label, rows in groups.items()}

    def time_column(self, by: list[str], groups: dict[str, np.ndarray]) -> tuple[str, bool]:
        """Its name, and whether that is only a guess."""
        if self.source.time is not None:
            return self.require(self.source.time, "time"), False
        names = [name for name in self.table.columns if name not in by]
        numbered = [n for n in names[:1] if n in self.table.unnamed and self._labels_rows(n)]
        if set(self.table.columns) != self.table.unnamed:
            names = names[len(numbered) :]
        usable = [n for n in names if not self.is_text(n) or self.is_dated(n) or time_rank(n) == 3]
        named = [name for name in usable if time_rank(name) >= 2]
        if not named and self.source.time_format:
            named = [name for name in names if time_rank(name)]
        named = named or [name for name in usable if self.is_dated(name)]
        named = [name for name in named if name not in map(self.date_beside, named)]
        if len(named) == 1:
            return self.single(named[0]), False
        if named:
            raise self.source.error(
                f"any of the columns {listed(named)} could be the time.\n"
                f"Choose one, for example {both('time', named[0])}."
            )
        hinted = [name for name in usable if time_rank(name)]
        for name in hinted if len(hinted) == 1 else [] if hinted else usable[:1]:
            safe = len(usable) > 1 and not re.fullmatch(LABELS, folded(name))
            if safe and (hinted and name == usable[0] or self._rises(name, groups)):
                self.source.note(f'The column "{name}" was taken for the time.')
                return self.single(name), True
        raise self.source.error(
            f"none of its columns ({listed(self.table.columns)}) is clearly the time.\nName it "
            f"with {both('time')}, or give the interval between rows with {both('dt')}. "
            "If time runs across the top, give transposed=True (--transposed)."
        )

    def _labels_rows(self, name: str) -> bool:
        """Whether a column is R's row names or pandas' index."""
        if self.is_text(name):
            return not self.is_dated(name)
        column = self.parsed.get(name)
        return column is not None and not (column.readings["."] % 1 > 0).any()

    def _rises(self, name: str, groups: dict[str, np.ndarray]) -> bool:
        values = self.numbers(name, time=True)
        return all((np.diff(values[rows]) > 0).all() for rows in groups.values())

    def date_beside(self, time: str) -> str | None:
        """The column of dates, or of day numbers, that belongs to a column of clock times."""
        if not is_clock(self.table.columns[time][0]):
            return None
        dates = [
            name
            for name, cells in self.table.columns.items()
            if self.is_dated(name) and not any(":" in str(cell) for cell in cells[:20])
        ]
        days = [name for name in self.table.columns if folded(name) == "day"]
        dates = dates or [name for name in days if not self.is_text(name)]
        dates = [name for name in dates if name not in self.source.by]
        return dates[0] if len(dates) == 1 and dates[0] != time else None

    def day_numbers(self, name: str) -> np.ndarray:
        """A column of numbers as a count of days that is never negative. 20200131 is a date."""
        days = self.numbers(name)
        if dates := numbers_as_dates("", days):
            days = np.array(dates, "M8[D]").astype(float)
        return days - np.nanmin(days, initial=0)

    def times(
        self, name: str, date: str | None, values: dict[str, np.ndarray], unit: str | None = None
    ) -> tuple[np.ndarray, np.ndarray | Moments]:
        """Which rows have a time, and the times. Only a row without measurements may lack one.

        `unit` is the default for clock times that are known to begin with the hours.
        """
        source, cells = self.source, self.table.columns[name]
        dated = self.is_dated(name) or source.time_format is not None
        numbers = np.empty(0) if dated else self.numbers(name, time=True)
        timed = ~self.parsed[name].gap if dated and name in self.parsed else ~np.isnan(numbers)
        if dated and name not in self.parsed:
            timed = ~np.isnan(cells)
        lost = ~timed & ~np.all([np.isnan(column) for column in values.values()], axis=0)
        if lost.any() or not timed.any():
            raise source.error(
                "the time is missing. Fill it in, or delete the row.",
                self.table.rows[int(np.argmax(lost))],
                name,
            )
        kept = np.flatnonzero(timed).tolist()
        if dated:
            words = [cells[k] if isinstance(cells[k], str) else f"{cells[k]:.15g}" for k in kept]
        elif not (words := numbers_as_dates(name, numbers[timed])):
            if source.time_unit or source.origin:
                raise source.error(
                    f"{both('time_unit')} and {both('origin')} apply to dates and clock times, "
                    f'but "{name}" holds plain numbers, which are used as they are.'
                )
            return timed, numbers
        if date:
            days = self.table.columns[date]
            if not self.is_text(date):
                days = [f"{day:g} days" for day in self.day_numbers(date)]
            words = [f"{days[k]} {word}" for k, word in zip(kept, words, strict=True)]
        return timed, Moments(name, words, [self.table.rows[k] for k in kept], source, unit)

    def measurements(
        self, names: list[str], sd: object
    ) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """The columns of numbers, and for each other column the error that its use raises."""
        chosen = self.source.columns
        unusable: dict[str, str] = {}
        if chosen is not None:
            if isinstance(chosen, Mapping):
                wanted = {new: self.require(old, "columns") for new, old in chosen.items()}
            else:
                wanted = {n: n for n in (self.require(c, "columns") for c in chosen) if n in names}
            for given in sd.values() if isinstance(sd, Mapping) else [sd]:
                if isinstance(given, str) and given not in wanted:
                    wanted[self.require(given, "sd")] = self.require(given, "sd")
            values = {}
            for new, old in wanted.items():
                if self.source.long and self.is_text(old) and new == self.source.long[0]:
                    unusable[old] = str(self.parsed[old].complaint())
                else:
                    values[new] = self.numbers(old, new)
        else:
            values, unusable = self._all(names)
        if not values and unusable:
            raise InputError(next(iter(unusable.values())))
        if not values:
            raise self.source.error(
                f"there is only a column of times ({listed(self.table.columns)}). Add the "
                f"measurements, or if the columns ran together, give {both('separator')}."
            )
        return values, unusable

    def _all(self, names: list[str]) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        values, unusable = {}, {}
        first, unnamed = next(iter(self.table.columns)), self.table.unnamed
        for name in names:
            alone_unnamed = name in unnamed and len(unnamed) < len(self.table.columns)
            if name == first and alone_unnamed and self._labels_rows(name):
                continue
            try:
                values[name] = self.numbers(self.single(name), name)
            except InputError as error:
                if not (self.is_text(name) or name in self.table.repeated or self._remarks(name)):
                    raise
                unusable[name] = str(error)
        return values, unusable

    def _remarks(self, name: str) -> bool:
        """Whether a column's name says that text among its numbers is no slip."""
        pattern = rf"{LABELS}|(?:note|comment|remark|label|name|batch|flag)s?"
        return bool(re.fullmatch(pattern, folded(name)))
