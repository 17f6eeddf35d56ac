"""A field's measurements, as columns of its states."""

import math
from typing import Any

import numpy as np

from batchfit.data.data import Data
from batchfit.errors import InputError
from batchfit.models.pde import PDE


def adopt(model: PDE, data: Data) -> Data:
    """Snapshots with a column for each state, from an array or from any row of columns."""
    sd: Any
    if data.columns:
        if model.observe or not set(data.columns).isdisjoint(model.states):
            return data
        columns = [name for name in data.columns if name not in model.inputs]
        values = np.column_stack([data.values[name] for name in columns])
        sd = np.column_stack([data.sd_of(name) for name in columns]) if data.sd else None
    else:
        values, sd = data.values, data.sd
    if values.shape[1:] != (len(model.states),) or np.iscomplexobj(values):
        _check_snapshots(model, values, data.label)
        values = values.reshape(-1, *model.shape)
        values = model.flatten(np.where(np.isnan(values), np.nan * values, values))
        if isinstance(sd, np.ndarray):
            sd = np.tile(sd.reshape(len(sd), -1), 1 + model.grid.complex)
    if isinstance(sd, np.ndarray):
        sd = dict(zip(model.states, sd.T, strict=True))
    inputs = {name: data[name] for name in model.inputs}
    return data.replace(values=dict(zip(model.states, values.T, strict=True)) | inputs, sd=sd)


def _check_snapshots(model: PDE, values: np.ndarray, label: str) -> None:
    wanted = (len(values), *model.shape)
    if values.shape not in (wanted, (len(values), math.prod(model.shape))):
        fitting = [values.shape[:-1], values.shape[:-1][::-1], values.shape[:0:-1]]
        advice = (
            "It looks transposed: time must be the first axis, and the grid's follow in order."
            if model.shape in fitting
            else "Give the model the data's number of points."
        )
        raise InputError(
            f"The model needs snapshots of shape {model.shape}, so {len(values)} times make "
            f"{wanted}, but {label} has shape {values.shape}. {advice}"
        )
    if np.iscomplexobj(values) != model.grid.complex:
        kinds = ("complex", "real") if model.grid.complex else ("real", "complex")
        raise InputError(
            f"The model's field is {kinds[0]}, but the values of {label} are {kinds[1]}. "
            "Convert them, or change the model's complex=."
        )
