"""A case: all that is traced, but does not change while a member runs.

New values in it compile nothing. A job replaces whole entries, for all members or for each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp

from batchfit.chain.chain import Interval
from batchfit.hints import Number, Values
from batchfit.problem.grid import Points
from batchfit.solvers.member import Start


class OnGrid(NamedTuple):
    points: Points
    spacing: Number  # of the samples, typically
    scale: Values  # a node times this is a state: by state, or by node and state
    initial: Values  # experiments x states; NaN where the data give none
    range: Values  # by state, the low and the high end of its starts
    measured: Values  # nodes x states, interpolated; NaN for those that are not observed directly
    replaced: Values | None  # nodes x states: 1 where a declared value stands for the unknown


class Weights(NamedTuple):
    """What is known of the noise before the fit."""

    weight: Values  # like the measurements; with one point if it is the same at all
    unit: Number = 1.0  # the size of a weighted measurement, which makes costs unitless
    sd: Number = 1.0  # of a weighted misfit
    gain: Number = 1.0  # by channel, a further factor
    shift: Number = 0.0  # by channel, an offset
    correlation: Number = 0.0  # from one sample to the next
    side: Values | None = None  # like the measurements, if some are censored: see `Series.side`


class ErrorWeights(NamedTuple):
    """What weak 4D-Var charges for model error."""

    points: Number  # how many there are
    spacing: Number  # the step whose error counts once
    model: Values  # the square root of B: its diagonal, or a full matrix
    smoothness: Values
    curvatures: Values  # about the largest diagonal entries of J'J: of the data, and of the model


class ThetaMap(NamedTuple):
    scale: Values
    guess: Values
    size: Values
    prior: Values  # the mean and the weight of each entry that has one


class Case(TypedDict, total=False):
    # Of a record.
    grid: OnGrid
    y: Values  # points x replicates x channels; NaN where nothing is measured
    noise: Weights
    constants: dict[str, Values]  # each known parameter's numbers, by experiment
    model_error: ErrorWeights
    links: Any  # each kind of links has its own
    # Of all records.
    theta: ThetaMap
    bounds: Interval  # of theta
    background: tuple[Values, Values] | None  # the first state's mean and weight
    schedule: Any  # each kind of schedule has its own
    shares: Values  # see `Links.shares`
    assessing: Values  # whether the rows of a stack are to have errors, a verdict and a check
    rows_per_point: Values  # for that verdict
    # Of a member.
    seed: Values
    number: Values  # among its record's starts
    start: Start


def common_weight(case: Case) -> tuple[Values | None, Callable[[Values | None], Number]]:
    """The weights to give each window, which are None if all are equal, and what it then uses.

    Any sides follow the weights, as further channels.
    """
    weights, side = case["noise"].weight, case["noise"].side
    if side is not None:
        weights = jnp.concatenate([jnp.broadcast_to(weights, side.shape), side], axis=-1)
    return weights if len(weights) > 1 else None, lambda own: weights[0] if own is None else own
