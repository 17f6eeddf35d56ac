"""The model linearised along experiments that have events. Each of its points is a node."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.observability.tangent import Diverged, LinearModel, Record
from batchfit.analysis.observability.unknowns import UnknownsLayout
from batchfit.compiling import compile_function
from batchfit.forward.with_events import Forward
from batchfit.integrate.adaptive import Marching, Method, begin
from batchfit.integrate.events import Switching
from batchfit.problem.events.following import fault_text
from batchfit.problem.grid import Points


class TangentWithEvents:
    """Like `Tangent`. A record begins where its timeline opens, so settling counts as its start."""

    def __init__(self, forward: Forward, layout: UnknownsLayout) -> None:
        self.forward, self.layout = forward, layout
        self._programs: dict[tuple, Callable] = {}

    def __call__(self, record: Record, *, follow_fit: bool = False) -> LinearModel:
        forward, number = self.forward, record.number
        points, size = forward.grids[number].points, len(forward.model.states)
        first = forward.first(number, dict(zip(forward.model.states, record.start, strict=True)))
        stops = forward.stops(number, record.values)
        arguments = points, *self.layout.split(record.values), first, stops
        for method in forward.methods():
            if forward.timing.in_time:
                method = method._replace(
                    switching=replace(method.switching or Switching(), in_time=3)
                )
            if (key := (method, len(stops))) not in self._programs:
                self._programs[key] = compile_function(partial(self._walk, method), *arguments)
            found = [
                np.asarray(part)[: forward.lengths[number]]
                for part in self._programs[key](*arguments)
            ]
            x, arrivals, y, outputs, steps, faults = found
            if np.isfinite(x).all() or faults.any():
                break
        if not (np.isfinite(x).all() and np.isfinite(steps[:-1]).all()):
            fault = fault_text(faults, points) or "the solution or its derivative is not finite."
            raise Diverged(f"At these parameters, {fault}")
        opening, initial = len(x) - len(record.t), np.zeros((size, arrivals.shape[2] - size))
        for n in range(opening + 1):
            initial = steps[n - 1][:, :size] @ initial + steps[n - 1][:, size:] if n else initial
            initial = arrivals[n][:, :size] @ initial + arrivals[n][:, size:]
        x, y, outputs, steps = (part[opening:] for part in (x, y, outputs, steps[:-1]))
        peak = np.maximum.accumulate(np.abs(x))
        return LinearModel(x, peak, steps, np.arange(len(x)), y, outputs, initial)

    def _walk(
        self, method: Method, points: Points, q: Array, known: Array, first: tuple, stops: Array
    ) -> tuple:
        forward = self.forward

        def linear(function: Callable, x: Array) -> tuple:
            """`function(p, x)` gives an array and whatever else."""

            def of_both(x: Array, q: Array) -> tuple:
                value, rest = function(self.layout.join(q, known), x)
                return value, (value, rest)

            blocks, (value, rest) = jax.jacfwd(of_both, (0, 1), has_aux=True)(x, q)
            return value, jnp.hstack(blocks), rest

        def onward(run: Marching, at: Points) -> tuple[Marching, tuple]:
            def step(p: dict, x: Array) -> tuple:
                later, fault = forward.step(method, at, p, run._replace(x=x), stops)
                return later.x, (later, fault)

            x, arrival, _ = linear(lambda p, x: (forward.arrived(at, p, x, first), None), run.x)
            y, outputs, _ = linear(lambda p, x: (forward.read(at, p, x), None), x)
            _, slopes, (later, fault) = linear(step, x)
            return later, (x, arrival, y, outputs, slopes, fault)

        return jax.lax.scan(onward, begin(jnp.zeros(len(forward.model.states))), points)[1]
