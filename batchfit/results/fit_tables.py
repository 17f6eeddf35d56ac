"""A fit as tables for pandas."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from batchfit.errors import check_choice
from batchfit.models.parameter import as_value, flatten
from batchfit.results.fit_data import FitData, Optimum, Start

if TYPE_CHECKING:
    import pandas as pd


TABLES = "parameters", "states", "residuals", "starts", "optima"
Columns = list[tuple[str, object]]  # not a dict: a user's name may equal one of ours


def table(result: FitData, name: str) -> "pd.DataFrame":
    check_choice("table", name, TABLES)
    if name == "parameters":
        return _parameters(result)
    if name in ("starts", "optima"):
        return _outcomes(result, name)
    return _over_time(result, name)


def _frame(columns: Iterable[tuple[str, object]]) -> "pd.DataFrame":
    """A name that is already taken gets a trailing underscore."""
    import pandas as pd

    named: dict[str, object] = {}
    for name, values in columns:
        while name in named:
            name += "_"
        named[name] = values
    return pd.DataFrame(named)


def _parameters(result: FitData) -> "pd.DataFrame":
    uncertainty = result.uncertainty
    low, high = uncertainty.intervals()
    columns = {
        "parameter": uncertainty.labels,
        "estimate": uncertainty.values,
        "error": uncertainty.standard_errors,
        "low": low,
        "high": high,
        "flag": [uncertainty.flags.get(label, "") for label in uncertainty.labels],
    }
    return _frame(columns.items()).set_index("parameter")


def _outcomes(result: FitData, name: str) -> "pd.DataFrame":
    rows: list[Start] | list[Optimum] = result.members if name == "starts" else result.optima
    keys = ["cost", "status", "iterations"] if name == "starts" else ["cost", "sse", "starts"]
    labels = result.uncertainty.labels[: len(flatten(list(result.parameters.values())))]
    numbers = [flatten(list(row.parameters.values())) for row in rows]
    values = np.reshape(numbers, (len(rows), len(labels)))
    own = [(key, [getattr(row, key) for row in rows]) for key in keys]
    return _frame([*own, *zip(labels, values.T, strict=True)])


def _over_time(result: FitData, name: str) -> "pd.DataFrame":
    import pandas as pd

    listing = isinstance(result.t, list)
    parts = result.t, result.data, result.measured, result.fitted, result.residuals
    frames = []
    for k, (t, data, *channels) in enumerate(zip(*parts, strict=True) if listing else [parts]):
        columns: Columns = [("experiment", data.name or k)] if listing else []
        columns.append(("t", t))
        if name == "states":
            band = result.uncertainty.bands[k]
            for index, state in enumerate(result.state_names):
                columns.append((state, band.states[:, index]))
                columns.append((f"{state} error", band.state_errors[:, index]))
        else:
            for column in channels[0]:
                kinds = zip(["", " fitted", " residual"], channels, strict=True)
                columns += [(column + suffix, values[column]) for suffix, values in kinds]
                if result.standardised is not None:
                    more = {" quantile residual": result.standardised, " censored": result.censored}
                    columns += [
                        (column + s, (v[k] if listing else v)[column]) for s, v in more.items()
                    ]
        frames.append(_frame(columns))
    return pd.concat(frames, ignore_index=True)


def labelled(parameters: Mapping[str, object]) -> dict[str, float]:
    """Each number of each parameter, as "k" or "k[2]"."""
    numbers: dict[str, float] = {}
    for name, value in parameters.items():
        flat = [value] if isinstance(value, float) else flatten(as_value(value)).tolist()
        numbers |= {f"{name}[{k}]" if len(flat) > 1 else name: v for k, v in enumerate(flat)}
    return numbers
