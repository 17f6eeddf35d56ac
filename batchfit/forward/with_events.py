"""Run experiments that have events, from given parameters and by error-controlled steps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.hints import Values
from batchfit.integrate.adaptive import Marching, Method, begin, methods
from batchfit.keys import Key
from batchfit.models.model import Model, Parameters
from batchfit.models.ode import TOLERANCE
from batchfit.models.parameter import Parameter, flatten, unflatten
from batchfit.models.timing import breakpoints_of, timing_of
from batchfit.problem.events.crossing import forcing_at
from batchfit.problem.events.following import ENDLESS, UNSOLVED, fault_text, follow
from batchfit.problem.events.tables import with_tables
from batchfit.problem.events.timeline import with_events
from batchfit.problem.grid import Points, knots, lay_out, padded
from batchfit.problem.layout import declared_state
from batchfit.problem.measurements import Channels, Series


class Forward:
    """One program serves all experiments. Only the times of `unknowns` can be differentiated."""

    def __init__(
        self,
        model: Model,
        channels: Channels,
        series: Sequence[Series],
        values: Parameters,
        unknowns: Mapping[str, Parameter] | None = None,
    ) -> None:
        self.size, self.values = len(model.states), values
        eventful = with_events(model, channels, series, unknowns or {}, values)
        self.model, self.channels, self.events, self.series = eventful
        self.timing = timing_of(self.model, values)
        records = [[one] for one in self.series]
        pieces = [[np.ones(len(knots(self.model, one)) - 1)] for one in self.series]
        grids = list(map(partial(lay_out, self.model), records, pieces))
        grids = with_tables(self.model, self.events, records, grids)
        self.lengths = [len(grid.y) for grid in grids]
        self.grids = [padded(grid, max(self.lengths), grid.y.shape[1]) for grid in grids]
        self._programs: dict[tuple, Callable] = {}
        self._key = Key.fresh()

    def free(self, experiment: int) -> list[str]:
        """The states whose first value nothing gives."""
        series = self.series[experiment]
        pairs = zip(self.model.states, series.line.steady, strict=False)
        given = {*self.model.initial, *series.data.initial}
        return [state for state, steady in pairs if not steady and state not in given]

    def first(self, experiment: int, free: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """By state, what the data give, and a value for those that are `free`."""
        states, initial = self.model.states, self.series[experiment].data.initial
        given, x = ([float(own.get(s, np.nan)) for s in states] for own in (initial, free))
        return np.array(given), np.nan_to_num(x)

    def methods(self) -> Iterator[Method]:
        return methods(self.events.settles, self.timing.between_stops, self.timing.has())

    def stops(self, experiment: int, p: Parameters) -> np.ndarray:
        if self.model.discrete or not self.timing.has():
            return np.zeros(0)
        line = self.series[experiment].line
        span = np.array([[line.start, line.start + line.span]])
        (marks,) = breakpoints_of(self.model, self.timing, {}, span, p=p, key=self._key)
        stops = np.union1d(marks.switches, marks.halved)
        return np.pad(stops, (0, -len(stops) % 16), constant_values=np.inf)

    def arrived(self, at: Points, p: Parameters, x: Array, first: tuple[Values, Values]) -> Array:
        """The state at a point, given the one that the step before led to."""
        fresh = (at.first > 0) | (at.events["fresh"] > 0 if self.events.steady else False)
        x, p = jnp.where(fresh, first[1], x), forcing_at(p, at)(at.t)
        return declared_state(self.model, self.model.states, x, p, at, first[0])

    def read(self, at: Points, p: Parameters, x: Array) -> Array:
        channels = list(self.channels.values())
        return self.model.measure(channels, at.events["clock"], x, forcing_at(p, at)(at.t))

    def step(
        self,
        method: Method,
        at: Points,
        p: Parameters,
        run: Marching,
        stops: Values,
        tolerance: float = TOLERANCE,
    ) -> tuple[Marching, Array]:
        return follow(self.events, self.model, method, at, forcing_at(p, at), run, stops, tolerance)

    def walk(
        self,
        method: Method,
        tolerance: float,
        points: Points,
        numbers: dict,
        first: tuple,
        stops: Array,
    ) -> tuple:
        """At each point: the states, the channels, and any fault."""
        p = {name: unflatten(self.values[name], own) for name, own in numbers.items()}

        def onward(run: Marching, at: Points) -> tuple[Marching, tuple]:
            x = self.arrived(at, p, run.x, first)
            run, fault = self.step(method, at, p, run._replace(x=x), stops, tolerance)
            return run, (x, self.read(at, p, x), fault)

        return jax.lax.scan(onward, begin(jnp.zeros(len(self.model.states))), points)[1]

    def run(
        self, experiment: int, p: Parameters, free: Mapping[str, float]
    ) -> tuple[np.ndarray, np.ndarray, str | None]:
        """At each row: the states and the channels, NaN once it has failed; and why, if known."""
        grid, stops = self.grids[experiment], self.stops(experiment, p)
        numbers = {name: flatten(value) for name, value in p.items()}
        arguments = grid.points, numbers, self.first(experiment, free), stops
        for method in self.methods():
            if (key := (method, len(stops))) not in self._programs:
                walk = partial(self.walk, method, TOLERANCE)
                self._programs[key] = compile_function(walk, *arguments)
            states, read, faults = map(np.asarray, self._programs[key](*arguments))
            final = self.model.discrete or np.isin(faults, [ENDLESS, UNSOLVED]).any()
            if np.isfinite(states).all() or final or (faults.any() and not method.strict):
                break
        (rows,) = grid.rows
        return states[rows, : self.size], read[rows], fault_text(faults, grid.points)
