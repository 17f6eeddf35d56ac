"""Read a saved result, or what a running or killed study has finished."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from batchfit.ensemble import checkpoint
from batchfit.ensemble.files import as_folder
from batchfit.ensemble.runner import completed, join_rows
from batchfit.errors import InputError, MissingFileError
from batchfit.hints import Json, Rows
from batchfit.results.basin.result import BasinResult
from batchfit.results.unfinished import Unfinished
from batchfit.store import storage
from batchfit.tasks.running import provenance_of


def load(path: str | os.PathLike) -> Any:
    """The result that `save` or `--out` wrote in a folder, or the state of a checkpoint.

    A checkpoint is only read, so its study may be running. That of a basin study gives a
    `BasinResult` of the finished rows. Any other gives its result, or else an `Unfinished`.
    """
    headers = storage.HEADER, checkpoint.HEADER
    if isinstance(path, str | os.PathLike) and Path(path).name in headers:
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


def _from_rows(folder: Path, study: Json) -> BasinResult | Unfinished:
    runs, tables = [], []
    for path in sorted((folder / checkpoint.RUNS).glob("*/run.json")):
        with contextlib.suppress(ValueError):
            plan = json.loads(path.read_bytes())
            pieces = checkpoint.SavedRun(path.parent).rows("table")
            table = join_rows(completed(pieces)) if pieces else {"id": np.zeros(0, int)}
            finished = len(table.pop("id"))
            runs.append(plan | {"finished": finished, "problems": max(finished, plan["problems"])})
            tables.append(table)
    if study["verb"] == "basin" and not study["settings"].get("search") and any(tables):
        result = BasinResult.of([*filter(None, tables)], study["settings"])
        planned = study["settings"].get("plan", runs[0])["problems"]
        result.resumed, result.unfinished = result.problems, max(planned - result.problems, 0)
        if result.problems:
            return result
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
