"""Records whose noise calls for a likelihood: other distributions, censoring, or an sd to estimate.

Their `Series.sd` is the given one where there is one. Elsewhere it is a rough sd read off the data,
under which least squares finds the valley that the likelihood then descends.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.errors import InputError, listed
from batchfit.hints import Number
from batchfit.models.model import Model, Parameters
from batchfit.models.observation import (
    AUTO,
    NEGATIVE_BINOMIAL,
    Observation,
    correlation_name,
    noise_name,
)
from batchfit.models.parameter import Parameter
from batchfit.problem.measurements import Channels, Series

ROUGH = 0.1  # of a column's size
WIDEST_RATIO = 30  # between the rough sds of one column
FLOOR = 1e-7  # of a measurement: an estimated sd never falls below it
Many = list[list[Series]]  # by record and experiment


def beyond_least_squares(channels: Channels, series: Sequence[Series]) -> list[str]:
    """By name, what calls for a likelihood."""
    names = [seen.beyond_least_squares for seen in channels.values()]
    names += ["censored data"] * any(one.side is not None for one in series)
    return [name for name in dict.fromkeys(names) if name]


def with_spreads(model: Model, channels: Channels, records: Many) -> tuple[Channels, dict, Many]:
    """Channels that name each sd to estimate, those further unknowns, and rough sds."""
    every = [one for record in records for one in record]
    given = np.any([np.any(one.sd * one.y == one.sd * one.y, axis=0) for one in every], axis=0)
    resolved, unknowns = {}, {}
    for (column, seen), stated in zip(channels.items(), given, strict=True):
        if stated and (seen.modelled_sd or seen.counts):
            raise InputError(
                f"The noise of \"{column}\" is given twice: by the data's sd, and by the model's "
                f"{seen.beyond_least_squares}. Remove one."
            )
        if not stated and not seen.counts and seen.sd in (None, AUTO):
            seen = replace(seen, sd=noise_name(column))
            unknowns[seen.sd] = Parameter(1.0, log=True)
        if seen.correlation == AUTO:
            seen = replace(seen, correlation=(name := correlation_name(column)))
            unknowns[name] = Parameter(0.3, lower=0, upper=0.9999)
        resolved[column] = seen
    for record in records:
        _check_censoring(channels, record)
    rough = _Rough(model, resolved, every)
    return resolved, unknowns, [rough(record) for record in records]


def spread_of(seen: Observation, predicted: Array, p: Parameters) -> Number | None:
    """The sd on the scale of `predicted`, or the dispersion. None if the data give it."""
    if seen.counts:
        k = seen.dispersion
        return p[k] if isinstance(k, str) else k or 1.0
    if callable(seen.sd):
        natural = jnp.exp(predicted) if seen.logged else predicted
        return seen.base * jnp.reshape(seen.sd(natural, p), ())
    return seen.base * p[seen.sd] if isinstance(seen.sd, str) else None


def correlation_of(seen: Observation, p: Parameters) -> Number:
    """Just above zero, where its powers have a slope."""
    rho = p[seen.correlation] if isinstance(seen.correlation, str) else seen.correlation or 0.0
    return jnp.clip(rho + 1e-9, 1e-12, 1 - 1e-6) * (seen.correlation is not None)


def is_estimated(model: Model, seen: Observation) -> bool:
    """Whether the fit may adjust the size of this column's noise."""
    names = [name for name in seen.names if name not in model.parameters or name in model.unknowns]
    return bool(set(names) - {seen.correlation}) or callable(seen.sd)


def rough_sd(seen: Observation, y: np.ndarray) -> np.ndarray:
    """Of a column of counts, or one whose sd is modelled. Its samples are along the last axis."""
    size = np.abs(y := np.nan_to_num(y)).max(axis=-1, keepdims=True)
    size = np.where((size > 0) & (not seen.logged), size, 1.0)
    if not seen.counts:
        return ROUGH * size
    return np.sqrt(y + 1 + 0.01 * size + (seen.distribution == NEGATIVE_BINOMIAL) * ROUGH**2 * y**2)


def _check_censoring(channels: Channels, record: Sequence[Series]) -> None:
    if all(one.side is None for one in record):
        return
    y, side = (np.concatenate(a) for a in zip(*((s.y, s.sides) for s in record), strict=True))
    for column, values, sides in zip(channels, y.T, side.T, strict=True):
        if sides.any() and sides[~np.isnan(values)].all() and np.ptp(sides[sides != 0]) == 0:
            raise InputError(
                f'Every value of "{column}" in {listed(one.data.label for one in record)} is '
                f"censored, so any prediction far enough {'below' if sides.min() < 0 else 'above'} "
                "the limit fits as well. Check the limit and its units, or leave the column out."
            )


class _Rough:
    def __init__(self, model: Model, channels: Channels, every: Sequence[Series]) -> None:
        self.model, self.channels = model, list(channels.values())
        self.shapes: dict[int, np.ndarray] = {}
        if functions := [k for k, seen in enumerate(self.channels) if callable(seen.sd)]:
            p = model.values() | dict.fromkeys(model.inputs, np.ones(()))
            y = np.nan_to_num(np.concatenate([one.y for one in every]))

            def shapes(y: Array) -> Array:
                return jnp.array([spread_of(self.channels[k], y[k], p) for k in functions])

            chunks = np.resize(y, (-(-len(y) // 1024), 1024, y.shape[1]))
            program = compile_function(jax.vmap(shapes), chunks[0])
            found = np.abs(np.concatenate([program(chunk) for chunk in chunks]))
            parts = np.split(found, np.cumsum([len(one.y) for one in every]))
            self.shapes = {id(one): own for one, own in zip(every, parts, strict=False)}

    def __call__(self, record: Sequence[Series]) -> list[Series]:
        y, sd = (np.concatenate(a) for a in zip(*((s.y, s.sd) for s in record), strict=True))
        shapes = iter(np.concatenate([self.shapes[id(s)] for s in record]).T if self.shapes else ())
        for k, seen in enumerate(self.channels):
            if callable(seen.sd):
                shape = np.nan_to_num(next(shapes), posinf=0)
                shape = shape / shape.max() if shape.any() else 1.0
                sd[:, k] = rough_sd(seen, y[:, k]) * np.maximum(shape, 1 / WIDEST_RATIO)
            elif seen.counts or seen.modelled_sd:
                sd[:, k] = rough_sd(seen, y[:, k])
        parts = np.split(sd, np.cumsum([len(one.y) for one in record]))
        return [one._replace(sd=own) for one, own in zip(record, parts, strict=False)]
