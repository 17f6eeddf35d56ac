"""Columns that have the name of a known parameter, such as a subject's weight."""

import warnings

import numpy as np

from batchfit.data.data import Data
from batchfit.data.names import folded, match, without_unit
from batchfit.errors import BatchfitWarning, InputError
from batchfit.models.model import Model
from batchfit.models.parameter import Parameter, as_value

_STRUCTURE = "id", "dv", "cmt", "dvid"  # of dosing records


def with_covariates(model: Model, data: Data, dosing: bool) -> Data:
    """The data, with such columns among its constants if they are `dosing` records.

    In any other table a name such as n may mean something else, so it only gets a warning.
    """
    spelt = folded if dosing else str
    headers = [*data.columns, *data._unusable, *data._labels]
    words = {spelt(without_unit(header)) for header in headers} - {*(_STRUCTURE * dosing)}
    named = [
        name for name in model.parameters if spelt(name) in words and name not in data.constants
    ]
    constants = {}
    for name in named:
        others = [*(model.observe or model.states), *model.inputs, *model.parameters]
        own, header = model.parameters[name], match(name, headers, data.label, others)
        if header is None or name in (model.observe or model.states) or not _is_number(own):
            continue
        if dosing:
            constants[name] = _covariate(data, name, header)
        elif header not in data._unusable and np.any(_values(data, header) != own):
            warnings.warn(
                f'The column "{header}" is not used for the parameter {name}. To take that from '
                f'the data, give each experiment constants={{"{name}": value}}, or declare '
                f'inputs=["{name}"] in its place. Otherwise rename the column.',
                BatchfitWarning,
                stacklevel=2,
            )
    return data.replace(constants=data.constants | constants) if constants else data


def _is_number(value: object) -> bool:
    return not isinstance(value, Parameter) and getattr(as_value(value), "shape", None) == ()


def _values(data: Data, header: str) -> np.ndarray:
    """The distinct numbers of a column."""
    cells = np.ravel(data._labels[header] if header in data._labels else data[header])
    return np.unique(cells[~np.isnan(cells)])


def _covariate(data: Data, name: str, header: str) -> float:
    values = _values(data, header)
    if len(values) == 0:
        raise InputError(
            f'{data.label} has no value in the column "{header}", which gives the parameter '
            f"{name}. Fill it in, or remove the column to use the model's value for all."
        )
    if len(values) > 1:
        raise InputError(
            f'In {data.label}, "{header}" varies from {values[0]:g} to {values[-1]:g}, so it '
            f'cannot give the parameter {name}. Declare inputs={{"{name}": "hold"}} in its place.'
        )
    return float(values[0])
