"""A stack as one problem: a typical record has its grid, and each block brings its own numbers."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from batchfit.data.data import Data
from batchfit.data.labelled import is_labelled
from batchfit.data.names import match
from batchfit.data.stack import LABEL, UNNAMED, Stack
from batchfit.errors import InputError, listed
from batchfit.models.curve import Curve
from batchfit.models.model import Model
from batchfit.models.parameter import flatten
from batchfit.models.pde import PDE
from batchfit.problem.case import Case, Weights
from batchfit.problem.grid import replicate_of
from batchfit.problem.layout import Layout, inverse_sd
from batchfit.problem.spreads import rough_sd
from batchfit.solvers.status import INVALID, NO_DATA

SAMPLE = 64  # records, whose medians are the typical one


def as_stack(model: Model, given: Any) -> Stack | None:
    """With the columns that the model reads, by its names; or None if this is no stack."""
    if is_labelled(given):
        variables = getattr(given, "data_vars", None) or {given.name or UNNAMED: given}
        given = from_variables(model, None, dict(variables))
    if not isinstance(given, Stack):
        return None
    if isinstance(model, PDE):
        raise InputError("A Stack cannot be used with a PDE. Give fit_many a list of Data.")
    names = [*(model.observe or model.states)]
    if not (measured := _measured(model, given.varying)):
        columns = listed(own or "one without a name" for own in given.varying)
        raise InputError(
            f"The model observes {listed(names)}, but the columns that differ within {LABEL} are: "
            f'{columns}. Name them, as in Stack(t, {{"{names[-1]}": values}}).'
        )
    names += model.inputs
    read = {name: match(name, given.values, LABEL, names) for name in names}
    return given.renamed({name: own for name, own in read.items() if own} | measured)


def from_variables(model: Model, t: Any, variables: dict, sd: Any = None) -> Stack | None:
    """Some may be constants, or be called sd or mask. It is None unless the model observes one
    that has further axes."""
    variables = {str(name): own for name, own in variables.items()}
    sd = variables.pop(sd) if isinstance(sd, str) and sd in variables else sd
    extra = {
        "sd": variables.pop("sd", None) if sd is None else sd,
        "mask": variables.pop("mask", None),
    }
    known = model.parameters.keys() - model.unknowns.keys()
    constants = {name: variables.pop(name) for name in sorted(known & variables.keys())}
    wide = [name for name, own in variables.items() if own.ndim > 1]
    if isinstance(model, PDE) or not (used := [*_measured(model, wide).values()]):
        return None
    used += filter(None, (match(k, variables, LABEL) for k in [*model.observe, *model.inputs]))
    values: Any = {name: variables[name] for name in used}
    if is_labelled(values[used[0]]):  # any vector may hold the times
        vectors = {name: own for name, own in variables.items() if own.ndim == 1}
        values = (
            sys.modules["xarray"]
            .Dataset(values)
            .assign_coords({name: own for name, own in vectors.items() if name not in used})
        )
    return Stack(t, values, constants=constants, **extra)


def _measured(model: Model, columns: Sequence[str]) -> dict[str, str]:
    """By the model's name, each of these columns that it observes."""
    names = list(model.observe or model.states)
    found = {name: match(name, columns, LABEL, [*names, *model.inputs]) for name in names}
    others = [own for own in columns if not any(match(k, [own], LABEL) for k in model.inputs)]
    if not any(found.values()) and len(others) == len(names) == 1:
        if others[0] == UNNAMED:
            return {names[0]: UNNAMED}
        if isinstance(model, Curve) and model.unnamed:
            return {others[0]: others[0]}
    return {name: own for name, own in found.items() if own}


def observed(model: Model, stack: Stack) -> list[str]:
    return [name for name in stack.values if name not in model.inputs]


