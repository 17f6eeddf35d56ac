"""A pandas DataFrame as a table, so that it is read as a file would be."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from batchfit.data.names import tidy, time_rank
from batchfit.formats.layout import Table
from batchfit.formats.source import Source

if TYPE_CHECKING:
    import pandas as pd


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def frame_table(frame: "pd.DataFrame", source: Source) -> Table:
    """An index counts as columns if it has names, or holds times and no column does."""
    if frame.empty:
        raise source.error("it has no rows or no columns.")
    named = any(name is not None and name not in frame.columns for name in frame.index.names)
    timed = source.time is None and not any(time_rank(str(name)) > 1 for name in frame.columns)
    if named:
        frame = frame.reset_index()
    elif timed and source.dt is None and frame.index.dtype.kind in "fMm":
        frame = frame.rename_axis("time").reset_index()
    table = Table({}, range(1, len(frame) + 1), separator=",")
    for key, column in frame.items():
        if (name := tidy(str(key))) in table.columns:
            table.repeated.add(name)
        table.columns.setdefault(name, _cells(column))
    return table


def _cells(column: "pd.Series") -> Any:
    if getattr(column.dtype, "kind", "O") in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    missing = column.isna().tolist()
    cells = ("" if gone else cell for cell, gone in zip(column.tolist(), missing, strict=True))
    return tuple(float(c) if isinstance(c, int | float) else str(c).strip() for c in cells)
