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
from batchfit.integrate import waves
from batchfit.integrate.lean import lean, narrowed
from batchfit.integrate.marching import march, march_with_adjoint
from batchfit.integrate.sampling import at_points, in_parts, on_pixels, point_weights
from batchfit.integrate.spectral import Weights, etd_weights
from batchfit.integrate.walls import Side
from batchfit.links.field_4dvar import margins
from batchfit.links.field_4dvar.given import Course, Given
from batchfit.links.field_4dvar.unknowns import ERROR, FIRST, OFFSETS, THETA, Unknowns, from_line
from batchfit.models.model import Forcing, Parameters, ramp
from batchfit.models.observation import Sensor
from batchfit.models.pde import PDE
from batchfit.problem.fields.record import FieldRecord, is_formula

TINY = 1e-30  # stands for a reading that is not positive, under a logarithm


class Operands(NamedTuple):
    theta: Array
    coefficients: dict[str, Array]
    beyond: dict[Side, Array]


class Simulated(NamedTuple):
    readings: list[Values]  # by column, shaped like its data
    states: Values  # times x each experiment's planes x the pixels
    coefficients: Mapping[str, Values]  # on the pixels
    unread: list[Values]  # the readings of the columns that have no measurement


class Reader(NamedTuple):
    sensor: Sensor | None
    at: np.ndarray | None  # if they stay
    channels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Flow:
    """With `room` for so many steps it has reverse mode only, and without it forward mode only."""

    unknowns: Unknowns
    readers: tuple[Reader, ...]
    measured: tuple[bool, ...]  # for each reader, in each experiment
    points: tuple[int, ...]
    narrow: bool = False  # it simulates in float32
    room: int = 0

    @classmethod
    def of(cls, record: FieldRecord, unknowns: Unknowns) -> "Flow":
        readers = tuple(
            Reader(own.sensor, None if own.moves else own.at, own.channels)
            for own in record.every
            if not own.experiment
        )
        measured = tuple(bool(np.isfinite(own.y).any()) for own in record.every)
        return cls(unknowns, readers, measured, unknowns.domain.grid.points)

    @cached_property
    def model(self) -> PDE:
        return self.unknowns.domain.on(self.points)

    def read(self, given: Given, x: Array, states: bool = True) -> Simulated:
        """Rows beyond the horizon mean nothing."""
        own, model, count = self.unknowns, self.unknowns.model, self.unknowns.experiments
        coefficients = {
            name: from_line(model.unknowns[name], own.on_points(x, f"p:{name}", self.points)[0])
            for name in model.varying
        }

        def experiment(course: Course, parts: dict, beyond: dict) -> tuple[list[Array], Array]:
            operands = Operands(x[own.places[THETA]], coefficients, beyond)
            return self._experiment(given._replace(course=course), operands, parts, states)

        parts = {name: own.part(x, name) for name in (FIRST, ERROR) if name in own.parts}
        beyond = {side: own.on_points(x, side, self.points) for side in model.open_sides}
        each = jax.tree.map(lambda a: a.reshape(count, -1, *a.shape[1:]), (parts, beyond))
        if count == 1:  # which spares the loops from being traced again
            found = [experiment(*jax.tree.map(lambda a: jnp.asarray(a)[0], (given.course, *each)))]
        else:
            together = jax.vmap(experiment)(given.course, *each)
            found = [jax.tree.map(lambda a, k=k: a[k], together) for k in range(count)]
        every = [*zip((read for own, _ in found for read in own), self.measured, strict=True)]
        readings: list[Values] = [read for read, measured in every if measured]
        for k, offset in enumerate(x[own.places[OFFSETS]]):
            readings[k] = readings[k] + offset
        return Simulated(
            readings,
            jnp.concatenate([planes for _, planes in found], axis=1),
            {name: self._pixels(values) for name, values in coefficients.items()},
            [read for read, measured in every if not measured],
        )

    def _pixels(self, u: Array, width: float = 0.0) -> Array:
        return on_pixels(self.model.grid, self.unknowns.model.grid, u, width)

    def _forcing(self, given: Given, operands: Operands, n: Array | int) -> Forcing:
        """The parameters within the interval that follows snapshot n."""
        course = given.course
        p = self.unknowns.space.unpack(given.case, operands.theta, jnp.asarray(course.number))
        ends = {name: jnp.asarray(own)[n] for name, own in course.inputs.items()}
        gap = course.t[jnp.minimum(n + 1, len(course.t) - 1)] - course.t[n]
        return ramp(p | operands.coefficients, ends, course.t[n], gap)

    def _length(self, given: Given, n: Array) -> Array:
        t, counts = given.course.t, given.course.plan.counts
        return (t[n + 1] - t[n]) / jnp.maximum(counts[n], 1)

    def _step(
        self, given: Given, operands: Operands, weights: Weights, n: Array, j: Array, v: Array
    ) -> Array:
        course, h = given.course, self._length(given, n)
        t, forcing = course.t[n] + j * h, self._forcing(given, operands, n)
        drawn = partial(margins.drawn, self.model, operands.beyond, course.t, course.spacing)
        step = self.model.stepper(t, h, forcing, weights, drawn if operands.beyond else None)
        return self._lean(step)(t, v)

    def _lean(self, function: Callable) -> Callable:
        return lean(function, self.narrow, bool(self.room))

    def _first(self, given: Given, first: Array, p: Parameters) -> Array:
        """The first state on this grid, before any constraint."""
        domain, course = self.unknowns.domain, given.course
        state = domain.lift(course.t[0], p) + domain.from_waves(first.ravel())
        if course.first is not None:
            formulas = [s for s, value in domain.initial.items() if is_formula(value)]
            place = dict(zip(domain.states, range(domain.size), strict=True))
            if formulas:
                values = jnp.stack([domain.initial_value(s, p) * 1.0 for s in formulas])
                declared = state.at[np.array([place[s] for s in formulas])].set(values)
                state = jnp.where(course.opens, declared, state)
            state = jnp.where(jnp.isnan(course.first), state, course.first)
        return domain.resample(course.t[0], state, p, self.model)

    def _kicks(self, given: Given, errors: Array, first: Array) -> Array:
        """The model's error in each interval, as spectra. A constraint holds near `first`."""
        domain, model, gaps = self.unknowns.domain, self.model, jnp.diff(given.course.t)
        errors = errors.reshape(domain.planes, len(gaps), *errors.shape[1:]).swapaxes(0, 1)
        planes = waves.resampled(
            domain.grid, waves.from_waves(domain.grid, errors), {}, self.points, False
        )
        in_time = margins.in_time(
            (np.arange(len(gaps)) + 0.5)[:, None], np.array([0, len(gaps)]), len(gaps)
        )
        kicks = (
            jnp.sqrt(gaps / given.course.spacing)[:, None] * in_time @ planes.reshape(len(gaps), -1)
        )
        if model.constraint is not None:
            kicks = jax.vmap(model.admissible)(first + kicks) - model.admissible(first)
        return jax.vmap(model.grid.spectrum)(model.unflatten(kicks))

    def _spectra(self, given: Given, operands: Operands, parts: dict[str, Array]) -> Array:
        course, model = given.course, self.model

        def weights(n: Array) -> Weights:
            p = self._forcing(given, operands, n)(course.t[n])
            return etd_weights(model.rates(p), self._length(given, n))

        first = self._first(given, parts[FIRST], self._forcing(given, operands, 0)(course.t[0]))
        kicks = self._kicks(given, parts[ERROR], first) if ERROR in parts else None
        first = model.grid.spectrum(model.unflatten(model.admissible(first)))
        arrays = jax.vmap(weights)(jnp.asarray(course.examples)), first, kicks
        arguments = course.plan, given, operands, *(narrowed(arrays) if self.narrow else arrays)
        if self.room:
            return march_with_adjoint(self._step, self.room, *arguments)
        return march(self._step, *arguments)

    def _experiment(
        self, given: Given, operands: Operands, parts: dict[str, Array], states: bool
    ) -> tuple[list[Array], Array]:
        """Each reader's readings, and the planes."""
        model, own = self.model, self.unknowns.model
        matrices = [point_weights(model.grid, at, s.width if s else 0) for s, at, _ in self.readers]

        def snapshot(n: Array, v: Array, moving: list[list[Array]]) -> tuple[list[Array], Array]:
            t = given.course.t[n]
            p = self._forcing(given, operands, n)(t)
            u, readings = model.on_pixels(t, v, p), []
            planes = self._pixels(in_parts(u).reshape(model.planes, *self.points))
            for (sensor, _, names), fixed, now in zip(self.readers, matrices, moving, strict=True):
                if sensor is None:
                    seen = [own.observe[name] for name in names]
                    at_pixels = p | {k: self._pixels(p[k]) for k in own.varying}
                    read = own.measure(seen, t, planes.ravel(), at_pixels)
                    readings.append(jnp.log(jnp.maximum(read, TINY)) if seen[0].logged else read)
                    continue
                sensed, weights = in_parts(model.sensed(sensor, t, u, p)), now or fixed
                readings.append(
                    at_points(sensed, weights) if weights else self._pixels(sensed, sensor.width)
                )
            return readings, planes if states else jnp.zeros(0)

        rows = np.arange(self.unknowns.times), self._spectra(given, operands, parts)
        return jax.vmap(self._lean(snapshot))(*rows, given.course.moving)
