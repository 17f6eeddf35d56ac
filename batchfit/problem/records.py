"""What a model and its data say before there is any grid.

A record is a list of experiments that share parameters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.collector import no_collection
from batchfit.data.data import Data
from batchfit.errors import InputError, listed
from batchfit.hints import Number
from batchfit.keys import Key
from batchfit.models.curve import Curve
from batchfit.models.functions import model_key
from batchfit.models.model import Forcing, Model, Parameters
from batchfit.models.parameter import Parameter
from batchfit.problem.case import Case
from batchfit.problem.covariances import (
    Belief,
    check_covariances,
    covariance,
    firm_root,
    read_background,
)
from batchfit.problem.events.crossing import forcing_at
from batchfit.problem.events.kinds import Events
from batchfit.problem.events.timeline import features, with_events
from batchfit.problem.grid import Points
from batchfit.problem.measurements import Channels, Series, find_channels, refuse_spatial, to_series
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.scales import RecordScales, Scales
from batchfit.problem.serial import check_serial
from batchfit.problem.spreads import beyond_least_squares, with_spreads

LEAST = 1e-150


@dataclass(frozen=True, eq=False)
class Records:
    """Traced code may read only the fields that are compared. The rest reach it in a case."""

    model: Model
    channels: Channels
    space: ParameterSpace
    declared: Sequence[str]  # the states that have an initial value in some experiment
    raw: bool  # the unknowns keep the user's units
    series: Sequence[Sequence[Series]] = field(compare=False)
    scales: Sequence[Scales] = field(compare=False)
    correlation: np.ndarray | None = field(compare=False)  # of the noise, between channels
    background: tuple[np.ndarray, np.ndarray] | None = field(compare=False)
    functions: Key = field(compare=False)  # of the model's, as they are now
    # The user's model, which `model` may extend by counters.
    given: Model = field(compare=False, kw_only=True)
    events: Events | None = field(default=None, kw_only=True)
    has_likelihood: bool = field(default=False, kw_only=True)  # the noise calls for a likelihood

    @property
    def log(self) -> np.ndarray:
        """Which channels are compared as logarithms."""
        return np.array([seen.logged for seen in self.channels.values()])

    @property
    def bases(self) -> np.ndarray:
        """By channel, a misfit over the same on the observation's own scale."""
        return np.array([seen.base for seen in self.channels.values()])

    @property
    def has_sd(self) -> list[bool]:
        """For each experiment of each record."""
        each = [series.sd.ravel() for record in self.series for series in record]
        starts = np.cumsum([0, *map(len, each[:-1])])
        return np.logical_or.reduceat(np.isfinite(np.concatenate(each)), starts).tolist()

    def data(self, record: int) -> list[Data]:
        return [series.data for series in self.series[record]]

    def labels(self, record: int) -> list[str]:
        """What messages call each of a record's experiments."""
        return [one.name or f"experiment {k}" for k, one in enumerate(self.data(record))]

    def without_grid(self) -> "Records":
        return Records(**{part.name: getattr(self, part.name) for part in fields(Records)})

    @property
    def size(self) -> int:
        """The number of states at all the samples of the longest record."""
        samples = max(sum(len(one.y) for one in record) for record in self.series)
        return samples * len(self.model.states)

    def only(self, records: Sequence[int]) -> Self:
        series, scales = [self.series[k] for k in records], [self.scales[k] for k in records]
        return replace(self, series=series, scales=scales)

    def check_priors(self, fit: str) -> None:
        """For an objective that does not estimate the noise as it goes."""
        if self.space.has_priors and not all(self.has_sd):
            raise InputError(
                f"A Parameter has a prior, which a fit {fit} can only weigh against data of known "
                "noise. Give the data an sd, as in Data(..., sd=0.1), or remove the prior."
            )

    def parameters_at(self, case: Case, theta: Array, at: Points) -> tuple[Parameters, Forcing]:
        """The model's parameters at a point, and within the step that follows it."""
        forcing = forcing_at(self.space.unpack(case, theta, at.experiment), at)
        return forcing(at.t), forcing

    def observe(
        self, t: Number, x: Array, p: Parameters, wanted: Number = True
    ) -> Float[Array, " channels"]:
        """What the channels read, on their scales. Unwanted ones may hold anything finite."""
        read, log = self.model.measure(list(self.channels.values()), t, x, p), self.log
        if not log.any():
            return read
        if (
            self.events or self.has_likelihood
        ):  # nothing is there before a dose, and that may be right
            read = jnp.where(log & (read < LEAST), LEAST, read)
        return jnp.where(log, jnp.log(jnp.where(jnp.logical_and(log, wanted), read, 1.0)), read)


