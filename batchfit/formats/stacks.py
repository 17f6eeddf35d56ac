"""A file that may hold a stack: NetCDF, or NumPy's arrays with time last."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from batchfit.data.labelled import Labelled
from batchfit.data.names import require
from batchfit.formats.arrays import load_arrays, time_name
from batchfit.formats.netcdf import opened
from batchfit.formats.source import NETCDF, Source


def read_variables(source: Source) -> tuple[np.ndarray, dict] | None:
    """The times, and the other variables by name. None if it is no such file.

    Those of NetCDF are DataArrays. A single array has no name, and is mapped into memory.
    """
    with source.path.open("rb") as file:
        single = file.read(6) == b"\x93NUMPY"
    if single:
        try:
            array = np.load(source.path, mmap_mode="r")
        except (ValueError, EOFError):  # `read` says what is wrong with it
            return None
        if array.ndim < 3 or source.dt is None:  # a table, or a field with time first
            return None
        return source.dt * np.arange(array.shape[-1]), {"": array}
    variables: dict[Any, Any]
    if (kind := source.kind()) in NETCDF.values():
        with opened(kind, source) as dataset:
            found = Labelled(dataset.load(), source.label, source.time, source.dt)
        t, variables = found.times()[0], dict(dataset.transpose(..., found.dimension).data_vars)
        variables.pop(found.time, None)
    elif kind == "npz":
        variables = cast(dict, load_arrays(kind, source))
        length = max(map(np.shape, variables.values()), key=len, default=())[-1:]
        name = time_name(variables, source)
        t = (source.dt or 1) * np.arange(sum(length)) if name is None else variables.pop(name)
        if np.shape(t) != length:
            return None
    else:
        return None
    if not (names := source.columns):
        return t, variables
    pairs = names.items() if isinstance(names, Mapping) else zip(names, names, strict=True)
    return t, {
        new: variables[require(old, variables, source.label, "variable")] for new, old in pairs
    }
