"""Read a file of measurements."""

import csv
from pathlib import Path
from typing import Any

from batchfit.data.data import Data
from batchfit.errors import MissingFileError


def read(path: str | Path) -> Any:
    path = Path(path)
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}.")
    lines = [x for x in path.read_text("utf-8-sig").splitlines() if x.strip() and x[0] != "#"]
    header, *rows = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count))
    t, *columns = zip(*rows, strict=True)
    return Data(t, {k.strip(): c for k, c in zip(header[1:], columns, strict=True)}, name=path.name)
