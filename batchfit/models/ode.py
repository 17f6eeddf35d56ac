"""Ordinary differential equations: dx/dt = f(t, x, p)."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function, evaluate
from batchfit.hints import Number, State, UserFunction
from batchfit.integrate.adaptive import Marching, Method, advance, begin, methods
from batchfit.integrate.breakpoints import Breakpoints
from batchfit.integrate.integrators import RK4, explicit_step
from batchfit.models.model import Ends, Forcing, Model, Parameters, ramp
from batchfit.models.timing import breakpoints_of, timing_of

TOLERANCE = 1e-11
MOST_STEPS = 200_000  # between two output times


class ODE(Model):
    """dx/dt = f(t, x, p), with x a 1-D array in the order of `states` and p a dict by name.

    For the states that `algebraic` names, f gives a constraint that must be zero (index 1).
    """

    takes_process_noise = True

    def __init__(self, f: UserFunction, *, algebraic: Sequence[str] = (), **options: Any) -> None:
        self.algebraic = (algebraic,) if isinstance(algebraic, str) else tuple(algebraic)
        super().__init__(f, **options)
        self.check_states("algebraic", self.algebraic)

    def step(self, t: Number, x: State, h: Number, forcing: Forcing) -> State:
        return explicit_step(RK4, lambda t, x: self.field(t, x, forcing(t)), t, x, h)

    def trajectory(self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: Ends) -> np.ndarray:
        timing = timing_of(self, p)
        marks = Breakpoints(np.zeros(0), np.zeros((0, 2)))
        if timing.has() and len(t) > 1:
            (marks,) = breakpoints_of(self, timing, {}, t[None, [0, -1]], p=p)
        switching = timing.between_stops
        sudden = marks.narrow or len(marks.switches) or (switching and switching.in_state)
        if len(t) == 1 or not sudden:
            states = self._smoothly(t, x0, p, inputs)
            if not self._rooted or np.isfinite(states).all():  # or else a state may have run dry
                return states

        def solve(method: Method, x0: Array, t: Array, inputs: dict, stops: Array) -> Array:
            def cross(run: Marching, row: tuple) -> tuple[Marching, Array]:
                start, h, ends = row
                f = lambda t, x: self.field(t, x, ramp(p, ends, start, h)(t))  # noqa: E731
                run = advance(method, f, start, h, run, stops, TOLERANCE)
                return run, run.x

            return jax.lax.scan(cross, begin(x0), (t[:-1], t[1:] - t[:-1], inputs))[1]

        stops = np.union1d(marks.switches, marks.halved)
        for method in methods(False, switching, timing.has()):
            states = np.vstack([x0, evaluate(partial(solve, method), x0, t, inputs, stops)])
            if np.isfinite(states).all():
                break
        return states

    def _smoothly(self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: Ends) -> np.ndarray:
        """By LSODA, which copes with stiffness. It restarts wherever an input may jump."""
        from scipy.integrate import ode

        def slope(elapsed: Array, x: Array, start: Array, h: Array, ends: dict) -> Array:
            time = start + elapsed
            return self.field(time, x, ramp(p, ends, start, h)(time))

        def arguments(n: int) -> tuple:
            return t[n], t[n + 1] - t[n], {name: u[n] for name, u in inputs.items()}

        states = np.full((len(t), len(x0)), np.nan)
        states[0] = x0
        if len(t) == 1:
            return states
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="lsoda")
            current = arguments(0)
            compiled = compile_function(slope, np.float64(0), x0, *current)
            solver = ode(lambda s, x: np.asarray(compiled(np.float64(s), x, *current)))
            floor = TOLERANCE * 1e-3 * np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1.0)
            solver.set_integrator("lsoda", rtol=TOLERANCE, atol=floor, nsteps=MOST_STEPS)
            for n in range(len(t) - 1):
                if inputs or n == 0:
                    current = arguments(n)
                    solver.set_initial_value(states[n], 0.0)
                reached = solver.integrate(t[n + 1] - current[0])
                if not solver.successful() or not np.isfinite(reached).all():
                    break
                states[n + 1] = reached
        return states
