"""What NONMEM's conventions say of a whole table: its columns' roles, comments, subjects
and days."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batchfit.data.names import both, folded, without_unit
from batchfit.errors import InputError, listed
from batchfit.formats.cells import is_value
from batchfit.formats.columns import Columns
from batchfit.formats.dates import Moments, is_clock
from batchfit.formats.layout import Table
from batchfit.formats.source import Source

OF_DOSES = "amt", "rate", "dur", "evid", "mdv", "addl", "ii", "ss", "cens", "blq", "lloq"
_ROLES = "id", "time", "dv", "cmt", "dvid", *OF_DOSES
_SYNONYMS = {"bql": "blq", "loq": "lloq", "tinf": "dur"}
Groups = dict[str, np.ndarray]  # by an experiment's label, its rows


def role_of(header: str) -> str:
    """NONMEM's name for a column, in lower case, or else the column's own."""
    word = folded(without_unit(header)).lstrip("#@ ")
    return "date" if re.fullmatch(r"dat[e123](?:=drop)?", word) else _SYNONYMS.get(word, word)


def roles_of(headers: Iterable[str]) -> dict[str, str]:
    """By NONMEM's name, each column that has one; nothing unless they are dosing records."""
    found = {role_of(header): header for header in headers}
    if "cid" in found:  # a header that begins with C is skipped as a comment
        found.setdefault("id", found["cid"])
    roles = {role: header for role, header in found.items() if role in _ROLES}
    whole = {"time", "amt", "dv"} <= roles.keys() and roles.keys() & {"id", "evid", "mdv", "cmt"}
    return roles if whole else {}


def checked_numbers(roles: Mapping[str, str], unusable: Mapping[str, str]) -> None:
    """Refuse text in a column with a role, but for the subject, the compartment and the kind."""
    for role, header in roles.items():
        if header in unusable and role not in ("id", "cmt", "dvid"):
            raise InputError(unusable[header])


def without_comments(table: Table, source: Source) -> Table:
    """The table less its rows that are marked C: in a column C, or before the first number."""
    marked = np.zeros(len(table.rows), bool)
    for place, (name, cells) in enumerate(table.columns.items()):
        own = role_of(name) == "c"
        if isinstance(cells, np.ndarray) or place and not own:
            continue
        marks = np.array([isinstance(cell, str) and cell[:1] in ("C", "c") for cell in cells])
        others = {cell for cell, mark in zip(cells, marks, strict=True) if not mark}
        # Among other words, such as the names of subjects or of groups, C is only a letter.
        if marks.any() and all(cell in ("", ".") or is_value(cell) for cell in others):
            marked |= marks & (own or bool(others))
    if not marked.any():
        return table
    if marked.all():
        raise source.error("every row is marked C, as a comment. Remove the marks.")
    kept, rows = np.flatnonzero(~marked).tolist(), np.asarray(table.rows)
    source.note(f"Rows that are marked C were left out: {listed(rows[marked])}.")
    columns = {
        name: cells[kept] if isinstance(cells, np.ndarray) else [cells[k] for k in kept]
        for name, cells in table.columns.items()
    }
    return replace(table, columns=columns, rows=rows[kept].tolist())


def with_hours(table: Table, roles: Mapping[str, str]) -> Table:
    """The table with each II or DUR that is written as 12:30 in hours."""

    def hours(cell: object) -> object:
        found = re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d))?", str(cell))
        return (
            sum(int(part or 0) / 60**k for k, part in enumerate(found.groups())) if found else cell
        )

    headers = [roles[role] for role in ("ii", "dur") if role in roles]
    worded = [header for header in headers if not isinstance(table.columns[header], np.ndarray)]
    converted = {header: [*map(hours, table.columns[header])] for header in worded}
    return replace(table, columns=table.columns | converted)


