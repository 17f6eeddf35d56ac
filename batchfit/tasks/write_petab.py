"""Write a fit back as PEtab's tables."""

import csv
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from batchfit.ensemble import files, hosts
from batchfit.errors import InputError, listed
from batchfit.formats.cells import number
from batchfit.formats.petab.read import PetabProblem
from batchfit.formats.petab.tables import Row
from batchfit.formats.write import guarded
from batchfit.forward.experiments import Runs
from batchfit.problem.measurements import to_series

PARAMETERS, SIMULATIONS = "parameters.tsv", "simulations.tsv"


def write_petab(
    result: Any, problem: str | os.PathLike[str], folder: str | os.PathLike[str]
) -> None:
    """Write parameters.tsv, with the estimates as nominal values, and simulations.tsv.

    result: a fit of the problem, or a dict of values by id.
    problem: its YAML file.
    """
    if hosts.index() > 0:
        return
    read, folder = PetabProblem(problem), Path(folder).expanduser()
    check_folder(read, folder)
    values = dict(result if isinstance(result, Mapping) else result.parameters)
    if lacking := [name for name in read.model.unknowns if name not in values]:
        raise InputError(f"The result has no value for {listed(lacking)}. Is it of this problem?")
    table, measured = read.tables.parameter_table, read.tables.measurement_table
    estimates = [
        row | {"nominalValue": repr(float(values[row["parameterId"]]))}
        if row["parameterId"] in values
        else row
        for row in table.rows
    ]
    pairs = zip(measured.rows, simulated(read, values).tolist(), strict=True)
    rows = [row | {"simulation": repr(value)} for row, value in pairs]
    header = ["simulation" if name == "measurement" else name for name in measured.header]
    contents = {PARAMETERS: _tsv([*table.header, "nominalValue"], estimates)}
    with files.writing(folder, ""):
        files.write_files(folder, contents | {SIMULATIONS: _tsv(header, rows)})


def check_folder(problem: PetabProblem, folder: Path) -> None:
    for name in (PARAMETERS, SIMULATIONS):
        if (folder / name).exists() and any(map((folder / name).samefile, problem.tables.files)):
            raise InputError(f"{folder / name} is part of the problem. Write to another folder.")


def simulated(problem: PetabProblem, values: Mapping[str, object]) -> np.ndarray:
    """The prediction for each row of the measurement table."""
    model, columns = problem.model, list(problem.model.observe)
    each = [model.values({**values, **data.constants}) for data in problem.data]
    series = [to_series(model, model.observe, data) for data in problem.data]
    runs, names = Runs(model, model.observe, series, each[0]), problem.tables.experiments
    found = {name: runs.measured(k, each[k], {})[0] for k, name in enumerate(names)}
    pairs = enumerate(zip(problem.tables.measurements, problem.places, strict=True))
    return np.array(
        [found[one.experiment][problem.rows[k], columns.index(at.column)] for k, (one, at) in pairs]
    )


def _tsv(header: list[str], rows: list[Row]) -> bytes:
    text, header = io.StringIO(), list(dict.fromkeys(header))
    lines = [header, *([row.get(name, "") for name in header] for row in rows)]
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([*map(_as_text, line)] for line in lines)
    return text.getvalue().encode()


def _as_text(cell: str) -> str:
    """The cell, in a form that a spreadsheet does not run. PEtab's lists of numbers stay."""
    return cell if all(number(part, ".") is not None for part in cell.split(";")) else guarded(cell)
