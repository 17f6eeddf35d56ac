"""Read a saved result, or what a running or killed study has finished."""

import contextlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from batchfit.ensemble import checkpoint
from batchfit.ensemble.files import as_folder
from batchfit.ensemble.pool import Rows
from batchfit.ensemble.runner import join_rows
from batchfit.errors import InputError, MissingFileError
from batchfit.solvers import status
from batchfit.tasks import storage
from batchfit.tasks.basin_result import BasinResult
from batchfit.tasks.running import provenance_of

MOST_SHOWN = 10


@dataclass(eq=False)
class Unfinished(storage.Saveable):
    """A study without a result yet. `rows` has a column for each figure of its finished members.

    A verb may need several runs of its pool, and the column "run" says which one a row is from.
    """

    verb: str
    runs: list[dict[str, Any]]  # of each: its label, its problems and how many are finished
    rows: Rows = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures, as `--json` prints them."""
        finished = sum(run["finished"] for run in self.runs)
        left = sum(run["problems"] for run in self.runs) - finished
        figures = {"verb": self.verb, "problems": finished, "unfinished": left, "runs": self.runs}
        return figures | {"rows": self.rows}

    def tables(self) -> dict[str, Rows]:
        return {"rows": self.rows} if self.rows else {}

    def summary(self) -> str:
        lines = [f"This {self.verb} has no result yet. If it has stopped, run it again to resume."]
        lines += [
            f"  {run['label']}: {run['finished']:,} of {run['problems']:,} problems are finished."
            for run in self.runs[-MOST_SHOWN:]
        ]
        if not self.rows:
            return "\n".join(lines)
        import pandas as pd

        table = pd.DataFrame(self.rows)
        latest = table[table["run"] == table["run"].max()].dropna(axis=1, how="all")
        if "cost" in latest:
            latest = latest.sort_values("cost", kind="stable")
        if "record" in latest and latest["record"].nunique() > 1:
            latest = latest.drop_duplicates("record").sort_index()
        shown = latest.drop(columns="run").head(MOST_SHOWN).to_string(index=False, max_cols=12)
        return "\n".join([*lines, "The best so far:", shown, *status.explain(table["status"])])


def load(path: str | os.PathLike) -> Any:
    """The result that `save` or `--out` wrote in a folder, or the state of a checkpoint.

    A checkpoint is only read, so its study may be running. That of a basin study gives a
    `BasinResult` of the finished rows. Any other gives its result, or else an `Unfinished`.
    """
    if isinstance(path, str | os.PathLike) and Path(path).name in (
        storage.HEADER,
        checkpoint.HEADER,
    ):
        path = Path(path).parent if Path(path).is_file() else path
    folder = as_folder("The path", path)
    if not folder.exists():
        raise MissingFileError(
            f"There is no folder {path}. Name one made by --out or --checkpoint."
        )
    header = checkpoint.read_header(folder)
    started = header["study"]["started"] if header else ""
    for place in (folder, folder / checkpoint.RESULT):
        saved = storage.read_header(place)
        if saved and (saved.get("saved", "") >= started or place != folder):
            return storage.load_saved(place, saved)
    if header is None:
        raise InputError(
            f"{path} holds no result and no checkpoint: it has neither a {storage.HEADER} nor a "
            f"{checkpoint.HEADER} from batchfit. Name a folder made by --out or --checkpoint."
        )
    result = _from_rows(folder, header["study"])
    storage.stamp(result, provenance_of(header["study"]))
    return result


def _from_rows(folder: Path, study: dict[str, Any]) -> Any:
    runs, tables = [], []
    for path in sorted((folder / checkpoint.RUNS).glob("*/run.json")):
        with contextlib.suppress(ValueError):
            plan = json.loads(path.read_bytes())
            pieces = checkpoint.SavedRun(path.parent).rows("table")
            table = join_rows(pieces) if pieces else {"id": np.zeros(0, int)}
            finished = len(table.pop("id"))
            runs.append(plan | {"finished": finished, "problems": max(finished, plan["problems"])})
            tables.append(table)
    if study["verb"] == "basin" and not study["settings"].get("search") and tables and tables[0]:
        finished, limits = runs[0]["finished"], study["settings"]["thresholds"]
        left = runs[0]["problems"] - finished
        return BasinResult(tables[0], limits, resumed=finished, unfinished=left)
    return Unfinished(study["verb"], runs, _stacked(tables))


def _stacked(tables: list[Rows]) -> Rows:
    """One after another. Where a run lacks a column, it holds NaN or empty text."""
    counts = [len(table.get("status", ())) for table in tables]
    kinds = {name: column.dtype.kind for table in tables for name, column in table.items()}
    columns = {"run": np.repeat(range(len(tables)), counts)} if kinds else {}
    for name, kind in kinds.items():
        parts = [
            table.get(name, np.full(count, "" if kind == "U" else np.nan))
            for table, count in zip(tables, counts, strict=True)
            if count
        ]
        columns[name] = np.concatenate(parts)
    return columns
