"""Dates and clock times as numbers: so many units since an origin."""

import itertools
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from batchfit.data.names import both, folded
from batchfit.formats.source import Source, shown

SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400, "week": 604800, "year": 31557600}
_DATES = [
    *(
        mark.join(order)
        for mark in "/-"
        for year in ("%Y", "%y")
        for order in (("%d", "%m", year), ("%m", "%d", year), (year, "%m", "%d"))
    ),
    *("%d.%m.%Y", "%d.%m.%y", "%Y.%m.%d", "%Y-%m", "%Y/%m"),
    *(
        form.replace("%b", month)
        for month in ("%b", "%B")
        for form in ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y", "%b %Y", "%b-%Y")
    ),
]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)? ?([ap]m)?", re.I)
_EPOCH = datetime(1970, 1, 1)


def is_clock(cell: object) -> bool:
    return isinstance(cell, str) and bool(_CLOCK.fullmatch(cell))


class Moments:
    """A column of dates or clock times, in whole microseconds so that differences are exact.

    With a `default_unit`, they are counted in that, and "9:30" is known to be hours and minutes.
    """

    def __init__(
        self,
        name: str,
        cells: Sequence[str],
        rows: Sequence[int],
        source: Source,
        default_unit: str | None = None,
    ) -> None:
        self.name, self.cells, self.rows, self.source = name, cells, rows, source
        self.default_unit = default_unit
        self.form = source.time_format
        self.clock = is_clock(cells[0]) and self.form in (None, "%H:%M", "%M:%S", "%H:%M:%S")
        self.unit = source.time_unit or "d"
        self.unit_words = self.unit
        self.microseconds = np.array(self._clocks() if self.clock else self._dates())

    def since_origin(self, picked: np.ndarray) -> np.ndarray:
        """The times of one experiment's rows."""
        moments = self.microseconds[picked]
        if self.clock:
            moments = self._past_midnight(moments, picked)
        first = self.cells[picked[np.argmin(moments)]]
        if self.source.origin is not None:
            first, origin = self.source.origin, self._origin(self.source.origin)
        elif self.clock and re.match(r"0+:|0 days?,? 0+:", first):  # a stopwatch
            first, origin = "0:00", 0
        else:
            origin = moments.min()
        if self.source.by and self.source.origin is None and origin:
            first = "each experiment's first row"
        if self.source.time_unit is None or self.source.origin is None:
            self.source.note(
                f"Time is in {self.unit_words} since {first}; "
                f"{both('time_unit')} and {both('origin')} change that."
            )
        return (moments - origin) / (SECONDS[self.unit] * 1e6)

    def _origin(self, text: str) -> int:
        forms = (
            [None, self.form, *(self.form + clock for clock in _CLOCKS)] if self.form else [None]
        )
        for form in forms:
            moment = self._clock(text) if self.clock else _date(text, form)
            if moment is not None:
                return moment
        raise self.source.error(
            f"{both('origin')} must be written like {shown(self.cells[0])}, but is {shown(text)}."
        )

    def _clock(self, cell: str) -> int | None:
        found = _CLOCK.fullmatch(cell)
        if not found:
            return None
        days, first, second, third, fraction, half = found.groups()
        fields = [int(first), int(second), int(third or 0)]
        if third is None and (self.form == "%M:%S" or fraction):
            fields = [0, *fields[:2]]
        if half:
            fields[0] = fields[0] % 12 + 12 * (half.lower() == "pm")
        seconds = int(days or 0) * 86400 + fields[0] * 3600 + fields[1] * 60 + fields[2]
        return seconds * 10**6 + round(float("0." + (fraction or ".0")[1:]) * 1e6)

    def _clocks(self) -> list[int]:
        short = [bool(re.fullmatch(r"\d+:\d\d", cell)) for cell in self.cells]
        self.unit = self.unit_words = self.source.time_unit or "s"
        if self.default_unit:
            self.unit = self.unit_words = self.source.time_unit or self.default_unit
        elif any(short) and self.form is None:
            if self.source.time_unit or not all(short):
                raise self._error(
                    short.index(True),
                    f"could be hours and minutes, or minutes and seconds.\nGive "
                    f"{both('time_format', '%H:%M')} or {both('time_format', '%M:%S')}.",
                )
            # Counting in the last field is right on either reading.
            self.unit, self.unit_words = "min", "min (s, if these are minutes and seconds)"
        elif self.form == "%H:%M" or all(re.fullmatch(r"(?i)\d+:\d\d ?.m", c) for c in self.cells):
            self.unit = self.unit_words = self.source.time_unit or "min"
        return self._complete([self._clock(cell) for cell in self.cells], "a clock time")

    def _past_midnight(self, moments: np.ndarray, picked: np.ndarray) -> np.ndarray:
        day = 86400 * 10**6
        steps = np.diff(moments)
        back = steps < 0
        if not back.any() or moments.max() >= day or (steps[back] > -day / 2).any():
            return moments  # in order, a stopwatch, or plainly out of order
        if (steps[back] + day > max(2 * steps.max(), day / 24)).any():
            raise self._error(
                picked[np.argmax(back) + 1],
                "could be on the next day, or out of order.\nAdd a column of dates, sort the "
                f"rows, or split the experiments with {both('by')}.",
            )
        self.source.note("The clock times run past midnight into the next day.")
        return moments + day * np.concatenate([[0], np.cumsum(back)])

    def _dates(self) -> list[int]:
        if self.form or _ISO.match(self.cells[0]) and _date(self.cells[0], None) is not None:
            zoned = [bool(re.search(r":\d\d.*(?:Z|UTC|[-+]\d[\d:]+)$", c)) for c in self.cells]
            if len(set(zoned)) > 1:
                raise self._error(
                    zoned.index(not zoned[0]),
                    "differs from the first row: only one has a time zone.",
                )
            return self._complete([_date(cell, self.form) for cell in self.cells], "a date")
        forms = [form for form in _DATES if _dated(self.cells[0], form) is not None]
        readings = {form: [_dated(cell, form) for cell in self.cells] for form in forms}
        if not readings:
            self._complete([None], "a date in a known form")
        self.form = min(readings, key=lambda form: readings[form].count(None))
        moments = self._complete(readings[self.form], "a date")
        for form, other in readings.items():
            if None not in other and other != moments:
                k = next(k for k, moment in enumerate(other) if moment != moments[k])
                clock = next(c for c in _CLOCKS if _date(self.cells[k], form + c) is not None)
                one, two = (np.datetime64(m[k], "us").astype("M8[D]") for m in (moments, other))
                raise self._error(
                    k,
                    f"could be {one} or {two}.\nFor {one} give "
                    f"{both('time_format', self.form + clock)}; "
                    f"for {two} give {both('time_format', form + clock)}.",
                )
        return moments

    def _complete(self, moments: Sequence[int | None], wanted: str) -> list[int]:
        if None in moments:
            raise self._error(
                moments.index(None),
                f"is not {wanted}{f' like {self.form}' if self.form else ''}. Correct it, or "
                f"describe the column, for example {both('time_format', '%d/%m/%Y %H:%M')}.",
            )
        return [moment for moment in moments if moment is not None]

    def _error(self, k: int, text: str) -> Exception:
        return self.source.error(f"{shown(self.cells[k])} {text}", self.rows[k], self.name)


