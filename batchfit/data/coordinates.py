"""Where and when measurements were taken, and what their source says of them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Attributes = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Axis:
    """`values` are as the source has them, or None if it gives none."""

    name: str
    values: np.ndarray | None = None
    attributes: Attributes = field(default_factory=dict)
    guessed: bool = False  # only its name and length tie it to the measurements
    descending: bool = False  # the model's grid runs the other way
    repeated: bool = False  # the model's grid lacks the highest point, which repeats the lowest

    @property
    def label(self) -> str:
        return with_units(self.name, self.attributes)

    @property
    def positions(self) -> np.ndarray:
        """Of the points of the model's grid."""
        assert self.values is not None
        rising = self.values[::-1] if self.descending else self.values
        return rising[: len(rising) - self.repeated]


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A PDE's data have `fields`, and their `space` is in the order of the model's axes."""

    time: Axis = field(default_factory=lambda: Axis("t"))  # its values are dates or durations
    t: np.ndarray | None = None  # the numbers that stand for those
    time_unit: str = ""  # of those numbers, such as "d since 2020-01-01"
    space: tuple[Axis, ...] = ()
    variables: dict[str, Attributes] = field(default_factory=dict)
    attributes: Attributes = field(default_factory=dict)  # of the whole source
    fields: tuple[str, ...] = ()  # what the source calls each of the model's fields
    transposed: bool = False  # the source has the axes of `space` in the reverse order

    @property
    def time_label(self) -> str:
        name = "time" if self.time.name in ("t", "tt") else self.time.name
        units = {"units": self.time_unit} if self.time_unit else self.time.attributes
        return with_units(name, units)

    @property
    def points(self) -> tuple[int, ...]:
        return tuple(len(axis.positions) for axis in self.space)

    def label(self, variable: str) -> str:
        return with_units(variable, self.variables.get(variable, {}))

    def as_fields(self, flat: np.ndarray) -> np.ndarray:
        """Times x a PDE's flat states, as times x fields x points."""
        shape = len(flat), len(self.fields), *self.points
        if flat.size == math.prod(shape):
            return flat.reshape(shape)
        parts = np.split(flat, 2, axis=1)
        joined = np.empty(shape, complex)
        joined.real, joined.imag = (part.reshape(shape) for part in parts)
        return joined


def with_units(name: str, attributes: Attributes) -> str:
    units = str(attributes.get("units", "")).strip()
    return f"{name} ({units})" if units not in ("", "1") else name
