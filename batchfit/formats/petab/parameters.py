"""PEtab's parameter table."""

import math
from typing import NamedTuple

import numpy as np

from batchfit.errors import InputError
from batchfit.formats.petab.tables import Row, Tables, by_id, cell, number
from batchfit.models.densities import Density
from batchfit.models.parameter import Parameter

WIDE = 100  # between two positive bounds, from which version 2's parameters are optimised by logs
_FLAGS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_BASES = {"lin": None, "log": 1.0, "log10": math.log(10)}


class Entry(NamedTuple):
    value: float | Parameter
    nominal: float
    log_prior: float  # at the nominal value, normalised; 0 if it is not estimated


def read_parameters(tables: Tables, nominal: bool) -> dict[str, Entry]:
    found = {}
    for name, row, place in by_id(tables.parameter_table, "parameterId"):
        if (estimated := _FLAGS.get(cell(row, "estimate", place).lower())) is None:
            raise InputError(f'{place}: estimate is "{row["estimate"]}". Write 1 or 0.')
        value = number(row, "nominalValue", place, None if nominal or not estimated else math.nan)
        try:
            own = _unknown(row, place, tables.version, value, nominal) if estimated else None
        except InputError as error:
            raise InputError(f"{place}: {str(error).removeprefix(f'{place}: ')}") from None
        found[name] = own or Entry(value, value, 0.0)
    return found


def _unknown(row: Row, place: str, version: int, value: float, nominal: bool) -> Entry:
    lower, upper = (number(row, column, place) for column in ("lowerBound", "upperBound"))
    if lower == upper:
        return Entry(lower, value, 0.0)
    if version == 1:
        if (scale := cell(row, "parameterScale", place)) not in _BASES:
            raise InputError(f'parameterScale is "{scale}". Write lin, log or log10.')
        if any(row.get(column) for column in ("priorType", "priorParameters")):
            raise InputError(
                "priorType is ambiguous. Name it objectivePriorType, or initialization-."
            )
        prior, starts = (
            _first(row, kind, _BASES[scale]) for kind in ("objective", "initialization")
        )
        log = scale != "lin"
    else:
        prior = starts = _second(row)
        log = lower > 0 and upper >= WIDE * lower
    believed = prior or Density("uniform", (lower, upper)) if upper - lower < math.inf else prior
    log_prior = believed.log_density(value, lower, upper) if believed and value > 0 else math.nan
    if prior is not None:
        lower, upper = max(lower, prior.support[0]), min(upper, prior.support[1])
    guess = float(np.clip(value, lower, upper)) if nominal else None
    if guess is None and not (upper - lower < math.inf and (lower > 0 or not log)):
        own = (starts or prior).quantiles(lower, upper) if starts or prior else [1.0]  # type: ignore[union-attr]
        guess = float(np.clip(np.median(own), lower, upper))
    belief: object = prior
    if prior is None or prior.kind == "uniform" and prior.log == prior.bare:
        belief = None
    elif prior.kind == "normal" and prior.log == prior.bare == log:
        belief = math.exp(prior.numbers[0]) if log else prior.numbers[0], prior.numbers[1]
    options: dict = {"lower": lower, "upper": upper, "log": log, "prior": belief, "starts": starts}
    return Entry(Parameter(guess, **options), value, log_prior)


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(";")))
    except ValueError:
        raise InputError(f'a prior needs numbers between semicolons, but has "{text}".') from None


def _first(row: Row, purpose: str, base: float | None) -> Density | None:
    kind, text = (row.get(f"{purpose}Prior{part}", "") for part in ("Type", "Parameters"))
    if not text and kind in ("", "parameterScaleUniform"):
        return None
    if not text and kind == "uniform":
        text = f"{row['lowerBound']};{row['upperBound']}"
    kind, numbers = kind or "parameterScaleUniform", _numbers(text)
    if kind.startswith("parameterScale"):
        scaled = tuple(own * (base or 1.0) for own in numbers)
        return Density(kind.removeprefix("parameterScale").lower(), scaled, bool(base), bool(base))
    return Density(kind.removeprefix("log").lower(), numbers, kind.startswith("log"))


def _second(row: Row) -> Density | None:
    if not (kind := row.get("priorDistribution")):
        return None
    numbers = _numbers(row.get("priorParameters", ""))
    if kind == "log-uniform" and min(numbers) > 0:
        numbers = tuple(map(math.log, numbers))
    return Density(kind.removeprefix("log-"), numbers, kind.startswith("log-"))
