"""Dosing records in NONMEM's columns: some rows are doses, and the others samples in DV.

A sample at a dose's very time sees the state after it. So a dose that the file lists after such a
sample is given a trillionth of the record's length later.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from batchfit.data.data import Data
from batchfit.data.names import both, tidy, without_unit
from batchfit.events import Dose
from batchfit.formats.cells import number
from batchfit.formats.dates import SECONDS
from batchfit.formats.nonmem import OF_DOSES, role_of
from batchfit.formats.source import Source

MOST_DOSES, MOST_IN_ALL = 100_000, 4_000_000  # additional ones: of one row; of a table
LATER = 2.0**-40
_UNIT = re.compile(r"\b(ms|s|min|h|d|week|year)(?:ec|econd|ute|r|our|ay)?s?\W*$", re.IGNORECASE)


def check_dose_count(
    roles: Mapping[str, str], columns: Mapping[str, np.ndarray], source: Source
) -> None:
    """Refuse a table whose additional doses are too many to list."""
    more = columns[roles["addl"]][columns[roles["amt"]] > 0] if "addl" in roles else np.zeros(0)
    if (total := np.sum(more, where=(more > 0) & (more <= MOST_DOSES))) > MOST_IN_ALL:
        raise source.error(
            f"the limit is {MOST_IN_ALL:,} additional doses in a table, but it has {total:,.0f}. "
            "End each series at the subject's last sample, or split the table.",
            column=roles["addl"],
        )


class Dosing:
    """One subject's rows, in the order of the file. `lines` are their numbers there.

    `unit` is that of `t`, if it was counted from dates or clock times.
    """

    def __init__(
        self,
        roles: Mapping[str, str],
        t: np.ndarray,
        columns: Mapping[str, np.ndarray],
        lines: Sequence[int],
        source: Source,
        unit: str | None,
    ) -> None:
        self.roles, self.t, self.columns, self.lines, self.source = roles, t, columns, lines, source
        self.unit = unit
        amount, kind = self._numbers("amt"), self._numbers("evid", np.nan)
        steady = (self._numbers("rate") != 0) & (self._numbers("ss") != 0)  # it has no amount
        kind = np.where(np.isnan(kind), 1.0 * ((amount != 0) | steady), kind)
        self.dosed = np.isin(kind, [1, 4]) & (amount != 0)
        self.sampled = (kind == 0) & (self._numbers("mdv") == 0)
        self._check(amount, kind)
        if np.any(self.dosed & (self._numbers("dv") != 0) & (self._numbers("mdv") == 0)):
            source.note("A value of DV in a dose's row is no sample, and was left out.")

    def data(self, sides: Mapping[str, np.ndarray], sd: object, name: str) -> Data:
        t, doses = self._doses()
        dv = self.roles["dv"]
        y, side = self._values(sides.get(dv, np.zeros(len(t), int)))
        gone = {self.roles[role] for role in OF_DOSES if role in self.roles}
        kept = {key: cells for key, cells in self.columns.items() if key not in gone}
        named = (
            {sd} if isinstance(sd, str) else set(sd.values()) if isinstance(sd, Mapping) else set()
        )
        rows = self.sampled.copy()
        rows |= self._covariate_changes(
            [kept[k] for k in kept.keys() - self.roles.values() - named]
        )
        rows = rows if rows.any() else ~rows
        kept[dv] = np.where(self.sampled, y, np.nan)
        values = {key: cells[rows] for key, cells in kept.items()}
        censored = {dv: np.where(self.sampled, side, 0)[rows]}
        return Data(t[rows], values, sd=sd, name=name, events=doses, censored=censored)

    def _covariate_changes(self, covariates: Sequence[np.ndarray]) -> np.ndarray:
        """The rows from which one has another value, if it ever changes."""
        rows = np.zeros(len(self.t), bool)
        for cells in covariates:
            known = np.flatnonzero(~np.isnan(cells) if cells.dtype.kind == "f" else False)
            if len(known) and (np.ptp(cells[known]) > 0 or not self.sampled[known].any()):
                rows[known[np.diff(cells[known], prepend=np.nan) != 0]] = True
        return rows

    def _numbers(self, role: str, missing: float = 0.0) -> np.ndarray:
        if role not in self.roles:
            return np.full(len(self.t), missing)
        cells = self.columns[self.roles[role]]
        return np.where(np.isnan(cells), missing, cells)

    def _error(self, wrong: np.ndarray, role: str, text: str) -> None:
        if wrong.any():
            raise self.source.error(text, self.lines[int(wrong.argmax())], self.roles.get(role))

    def _check(self, amount: np.ndarray, kind: np.ndarray) -> None:
        occasions = f"Number the occasions in a column, and give it with ID in {both('by')}."
        later, more, rate = np.arange(len(kind)) > 0, self._numbers("addl"), self._numbers("rate")
        self._error(~np.isin(kind, range(5)), "evid", "it must be 0, 1, 2, 3 or 4.")
        self._error(later & (kind >= 3), "evid", f"a reset is not supported. {occasions}")
        given, steady = np.isin(kind, [1, 4]), self._numbers("ss") != 0
        self._error(
            steady & (amount != 0),
            "ss",
            "a dose at steady state is not supported. Give the earlier doses, with ADDL and II.",
        )
        self._error(
            given & (amount == 0) & (steady | (rate > 0)),
            "ss" if steady.any() else "rate",
            "a steady infusion, with a RATE but no AMT, is not supported. Give it as a dose that "
            "began long enough before, with an AMT of its RATE times its length.",
        )
        self._error(amount < 0, "amt", "a dose must not be negative. Correct it.")
        self._error(
            (kind == 0) & (amount != 0),
            "amt",
            "EVID 0 is a sample, but the row has a dose. Set EVID to 1.",
        )
        self._error(
            (kind == 1) & np.isnan(self._numbers("amt", np.nan)),
            "amt",
            "the dose has no amount. Fill it in.",
        )
        dosed = amount != 0
        self._error(
            dosed & (rate < 0) & (rate != -2),
            "rate",
            "a modelled rate is not supported. For a modelled duration, write -2.",
        )
        self._error(
            dosed & ((more < 0) | (more % 1 != 0) | (more > MOST_DOSES)),
            "addl",
            f"it must be a whole number from 0 to {MOST_DOSES:,}.",
        )
        self._error(
            dosed & (more > 0) & ~(self._numbers("ii") > 0),
            "addl",
            "further doses need the interval between them. Give it in the column II.",
        )
        self._error(dosed & np.isinf(self.t), "time", "a dose needs a finite time.")
        if "cmt" in self.roles:
            cells = self.columns[self.roles["cmt"]]
            self._error(
                cells < 0 if cells.dtype.kind == "f" else np.char.startswith(cells, "-"),
                "cmt",
                "a negative CMT, which empties a compartment and turns it off, is not supported. "
                "Remove the row, and empty the state by an Event.",
            )
        censored = self.sampled & ((self._numbers("cens") != 0) | (self._numbers("blq") != 0))
        for header in (own for own in self.columns if censored.any() and role_of(own) == "limit"):
            limits = self.columns[header]
            if (both_sides := censored & np.isfinite(_as_floats(limits))).any():
                raise self.source.error(
                    "a LIMIT on the other side of a censored sample is not supported. Remove the "
                    "column, if the samples may count as censored on one side only.",
                    self.lines[int(both_sides.argmax())],
                    header,
                )

    def _time_of(self, role: str) -> float:
        """A column's unit of time, in that of the rows. Beside dates and clock times it is the
        hour, as in NONMEM, unless the header names another."""
        if self.unit is None or not self._numbers(role)[self.dosed].any():
            return 1.0
        header = tidy(self.roles[role])
        stated = _UNIT.search(header.removeprefix(without_unit(header)))
        if not stated and self.unit != "h":
            self.source.note(f"{header} counts in hours, and was converted to {self.unit}.")
        return SECONDS[stated[1].lower() if stated else "h"] / SECONDS[self.unit]

    def _doses(self) -> tuple[np.ndarray, list[Dose]]:
        """The times of the rows, and the doses."""
        later = LATER * (np.abs(self.t[np.isfinite(self.t)]).max(initial=0) or 1.0)
        t, samples = self._in_order(later), np.append(np.sort(self.t[self.sampled]), np.inf)
        amount, more, rate = map(self._numbers, ("amt", "addl", "rate"))
        length, interval = (self._numbers(role) * self._time_of(role) for role in ("dur", "ii"))
        per = self._time_of("rate")
        times: dict[tuple, list[np.ndarray]] = defaultdict(list)
        for row in np.flatnonzero(self.dosed).tolist():
            further = self.t[row] + interval[row] * np.arange(1, more[row] + 1)
            trough = samples[np.searchsorted(samples, further - later / 2)] < further + later / 2
            if trough.any():
                self.source.note("A sample at the time of an additional dose (ADDL) precedes it.")
            to = self._compartment(row)
            duration = amount[row] / rate[row] * per if rate[row] > 0 else length[row]
            duration = f"D{to}" if rate[row] == -2 and not duration else duration
            key = to, amount[row], duration, bool(rate[row] > 0)
            times[key] += [t[row : row + 1], further + later * trough]
        return t, [
            Dose(to, size, at=np.concatenate(at), duration=d, fixed_rate=fixed, recorded=True)
            for (to, size, d, fixed), at in times.items()
        ]

    def _in_order(self, later: float) -> np.ndarray:
        """The times, of which a dose that follows a sample at its own time, and the rest of that
        time's rows, are `later`."""
        t = self.t.copy()
        reached: dict[float, float] = {}  # by time, from its first sample on
        for row, time in enumerate(self.t.tolist()):
            if time in reached:
                t[row] = reached[time] = reached[time] + later * self.dosed[row]
            elif self.sampled[row]:
                reached[time] = time
        return t

    def _compartment(self, row: int) -> str:
        cell = self.columns[self.roles["cmt"]][row] if "cmt" in self.roles else np.nan
        word = cell.strip() if isinstance(cell, str) else "" if np.isnan(cell) else f"{cell:g}"
        return "1" if word in ("", ".", "0") else word

    def _values(self, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, flagged = self._numbers("dv", np.nan), self._numbers("blq") != 0
        side = np.where(side != 0, side, -np.sign(self._numbers("cens")).astype(int))
        y, side = np.where(flagged & (side == 0), np.nan, y), np.where(flagged, -1, side)
        return np.where(np.isnan(y) & (side < 0), self._numbers("lloq", np.nan), y), side


def _as_floats(cells: np.ndarray) -> np.ndarray:
    """A column's numbers, with NaN for any text."""
    return cells if cells.dtype.kind == "f" else np.array([number(c, ".") for c in cells], float)
