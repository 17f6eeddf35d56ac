"""The filter that makes a column's noise white.

Noise may be red in time, and smooth along each axis of the pixels. Both are autoregressions, and
each value is predicted from as many of its predecessors as are measured, so gaps and edges need no
further care.
"""

from typing import NamedTuple

import numpy as np

from batchfit.hints import Values
from batchfit.integrate.span import numbers_of
from batchfit.problem.noise import innovation

ORDER = 8  # predecessors along an axis. With 4, a Gaussian blur keeps ripples of 50% in its power.


class Along(NamedTuple):
    """The filter along one axis."""

    taps: Values  # by the number of predecessors, the factors on a value and on each of those
    known: Values  # by value, how many of its predecessors are measured


class Filter(NamedTuple):
    weight: Values  # by value, one over its sd; 0 where nothing is measured or wanted
    memory: Values | None = None  # by value, its correlation with that of the snapshot before
    space: tuple[Along, ...] = ()  # for the last axes
    trust: Values | None = None  # by value, a last factor that is small for an outlier


def shifted(values: Values, steps: int, axis: int) -> Values:
    """Each value's predecessor, so many steps back, or else 0."""
    axis %= values.ndim
    widths = [(steps * (a == axis), 0) for a in range(values.ndim)]
    return numbers_of(values).pad(values, widths)[tuple(map(slice, values.shape))]


def predecessors(measured: np.ndarray, axis: int) -> np.ndarray:
    """By value, how many of those before it are measured without a gap, up to ORDER."""
    run, count = measured, np.zeros(measured.shape, np.int8)
    for steps in range(1, ORDER + 1):
        run = run & np.asarray(shifted(measured, steps, axis))
        count += run
    return count


def whitened(noise: Filter, values: Values) -> Values:
    values = noise.weight * values
    for axis, (taps, known) in enumerate(noise.space, -len(noise.space)):
        taps = numbers_of(values).asarray(taps)
        parts = [taps[:, steps][known] * shifted(values, steps, axis) for steps in range(ORDER + 1)]
        values = sum(parts[1:], parts[0])
    if noise.memory is not None:
        values = innovation(values, shifted(values, 1, 0), noise.memory)
    return values if noise.trust is None else noise.trust * values