@no_collection()
def read_records(
    model: Model,
    records: Sequence[Sequence[Data]],
    background: object = None,
    covariances: Mapping[str, object] | None = None,
    *,
    raw: bool = False,
    allowed: Sequence[str] = ("data",),
    plain: str = "",
) -> Records:
    """`allowed` are the covariances that the objective can use.

    `plain` names a method that has neither events nor a likelihood, and refuses them.
    """
    refuse_spatial(model)
    everything = [data for record in records for data in record]
    channels, correlation = find_channels(model, everything), None
    series = [[to_series(model, channels, data) for data in record] for record in records]
    every = [one for record in series for one in record]
    eventful, beyond = features(model, channels, everything), beyond_least_squares(channels, every)
    beyond += ["process_noise"] * bool(model.process_noise)
    check_serial(channels, every)
    if plain:
        refuse(plain, eventful + beyond)
    if beyond and covariances and "data" in covariances:
        raise InputError(
            f'The covariance "data" is for plain normal noise, but the fit has {beyond[0]}. '
            "Remove one of them."
        )
    if "data" in (given := check_covariances(covariances, allowed)):
        matrix = covariance('The covariance "data"', given["data"], list(channels))
        if any(np.isfinite(one.sd).any() for record in series for one in record):
            raise InputError(
                'The noise is given twice: as an sd, and as the covariance "data". Remove one.'
            )
        sd, bases = np.sqrt(np.diag(matrix)), [seen.base for seen in channels.values()]
        series = [
            [s._replace(sd=np.broadcast_to(sd * bases, s.y.shape)) for s in r] for r in series
        ]
        correlation = matrix / np.outer(sd, sd) if np.tril(matrix, -1).any() else None
    wide, events, noise = model, None, dict[str, Parameter]()
    if isinstance(model, Curve):
        refuse_without_states(model, plain or next(iter(eventful), ""))
        model = model.observing(channels)
        wide = model.with_a_state()
    if eventful:
        if background is not None:
            raise InputError(
                f"background cannot be used with {eventful[0]}. Give each first state as a "
                "Parameter with a prior, in initial."
            )
        ParameterSpace(model, 1).check_constants(everything)
        every = [one for record in series for one in record]
        wide, channels, events, every = with_events(
            model, channels, every, model.unknowns, model.values()
        )
        each = iter(every)
        series = [[next(each) for _ in record] for record in series]
    if beyond:
        channels, noise, series = with_spreads(model, channels, series)
    scales = RecordScales(wide, channels, series)
    space = ParameterSpace(wide, len(records[0]), raw, noise)
    named = {*wide.initial, *(state for data in everything for state in data.initial)}
    declared = [state for state in wide.states if state in named or (events and events.steady)]
    first = None if background is None else read_background(background, model.states)
    if isinstance(background, Belief):
        stated = bool(beyond) or any(np.isfinite(one.sd).any() for one in series[0])
        first = _joint(background, space, 1.0 if stated else background.noise)
    key = model_key(model, events.actions if events else ())
    parts = wide, channels, space, declared, raw, series, scales, correlation, first, key
    return Records(*parts, given=model, events=events, has_likelihood=bool(beyond))


def _joint(belief: Belief, space: ParameterSpace, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the weight of theta and then the first state. An entry that the earlier fit
    lacked, or held on a bound, has no weight."""
    size, labels = len(belief.mean), space.labels([None])
    variances = dict(zip(belief.labels, np.diag(belief.covariance)[size:], strict=True))
    known = np.array([variances.get(label, 0) > 0 for label in labels], bool)
    places = np.array([belief.labels.index(own) for own in np.compress(known, labels)], int)
    values, order = space.guess.copy(), np.append(size + places, np.arange(size))
    values[known] = belief.values[places]
    slope = np.append(np.where(space.log, values, space.scale)[known], np.ones(size))
    root, kept = np.zeros((len(labels) + size,) * 2), np.append(known, np.ones(size, bool))
    root[np.ix_(kept, kept)] = noise * firm_root(belief.covariance[np.ix_(order, order)]) * slope
    return np.append(space.to_theta(values), belief.mean), root


def refuse(method: str, named: Sequence[str]) -> None:
    """For a method that knows none of these features."""
    if named:
        raise InputError(
            f"{method} cannot be used with {listed(named)}. Use fit with its default objective, "
            "or remove that."
        )


def refuse_without_states(model: Model, feature: str) -> None:
    if model.closed and feature:
        raise InputError(
            f"{feature} is for a model with states, and a Curve has none. Use fit with its "
            "default objective."
        )
