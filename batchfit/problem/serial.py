"""Noise that is correlated in time. Given the one before, a measurement is free of the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from batchfit.errors import InputError
from batchfit.models.model import Parameters
from batchfit.models.observation import median_interval
from batchfit.problem.measurements import Channels, Series

NONE_BEFORE = 1e6  # the lag of a first measurement, over which no correlation lasts


class Earlier(NamedTuple):
    """The measurement before, in the same column."""

    predicted: Array
    y: Array
    weight: Array
    lag: Array  # in median intervals
    p: Parameters


def is_serial(channels: Channels) -> bool:
    return any(seen.correlation is not None for seen in channels.values())


def check_serial(channels: Channels, every: Sequence[Series]) -> None:
    for k, (name, seen) in enumerate(channels.items()):
        for one in every if seen.correlation is not None else ():
            t = one.data.t[~np.isnan(one.y[:, k])]
            if one.sides[:, k].any() or np.any(t[1:] == t[:-1]):
                raise InputError(
                    f'"{name}" has a correlation, but {one.data.label} has censored values or two '
                    "at one time, whose noise it would make equal. Give replicates as experiments "
                    "of their own, or remove the correlation."
                )


def before(t: np.ndarray, experiment: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By point and channel of one record: the point of the measurement before, and the lag to it
    in median intervals. A first one is its own."""
    previous = np.tile(np.arange(len(y))[:, None], y.shape[2])
    lag = np.full(previous.shape, NONE_BEFORE)
    for channel, present in enumerate(~np.isnan(y).all(axis=1).T):
        each = [np.flatnonzero(present & (experiment == k)) for k in np.unique(experiment)]
        unit = median_interval(t[own] for own in each)
        for own in each:
            previous[own[1:], channel] = own[:-1]
            lag[own[1:], channel] = np.diff(t[own]) / unit
    return previous, lag


def conditional(
    t: np.ndarray,
    experiment: np.ndarray,
    rho: np.ndarray,
    m: np.ndarray,
    sd: np.ndarray,
    y: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd of each of a record's measurements, given the one before."""
    previous, lag = before(t, experiment, y)
    kept, z = (rho**lag)[:, None], np.nansum((y - m) / sd, axis=1)
    return m + kept * sd * np.take_along_axis(z, previous, 0)[:, None], sd * np.sqrt(1 - kept**2)
