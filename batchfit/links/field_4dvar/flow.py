"""From a field's unknowns to its snapshots and its sensors' readings, on a grid of its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Values
from batchfit.integrate.lean import lean, narrowed
from batchfit.integrate.marching import Timetable, march, march_with_adjoint
from batchfit.integrate.sampling import at_points, in_parts, on_pixels, point_weights
from batchfit.integrate.spectral import Weights, etd_weights
from batchfit.integrate.walls import Side
from batchfit.links.field_4dvar import margins
from batchfit.links.field_4dvar.unknowns import FIRST, OFFSETS, THETA, Unknowns, from_line
from batchfit.models.model import Forcing, Parameters, ramp
from batchfit.models.observation import Sensor
from batchfit.models.pde import PDE
from batchfit.problem.case import Case
from batchfit.problem.field_record import FieldRecord


class Given(NamedTuple):
    """All that a simulation reads beside the unknowns."""

    plan: Timetable
    case: Case  # the parameters' scales, and the known ones
    inputs: Mapping[str, Values]


class Operands(NamedTuple):
    theta: Array
    coefficients: dict[str, Array]
    beyond: dict[Side, Array]


class Simulated(NamedTuple):
    readings: list[Values]  # by column, shaped like its data
    states: Values  # times x planes x the pixels
    coefficients: Mapping[str, Values]  # on the pixels


class Reader(NamedTuple):
    sensor: Sensor
    at: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Flow:
    """With `room` for so many steps it has reverse mode only, and without it forward mode only."""

    unknowns: Unknowns
    t: np.ndarray
    readers: tuple[Reader, ...]
    points: tuple[int, ...]
    narrow: bool = False  # it simulates in float32
    room: int = 0

    @classmethod
    def of(cls, record: FieldRecord, unknowns: Unknowns) -> "Flow":
        readers = tuple(Reader(own.sensor, own.at) for own in record.columns)
        return cls(unknowns, record.t, readers, unknowns.domain.grid.points)

    @cached_property
    def model(self) -> PDE:
        return self.unknowns.domain.on(self.points)

    @cached_property
    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """An interval of each kind, and each interval's kind. Those of a kind share their steps."""
        gaps = np.diff(self.t)
        labels = np.arange(len(gaps)) if self.model.inputs else np.round(gaps / gaps.max(), 10)
        return np.unique(labels, return_index=True, return_inverse=True)[1:]

    def timetable(self, substeps: int, horizon: int) -> Timetable:
        """With `substeps` in the median interval, and steps no longer in any other."""
        (examples, rows), gaps = self._kinds, np.diff(self.t)
        counts = np.ceil(substeps * gaps[examples] / np.median(gaps[gaps > 0]) - 1e-6).astype(int)
        return Timetable(counts[rows], rows, np.array(horizon))

    def _forcing(self, given: Given, operands: Operands, n: Array) -> Forcing:
        """The parameters within the interval that follows snapshot n."""
        p = self.unknowns.space.unpack(given.case, operands.theta, jnp.zeros(()))
        ends = {name: jnp.asarray(own)[n] for name, own in given.inputs.items()}
        gaps = jnp.asarray(np.diff(self.t, append=self.t[-1]))
        return ramp(p | operands.coefficients, ends, jnp.asarray(self.t)[n], gaps[n])

    def _length(self, given: Given, n: Array) -> Array:
        return jnp.asarray(np.diff(self.t))[n] / jnp.maximum(jnp.asarray(given.plan.counts)[n], 1)

    def _step(
        self, given: Given, operands: Operands, weights: Weights, n: Array, j: Array, v: Array
    ) -> Array:
        h = self._length(given, n)
        t, forcing = jnp.asarray(self.t)[n] + j * h, self._forcing(given, operands, n)
        drawn = partial(margins.drawn, self.model, operands.beyond, self.t)
        step = self.model.stepper(t, h, forcing, weights, drawn if operands.beyond else None)
        return self._lean(step)(t, v)

    def _lean(self, function: Callable) -> Callable:
        return lean(function, self.narrow, bool(self.room))

    def operands(self, x: Array) -> Operands:
        own, model = self.unknowns, self.unknowns.model
        coefficients = {
            name: from_line(model.unknowns[name], own.on_points(x, f"p:{name}", self.points)[0])
            for name in model.varying
        }
        beyond = {side: own.on_points(x, side, self.points) for side in model.open_sides}
        return Operands(x[own.places[THETA]], coefficients, beyond)

    def _first(self, x: Array, p: Parameters) -> Array:
        """The first state's spectrum."""
        domain, model, t = self.unknowns.domain, self.model, self.t[0]
        state = domain.lift(t, p) + domain.from_waves(x[self.unknowns.places[FIRST]])
        state = model.admissible(domain.resample(t, state, p, model))
        return model.grid.spectrum(model.unflatten(state))

    def spectra(self, given: Given, x: Array) -> tuple[Operands, Array]:
        operands = self.operands(x)

        def weights(n: Array) -> Weights:
            p = self._forcing(given, operands, n)(jnp.asarray(self.t)[n])
            return etd_weights(self.model.rates(p), self._length(given, n))

        first = self._first(x, self._forcing(given, operands, jnp.asarray(0))(self.t[0]))
        table = jax.vmap(weights)(jnp.asarray(self._kinds[0]))
        table, first = narrowed((table, first)) if self.narrow else (table, first)
        arguments = given.plan, given, operands, table, first
        if self.room:
            return operands, march_with_adjoint(self._step, self.room, *arguments)
        return operands, march(self._step, *arguments)

    def read(self, given: Given, x: Array, states: bool = True) -> Simulated:
        """Rows beyond the horizon mean nothing."""
        (operands, spectra), model = self.spectra(given, x), self.model
        matrices = [point_weights(model.grid, own.at, own.sensor.width) for own in self.readers]
        pixels = partial(on_pixels, model.grid, self.unknowns.model.grid)

        def snapshot(n: Array, v: Array, moving: list[list[Array]]) -> tuple[list[Array], Array]:
            t = jnp.asarray(self.t)[n]
            p = self._forcing(given, operands, n)(t)
            u, readings = model.on_pixels(t, v, p), []
            for reader, own, now in zip(self.readers, matrices, moving, strict=True):
                sensed = in_parts(model.sensed(reader.sensor, t, u, p))
                width = reader.sensor.width
                readings.append(at_points(sensed, now or own) if own else pixels(sensed, width))
            planes = in_parts(u).reshape(model.planes, *self.points)
            return readings, pixels(planes) if states else jnp.zeros(0)

        moving = [[matrix for matrix in own if matrix.ndim == 3] for own in matrices]
        readings, planes = jax.vmap(self._lean(snapshot))(np.arange(len(self.t)), spectra, moving)
        for k, offset in enumerate(x[self.unknowns.places[OFFSETS]]):
            readings[k] = readings[k] + offset
        coefficients = {name: pixels(own) for name, own in operands.coefficients.items()}
        return Simulated(readings, planes, coefficients)
