"""The CSV tables of a saved result. They are for other programs: `load` does not read them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from batchfit.models.parameter import as_value, flatten

Columns = dict[str, Any]


def tables_of(result: Any) -> dict[str, Columns]:
    if hasattr(result, "tables"):
        return result.tables()
    return _fit_tables(result) if hasattr(result, "members") else {}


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


def by_column(rows: Sequence[Mapping[str, Any]]) -> Columns:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def _fit_tables(result: Any) -> dict[str, Columns]:
    values, errors = labelled(result.parameters), labelled(getattr(result, "errors", None) or {})
    starts = [
        {"start": number, "cost": start.cost, "status": start.status}
        | {"iterations": start.iterations}
        | {f"p:{name}": value for name, value in labelled(start.parameters).items()}
        for number, start in enumerate(result.members)
    ]
    return {
        "parameters": {
            "parameter": list(values),
            "value": list(values.values()),
            "error": [errors.get(name) for name in values],
        },
        "states": _states(result),
        "starts": by_column(starts),
    }


def _states(result: Any) -> Columns:
    listing = isinstance(result.t, list)
    times, states = (result.t, result.states) if listing else ([result.t], [result.states])
    columns = {"experiment": np.repeat(range(len(times)), [*map(len, times)])} if listing else {}
    columns["t"] = np.concatenate(times)
    own = dict(zip(result.state_names, np.concatenate(states).T, strict=True))
    return {name + "_" * (name in own): column for name, column in columns.items()} | own