def _date(cell: str, form: str | None) -> int | None:
    """Microseconds since 1970; without a form, ISO 8601."""
    try:
        if form is None:
            moment = datetime.fromisoformat(re.sub(r" ?UTC$", "Z", cell))
        else:
            moment = datetime.strptime(cell, form)
    except (ValueError, re.error):
        return None
    if moment.tzinfo:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    since = moment - _EPOCH
    return (since.days * 86400 + since.seconds) * 10**6 + since.microseconds


def _dated(cell: str, form: str) -> int | None:
    """As `_date`, for a date in this form with any clock time after it."""
    clocks = itertools.islice(_CLOCKS, cell.count(":"), None if ":" in cell else 1)
    return next((m for clock in clocks if (m := _date(cell, form + clock)) is not None), None)


def numbers_as_dates(name: str, values: np.ndarray) -> list[str]:
    """The dates that numbers stand for, if they do: 20200131, 202001 or a spreadsheet's 43861."""
    low, high, name = values.min(), values.max(), folded(name)
    named = name in ("date", "datum", "fecha", "datetime", "date_time")
    if named and 20_000 < low <= high < 80_000:  # the years 1954 to 2119
        start = datetime(1899, 12, 30)
        return [str(start + timedelta(milliseconds=round(day * 86_400_000))) for day in values]
    if (named or name == "month") and 170_000 < low <= high < 220_000:
        values = values * 100 + 1
    elif not 17_000_000 < low <= high < 22_000_000:
        return []
    dates = [f"{v // 10_000:.0f}-{v // 100 % 100:02.0f}-{v % 100:02g}" for v in values]
    return dates if all(_date(date, "%Y-%m-%d") is not None for date in dates) else []
