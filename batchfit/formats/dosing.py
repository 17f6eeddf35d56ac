"""Dosing records in NONMEM's columns: some rows are doses, and the others samples in DV.

A sample at a dose's very time sees the state after it. So a dose that the file lists after such a
sample is given a trillionth of the record's length later.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from batchfit.data.data import Data
from batchfit.data.names import both, folded, without_unit
from batchfit.errors import InputError
from batchfit.events import Dose
from batchfit.formats.source import Source

MOST_DOSES = 100_000  # of one row
LATER = 2.0**-40
_SYNONYMS = {"bql": "blq", "loq": "lloq", "tinf": "dur"}
_OF_DOSES = "amt", "rate", "dur", "evid", "mdv", "addl", "ii", "ss", "cens", "blq", "lloq"
_ROLES = "id", "time", "dv", "cmt", "dvid", *_OF_DOSES


def roles_of(headers: Iterable[str]) -> dict[str, str]:
    """By NONMEM's name, each column that has one; nothing unless they are dosing records."""
    words = {header: folded(without_unit(header)).lstrip("#@ ") for header in headers}
    roles = {_SYNONYMS.get(word, word): header for header, word in words.items()}
    roles = {role: header for role, header in roles.items() if role in _ROLES}
    whole = {"time", "amt", "dv"} <= roles.keys() and roles.keys() & {"id", "evid", "mdv", "cmt"}
    return roles if whole else {}


class Dosing:
    """One subject's rows, in the order of the file. `lines` are their numbers there."""

    def __init__(
        self,
        roles: Mapping[str, str],
        t: np.ndarray,
        columns: Mapping[str, np.ndarray],
        lines: Sequence[int],
        source: Source,
    ) -> None:
        self.roles, self.t, self.columns, self.lines, self.source = roles, t, columns, lines, source
        amount, kind = self._numbers("amt"), self._numbers("evid", np.nan)
        kind = np.where(np.isnan(kind), 1.0 * (amount != 0), kind)
        self._check(amount, kind)
        self.dosed = np.isin(kind, [1, 4]) & (amount != 0)
        self.sampled = (kind == 0) & (self._numbers("mdv") == 0)
        if np.any(self.dosed & (self._numbers("dv") != 0) & (self._numbers("mdv") == 0)):
            source.note("A value of DV in a dose's row is no sample, and was left out.")

    def data(self, sides: Mapping[str, np.ndarray], sd: object, name: str) -> Data:
        t, doses = self._doses()
        dv = self.roles["dv"]
        y, side = self._values(sides.get(dv, np.zeros(len(t), int)))
        gone = {self.roles[role] for role in _OF_DOSES if role in self.roles}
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
            dosed & (self._numbers("ss") != 0),
            "ss",
            "a dose at steady state is not supported. Give the earlier doses, with ADDL and II.",
        )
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

    def _doses(self) -> tuple[np.ndarray, list[Dose]]:
        """The times of the rows, and the doses."""
        t, finite = self.t.copy(), self.t[np.isfinite(self.t)]
        later = LATER * (np.abs(finite).max(initial=0) or 1.0)
        amount, rate, length, more, interval = map(
            self._numbers, ("amt", "rate", "dur", "addl", "ii")
        )
        times: dict[tuple, list[float]] = defaultdict(list)
        for row in np.flatnonzero(self.dosed).tolist():
            tied = self.t == self.t[row]
            if (tied & self.sampled)[:row].any():
                t[row:][tied[row:]] = t[:row][tied[:row]].max() + later
            further = self.t[row] + interval[row] * np.arange(1, more[row] + 1)
            apart = np.abs(further[:, None] - self.t[self.sampled])
            if (trough := (apart < later / 2).any(axis=1)).any():
                self.source.note("A sample at the time of an additional dose (ADDL) precedes it.")
            to = self._compartment(row)
            duration = amount[row] / rate[row] if rate[row] > 0 else length[row]
            key = to, amount[row], f"D{to}" if rate[row] == -2 and not duration else duration
            times[key] += [t[row], *(further + later * trough)]
        return t, [Dose(to, size, at=at, duration=d) for (to, size, d), at in times.items()]

    def _compartment(self, row: int) -> str:
        cell = self.columns[self.roles["cmt"]][row] if "cmt" in self.roles else np.nan
        word = cell.strip() if isinstance(cell, str) else "" if np.isnan(cell) else f"{cell:g}"
        return "1" if word in ("", ".", "0") else word

    def _values(self, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, flagged = self._numbers("dv", np.nan), self._numbers("blq") != 0
        side = np.where(side != 0, side, -np.sign(self._numbers("cens")).astype(int))
        y, side = np.where(flagged & (side == 0), np.nan, y), np.where(flagged, -1, side)
        return np.where(np.isnan(y) & (side < 0), self._numbers("lloq", np.nan), y), side


def checked_numbers(roles: Mapping[str, str], unusable: Mapping[str, str]) -> None:
    """Only the compartment and the kind of a sample may be text."""
    for role, header in roles.items():
        if header in unusable and role not in ("id", "cmt", "dvid"):
            raise InputError(unusable[header])
