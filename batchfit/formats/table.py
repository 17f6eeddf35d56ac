"""From a table to experiments, each a `Data` of its own rows."""

import re
from collections.abc import Mapping

import numpy as np

from batchfit.data.data import Data
from batchfit.data.names import both, folded
from batchfit.formats import nonmem
from batchfit.formats.columns import Columns
from batchfit.formats.dates import Moments
from batchfit.formats.dosing import Dosing, check_dose_count
from batchfit.formats.layout import Table
from batchfit.formats.source import Source


def experiments(table: Table, source: Source, sd: object, name: str) -> list[Data]:
    """One `Data` for each value of the `by` columns."""
    roles = nonmem.roles_of(table.columns) if source.columns is None and source.dt is None else {}
    if roles:
        table = nonmem.with_hours(nonmem.without_comments(table, source), roles)
    reader = Columns(table, source)
    by = [reader.require(column, "by") for column in source.by]
    if roles:
        source.time = source.time or roles["time"]
        by += [roles["id"]] if "id" in roles and roles["id"] not in by else []
    groups = reader.groups(by)
    time, guessed = (None, False) if source.dt is not None else reader.time_column(by, groups)
    timing = nonmem.Timing(reader.date_beside(time) if time else None)
    if roles and time and not timing.date:
        timing = nonmem.timing_of(reader, time, groups)
    others = [c for c in table.columns if c not in (time, timing.date, *by)]
    values, unusable = reader.measurements(others, sd)
    nonmem.checked_numbers(roles, unusable)
    check_dose_count(roles, values, source)
    sides, text = reader.sides(sd), reader.text(unusable)
    if guessed and time:
        unusable.setdefault(
            time,
            f'{source.label}: the column "{time}" was taken for the time, so it is no measurement.'
            f"\nName the time column with {both('time')}, or give the interval with {both('dt')}.",
        )
    for column in values if sd is None else ():
        if re.fullmatch(r"(?:.*_)?(?:sd|std|stdev|sem)|(?:sd|std)_.*", folded(column)):
            source.note(f'The column "{column}" weights the fit only if {both("sd")} names it.')
    clock = None
    if time:
        timed, clock = (
            reader.times(time, timing.date, values, timing.unit)
            if timing.hours is None
            else (np.ones(len(table.rows), bool), timing.hours)
        )
        groups = {label: rows[timed[rows]] for label, rows in groups.items() if timed[rows].any()}
        places = np.cumsum(timed) - 1
        if "id" in roles:
            order = clock.microseconds[places] if isinstance(clock, Moments) else clock
            sampled = nonmem.sample_rows(roles, values, sides)
            groups = nonmem.subjects(groups, reader.ranks[roles["id"]], order, sampled, source)
    nameless = set(table.columns) == table.unnamed and source.columns is None
    nameless = nameless and not isinstance(sd, str | Mapping) and not unusable.keys() - {time}

    found = []
    for label, rows in groups.items():
        if clock is None:
            t = np.arange(len(rows)) * (source.dt or 0.0)
        elif isinstance(clock, Moments):
            t = clock.since_origin(places[rows])
        else:
            t = clock[rows] - (0 if timing.hours is None else clock[rows].min())
        own = {key: cells[rows] for key, cells in text.items()}
        if not by and not roles and not source.long and _has_replicates(t, own):
            source.note(
                "Rows with the same time are read as replicates; "
                f"{both('by')} would split them into experiments."
            )
        picked = {key: column[rows] for key, column in values.items()}
        marks = {key: side[rows] for key, side in sides.items() if key in picked}
        given = np.column_stack(list(picked.values())) if nameless and not sides else picked
        data = Data(t, given, sd=sd, name=name + label, censored=marks)
        data._unusable = {} if nameless else dict(unusable)
        data._text = {key: cells[np.argsort(t, kind="stable")] for key, cells in own.items()}
        if roles:
            unit = clock.unit if isinstance(clock, Moments) else None
            dosing = Dosing(roles, t, picked | own, [table.rows[k] for k in rows], source, unit)
            data, written = dosing.data(marks, sd, name + label), data
            data._as_written = written
        data._labels = {key: reader.ranks[key][rows[0]] for key in by if not reader.is_worded(key)}
        found.append(data)
    return found


def _has_replicates(t: np.ndarray, text: Mapping[str, np.ndarray]) -> bool:
    """In a long table, a column of text tells the rows of one time apart."""
    labels = [cells.tolist() for cells in text.values()] or [[""] * len(t)]
    return all(len(set(zip(t.tolist(), own, strict=True))) < len(t) for own in labels)