def sample_rows(
    roles: Mapping[str, str], values: Mapping[str, np.ndarray], sides: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Which rows have a DV, if only a censored one, and no dose."""
    measured = ~np.isnan(values[roles["dv"]]) | (sides.get(roles["dv"], 0) != 0)
    return measured & (np.nan_to_num(values[roles["amt"]]) == 0)


def subjects(
    groups: Groups, ids: np.ndarray, t: np.ndarray, sampled: np.ndarray, source: Source
) -> Groups:
    """The groups, in which a change of ID begins a new subject, even if that ID was used before.

    Where some stretch of an ID's rows has no sample, the table is only sorted by something else,
    such as the time, and stays as it is.
    """
    stretch = np.cumsum(np.append(0, ids[1:] != ids[:-1]))
    parted = {
        label: np.split(rows, np.flatnonzero(np.diff(stretch[rows])) + 1)
        for label, rows in groups.items()
        if stretch[rows[0]] != stretch[rows[-1]]
    }
    if not parted:
        return groups
    if not all(sampled[part].any() for parts in parted.values() for part in parts):
        source.note("The subjects' rows are mixed, so all rows of one ID are read as one subject.")
        return groups
    later = []
    for label, parts in parted.items():
        for count, (before, part) in enumerate(zip(parts, parts[1:], strict=False), start=2):
            if t[part[0]] > t[before[0]] and t[part[0]] >= t[before[-1]]:
                raise source.error(
                    f"{label.removeprefix(', ')} comes back after another ID, at a later time, so "
                    "it may be the same subject or a new one. Sort the rows by ID if it is the "
                    f"same, or else number the subjects in a column and give that in {both('by')}."
                )
            later.append((part[0], f"{label} ({count})", part))
    source.note("An ID that comes back after another begins a new subject.")
    first = {label: parted.get(label, [rows])[0] for label, rows in groups.items()}
    return first | {label: part for _, label, part in sorted(later, key=lambda own: own[0])}


class Timing(NamedTuple):
    """How to read a table's times."""

    date: str | None  # the column of dates or day numbers that belongs to them
    unit: str | None = None  # see `Columns.times`
    hours: np.ndarray | None = None  # the times themselves, if they were hours within their day


def timing_of(reader: Columns, time: str, groups: Groups) -> Timing:
    """How to read TIME, in which 9:30 is hours and minutes, and which may count within a DATE."""
    columns, source = reader.table.columns, reader.source
    dates = [name for name in columns if role_of(name) == "date" and name != time]
    date = next((name for name in dates if _varies(np.array(columns[name], str), groups)), None)
    if is_clock(columns[time][0]):
        short = all(re.fullmatch(r"(?i)(\d+:\d\d( ?.m)?)?", str(cell)) for cell in columns[time])
        return Timing(date, "min" if short and source.time_format != "%M:%S" else None)
    if date is None or reader.is_text(time):
        return Timing(None)
    t = reader.numbers(time, time=True)
    if (days := _days_around(reader, date, t, groups)) is None:
        source.note(f"{time} runs on from day to day, so {date} is not used.")
        return Timing(None)
    if (lost := np.isnan(t + days)).any():
        row = reader.table.rows[int(lost.argmax())]
        raise source.error(f"{date} or {time} is missing. Fill it in, or delete the row.", row)
    if source.time_unit or source.origin:
        raise source.error(
            f"{both('time_unit')} and {both('origin')} apply to dates and clock times, but {time} "
            "holds plain hours, which are counted from each subject's first row."
        )
    source.note(f"Time is in h since each subject's first row, from {date} and {time}.")
    return Timing(date, hours=24 * (days - days.min()) + t)


def _varies(cells: np.ndarray, groups: Groups) -> bool:
    return any((cells[rows] != cells[rows[0]]).any() for rows in groups.values())


def _days_around(reader: Columns, date: str, t: np.ndarray, groups: Groups) -> np.ndarray | None:
    """The day of each row; or None if the plain times `t` are no hours within those days.

    They are not if they keep step with the days by themselves, as days or as hours past 24.
    """
    source, cells = reader.source, reader.table.columns[date]
    rising = all((np.diff(t[rows]) >= 0).all() for rows in groups.values())
    try:
        if reader.is_text(date):
            days = Moments(date, cells, reader.table.rows, source).microseconds // 86_400e6
        else:
            days = reader.day_numbers(date)
    except InputError:
        if rising or np.nanmax(t) > 24:
            return None
        raise
    source.time_format = None  # it was that of the dates

    def keep_step(per_day: float) -> bool:
        return all(np.ptp(days[rows] - t[rows] / per_day) < 1 for rows in groups.values())

    if rising and (keep_step(1) or t.max() >= 24 and keep_step(24)):
        return None
    return None if reader.is_text(date) and np.nanmax(t) > 24 else days
