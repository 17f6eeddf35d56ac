"""The options of `read` on the command line, for every command that takes data files.

@app.command()
@reads_files
def fit(files: list[Path], reading: Reading, starts: int = 8) -> None:
    experiments = read_files(files, reading)
"""

import sys
from collections.abc import Sequence
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

from batchfit.cli.groups import Command, option, with_group
from batchfit.errors import InputError

if TYPE_CHECKING:
    from batchfit.data.data import Data

Reading = dict[str, Any]

_OPTIONS: dict[str, tuple[type, str, str]] = {
    "time": (str, "NAME", "The time column. By default it is found by its name."),
    "dt": (float, "STEP", "The interval between rows, for a file without times."),
    "by": (list[str], "NAME", "A column whose values tell experiments apart."),
    "long": (str, "NAMES,VALUES", "The two columns of a table with one measurement in each row."),
    "sd": (list[str], "SD", "Standard deviation: a number or a column; NAME=SD for one column."),
    "columns": (list[str], "NAMES", "Read only these, such as a,b; NEW=OLD renames one."),
    "variable": (list[str], "NAMES", "The field to read, or several as u,v; NEW=OLD renames one."),
    "missing": (list[str], "MARK", "A further mark of a missing value, such as -999."),
    "decimal": (str, "MARK", "The decimal mark, a point or a comma."),
    "time_format": (str, "FORM", "The form of dates or clock times, such as %d/%m/%Y."),
    "time_unit": (str, "UNIT", "Count dates and clock times in ms, s, min, h, d, week or year."),
    "origin": (str, "DATE", "The date or clock time that is time 0."),
    "sheet": (str, "NAME", "The sheet of a workbook."),
    "header": (int, "ROW", "The number of the row that holds the names."),
    "separator": (str, "CHAR", "The character between cells, or tab or space."),
    "encoding": (str, "NAME", "The encoding of a text file, such as cp1251."),
    "transposed": (bool, "", "Time runs across the top. It is found unasked where that is clear."),
}


def reads_files(command: Command) -> Command:
    """Put the reader's options in the place of a command's parameter `reading`.

    It keeps any option of its own that has such a name.
    """
    panel = "Reading files"
    options = [
        option(name, kind, metavar=metavar, help=text, show_default=False, rich_help_panel=panel)
        for name, (kind, metavar, text) in _OPTIONS.items()
        if name not in signature(command).parameters
    ]
    return with_group(command, "reading", options)


def read_files(paths: Sequence[str | Path], reading: Reading) -> list["Data"]:
    """Every experiment in the files. What the reader decided goes to standard error."""
    from batchfit.formats.read import read

    options = dict(reading)
    options["sd"] = _sd(reading.get("sd"))
    options["long"] = [name.strip() for name in (reading.get("long") or "").split(",") if name]
    options |= {name: _columns(reading.get(name)) for name in ("columns", "variable")}
    experiments: list[Data] = []
    for path in paths:
        found = read(path, **options)
        experiments += found if isinstance(found, list) else [found]
    for note in dict.fromkeys(note for data in experiments for note in data.notes):
        print(note, file=sys.stderr)
    return experiments


def stack_variables(path: Path, reading: Reading) -> tuple | None:
    """The times, the variables and the sd of a file that may hold a stack."""
    from batchfit.formats.source import Source
    from batchfit.formats.stacks import read_variables

    given = {name for name, value in reading.items() if value}
    if not path.is_file() or given - {"time", "dt", "sd", "columns", "variable"}:
        return None
    columns = _columns(reading.get("variable") or reading.get("columns"))
    found = read_variables(Source(path, reading.get("time"), reading.get("dt"), columns=columns))
    return found and (*found, _sd(reading.get("sd")))


def _sd(words: list[str] | None) -> float | str | dict[str, float | str] | None:
    if not words:
        return None
    pairs = [word.rpartition("=") for word in words]
    given = {name: _number_or_name(value) for name, _, value in pairs}
    if "" in given and len(words) > 1:
        raise InputError("Give --sd once for all columns, or as NAME=SD for each of several.")
    return given.get("", given)


def _number_or_name(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word


def _columns(words: list[str] | None) -> list[str] | dict[str, str] | None:
    names = [name.strip() for word in words or () for name in word.split(",") if name.strip()]
    if any("=" in name for name in names):
        return {name.partition("=")[0]: name.rpartition("=")[2] for name in names}
    return names or None