def typical_record(model: Model, stack: Stack) -> Data:
    """It lacks no sample, so its grid serves all records."""
    wanted = np.arange(stack.size) if stack.mask is None else np.flatnonzero(stack.mask)
    if not len(wanted):
        raise InputError("The mask leaves no record. It must be true for those to fit.")
    places = wanted[np.linspace(0, len(wanted) - 1, min(SAMPLE, len(wanted))).astype(int)]

    def typical(rows: np.ndarray, usable: np.ndarray | bool = True) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # of a time that all lack
            rows = np.where(np.isfinite(rows) & usable, rows, np.nan)
            return np.nan_to_num(np.nanquantile(rows, 0.5, axis=0, method="lower"), nan=1.0)

    values = {name: stack.over_time(own, places) for name, own in stack.values.items()}
    for name, rows in values.items():
        seen, whole = model.observe.get(name), name in stack.varying or name not in model.inputs
        usable = rows > 0 if seen and seen.logged else True
        usable = (rows >= 0) & (rows == np.round(rows)) if seen and seen.counts else usable
        values[name] = typical(rows, usable) if whole else rows[0]
    constants = {
        name: typical(stack.taken(own, places)) if stack.varies(name) else own
        for name, own in stack.constants.items()
    }
    sd = dict.fromkeys(stack.sd, 1.0) or None
    return Data(stack.t, values, sd=sd, constants=constants, name=LABEL)


@np.errstate(all="ignore")
def block_cases(layout: Layout, stack: Stack, places: np.ndarray) -> tuple[Case, np.ndarray]:
    """The entries that differ between these records; and each one's fault, or else "".

    `layout` is that of the typical record.
    """
    grid, count = layout.grids[0], len(places)
    order = np.argsort(np.argsort(stack.t, kind="stable"))
    at = grid.rows[0][order], replicate_of(grid.rows[0])[order]
    y, sd = np.full((count, *grid.y.shape), np.nan), grid.sd[None]
    invalid = np.zeros(count, bool)
    for k, (name, seen) in enumerate(layout.channels.items()):
        values = stack.over_time(stack.values[name], places)
        invalid |= np.any(np.isinf(values) | (seen.logged and values <= 0), axis=1)
        y[:, *at, k] = np.log(values) if seen.logged else values
        if seen.counts:
            invalid |= np.any((values < 0) | (np.abs(values - np.round(values)) > 1e-9), axis=1)
        if name in stack.sd or seen.counts or seen.modelled_sd:
            if name in stack.sd:
                own = stack.over_time(stack.sd[name], places) / (values if seen.logged else 1)
            else:
                own = rough_sd(seen, values)
            usable = (own > 0) & (own < np.inf)
            invalid |= np.any(~usable & (values == values), axis=1)
            sd = np.array(np.broadcast_to(sd, (max(len(sd), len(own)), *grid.y.shape)))
            sd[:, *at, k] = np.where(usable, own, 1.0)
    weight = inverse_sd(layout, np.broadcast_to(grid.y, sd.shape), sd)
    varying = any(own.shape[-1] > 1 for own in stack.sd.values()) or layout.has_likelihood
    if not varying and not layout.log.any():
        weight = weight[:, at[0][:1]]  # the same at all times
    sizes = np.where(layout.log, y - y + 1, np.abs(y)) if layout.log.any() else np.abs(y)
    unit = np.fmax.reduce((sizes * weight).reshape(count, -1), axis=1)
    plain = (np.full(count, own) for own in Weights(weight)[2:-1])
    weight = np.broadcast_to(weight, (count, *weight.shape[1:]))
    cases: Case = {"y": y, "noise": Weights(weight, np.where(unit > 0, unit, 1.0), *plain)}
    if own_constants := [name for name in stack.constants if stack.varies(name)]:
        known = layout.cases["constants"]
        cases["constants"] = {
            k: np.broadcast_to(v, (count, *v.shape[1:])) for k, v in known.items()
        }
        for name in own_constants:
            rows = stack.taken(stack.constants[name], places)
            invalid |= ~np.isfinite(rows.reshape(count, -1)).all(axis=1)
            cases["constants"][name] = flatten(rows).reshape(count, 1, -1)
    return cases, np.select([invalid, np.isnan(unit)], [INVALID, NO_DATA], "")
