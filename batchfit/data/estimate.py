"""One record's estimate beside its data, in the one form that plots and datasets are made from."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from batchfit.data.coordinates import Coordinates
from batchfit.hints import Json


class Readings(NamedTuple):
    """One sensor's column, with time first."""

    measured: np.ndarray
    fitted: np.ndarray
    at: np.ndarray | None  # (times x) sensors x dimensions, or None for the pixels


def by_sensor(
    sensors: dict[str, Json], measured: np.ndarray, fitted: np.ndarray
) -> dict[str, Readings]:
    """From times x channels, and each sensor's "shape", "at", and whether it is "complex"."""
    found, start = {}, 0
    for name, own in sensors.items():
        place = slice(start, start := start + math.prod(own["shape"]))
        arrays = [a[:, place].reshape(-1, *own["shape"]) for a in (measured, fitted)]
        arrays = [a[:, 0] + 1j * a[:, 1] if own["complex"] else a for a in arrays]
        found[name] = Readings(arrays[0], arrays[1], own["at"])
    return found


@dataclass(frozen=True, eq=False)
class Estimate:
    t: np.ndarray
    state_names: tuple[str, ...]
    states: np.ndarray  # times x states
    errors: np.ndarray | None  # the same
    channels: tuple[str, ...]
    measured: np.ndarray  # times x channels
    fitted: np.ndarray  # the same
    coordinates: Coordinates
    sensors: dict[str, Readings] = field(
        default_factory=dict
    )  # the channels again, if they are those

    @cached_property
    def direct(self) -> bool:
        """Whether every channel is named after a state."""
        return not self.sensors and set(self.channels) <= set(self.state_names)

    @cached_property
    def _by_state(self) -> list[np.ndarray | None]:
        if not self.direct:
            return [None, None]
        places = {name: index for index, name in enumerate(self.state_names)}
        spread = np.full((2, *self.states.shape), np.nan)
        spread[:, :, [places[name] for name in self.channels]] = self.measured, self.fitted
        return list(spread)

    def flat(self) -> list[np.ndarray | None]:
        """The states, their errors, the data and their fit, each as times x states, or None."""
        return [self.states, self.errors, *self._by_state]

    def fields(self) -> list[np.ndarray | None]:
        """The same of a PDE, each as times x fields x points."""
        return [None if part is None else self.coordinates.as_fields(part) for part in self.flat()]

    def field_picture(self) -> tuple:
        """The arguments of `field_figure`."""
        where = self.coordinates
        names, positions = map(where.label, where.fields), [a.positions for a in where.space]
        labels = [where.time_label, *(axis.label for axis in where.space)]
        return self.t, self.fields(), list(names), positions, labels

    def series_picture(self) -> tuple:
        """The arguments of `series_figure`."""
        names = () if self.coordinates.fields else self.state_names
        states = dict(zip(names, self.states.T, strict=False))
        errors = {} if self.errors is None else dict(zip(names, self.errors.T, strict=False))
        for name, curve in zip(self.channels, self.fitted.T, strict=True):
            if name in errors and not np.ptp(curve - states[name]) <= 1e-9 * np.abs(curve).max():
                del errors[name]  # the channel has the state's name, but is a function of it
        labels = {name: self.coordinates.label(name) for name in self.channels}
        data = self.t, self.measured, self.fitted, self.channels
        return *data, states, errors, labels, self.coordinates.time_label
