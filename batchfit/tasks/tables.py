"""The CSV tables of a saved result. They are for other programs: `load` does not read them."""

from collections.abc import Mapping
from typing import Any

from batchfit.models.parameter import as_value, flatten

FIT_TABLES = ("parameters", "states", "residuals", "starts", "optima")
Columns = dict[str, Any]


def tables_of(result: Any) -> dict[str, Columns]:
    if hasattr(result, "tables"):
        return result.tables()
    if not hasattr(result, "optima"):
        return {}
    frames = {name: result.to_pandas(name) for name in FIT_TABLES}
    frames["parameters"] = frames["parameters"].reset_index()
    return {name: dict(frame.items()) for name, frame in frames.items()}


def labelled(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Each number of each parameter, as "k" or "k[2]"."""
    numbers = {}
    for name, value in parameters.items():
        if isinstance(value, float):
            numbers[name] = value
        else:
            flat = flatten(as_value(value)).tolist()
            numbers |= {f"{name}[{k}]" if len(flat) > 1 else name: v for k, v in enumerate(flat)}
    return numbers
