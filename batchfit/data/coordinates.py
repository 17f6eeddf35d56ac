"""Where and when measurements were taken, and what their source says of them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

Attributes = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Axis:
    """`values` ascend. They are None if the source names the axis, but gives no positions."""

    name: str
    values: np.ndarray | None = None
    attributes: Attributes = field(default_factory=dict)
    descending: bool = False  # in the source

    @property
    def label(self) -> str:
        return with_units(self.name, self.attributes)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The values of `time` are those of the source, such as dates, one for each of `t`."""

    time: Axis = field(default_factory=lambda: Axis("t"))
    t: np.ndarray | None = None
    space: tuple[Axis, ...] = ()
    variables: dict[str, Attributes] = field(default_factory=dict)
    attributes: Attributes = field(default_factory=dict)  # of the whole file


def with_units(name: str, attributes: Attributes) -> str:
    units = str(attributes.get("units", "")).strip()
    return f"{name} ({units})" if units not in ("", "1") else name
