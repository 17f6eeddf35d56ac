"""Delay differential equations: dx/dt = f(t, x(t), past, p), with past[k] = x(t - delay[k])."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.compiling import evaluate
from batchfit.errors import InputError, listed
from batchfit.hints import Number, State, UserFunction
from batchfit.integrate.adaptive import Method, methods
from batchfit.integrate.events import ROUNDING, Switching
from batchfit.integrate.retarded import Trail, advance_trail, empty_trail
from batchfit.integrate.switches import smooth
from batchfit.models.checks import check_function
from batchfit.models.model import Ends, Forcing, Model, Parameters, as_real, ramp
from batchfit.models.parameter import Coefficient, Parameter, as_value, flatten
from batchfit.models.timing import breakpoints_of, jumps_in_time, timing_of

TOLERANCE = 1e-8  # of a cubic through a step
MOST_JUMPS = 4  # of the history, that are sought within one step


class DDE(Model):
    """dx/dt = f(t, x, past, p), where past[k] is the state delays[k] earlier.

    It takes the keywords of `ODE`, and:

    delays: each the name of a parameter, or g(t, x, p) for a delay that varies. A named one that
        is unknown needs both bounds.
    history: g(t, p), the state up to and at the start, which may jump. Without it, a state that
        has an `initial` value was constant until then, and a fit estimates the history of the rest.
    """

    IDENTITY = (*Model.IDENTITY, "delays", "history")

    def __init__(
        self,
        f: UserFunction,
        *,
        delays: Sequence[str | UserFunction] = (),
        history: UserFunction | None = None,
        **options: Any,
    ) -> None:
        self.delays = (delays,) if isinstance(delays, str) or callable(delays) else delays  # type: ignore[assignment]
        self.history = history
        super().__init__(f, **options)
        self.delays = tuple(self.delays)

    def _check_declarations(self) -> None:
        super()._check_declarations()
        delays = self.delays if isinstance(self.delays, list | tuple) else ()
        names = [delay for delay in delays if not callable(delay)]
        if not delays or not all(isinstance(n, str) and n in self.parameters for n in names):
            raise InputError(
                f'delays must name parameters, as in delays=["tau"], or be functions g(t, x, p), '
                f"but is {self.delays!r}. The parameters are: {listed(self.parameters)}."
            )
        for name in names:
            self.delay_range(name, self.parameters[name])
        for name, g in self.further_functions().items():
            check_function(self, f"The {name}", g, [(), (1,)], "one number")
        if self.history is None:
            return
        if not callable(self.history):
            raise InputError(
                f"history must be a function g(t, p), but is {self.history!r}. For a constant "
                "history, give the states' values as initial=."
            )
        if self.initial:
            raise InputError(
                "history sets the initial state too. Give it or initial, not both. For a jump at "
                "the start, write a history such as jnp.where(t < 0, before, first)."
            )
        size, g = len(self.states), self.history
        shapes = [(size,), ()] if size == 1 else [(size,)]
        expected = f"one value for each of the states ({listed(self.states)})"
        check_function(self, "The history", lambda t, x, p: g(t, p), shapes, expected)

    def further_functions(self) -> dict[str, UserFunction]:
        return {f"delay {k}": g for k, g in enumerate(self.delays) if callable(g)}

    @staticmethod
    def delay_range(name: str, value: object) -> tuple[float, float]:
        """The least and the greatest value of a delay, known or not."""
        unknown = value if isinstance(value, Parameter) else None
        ends = np.concatenate(unknown.limits) if unknown else np.tile(flatten(as_value(value)), 2)
        if len(ends) != 2:
            raise InputError(
                f"The delay {name} must be one number. Give each delay a name of its own, as in "
                'delays=["tau1", "tau2"].'
            )
        if unknown and not np.isfinite(ends).all():
            raise InputError(
                f"The unknown delay {name} needs both bounds, between which it is searched for: "
                "for example Parameter(lower=0.5, upper=10)."
            )
        if not 0 <= ends[0] < np.inf:
            what = f"has the lower bound {ends[0]:g}" if unknown else f"is {ends[0]:g}"
            raise InputError(
                f"The delay {name} {what}, but a delay must be finite and not negative: past[k] is "
                "the state that long ago."
            )
        return float(ends[0]), float(ends[1])

    def slope(
        self, t: Number, x: State, past: Float[Array, "delays states"], p: Parameters
    ) -> State:
        """The user's function, as an array."""
        return self.called(lambda: as_real(self.f(t, x, past, p), x.dtype))

    def field(self, t: Number, x: State, p: Parameters) -> State:
        """The slope after a constant history, by which the function is checked."""
        varies = self.further_functions()  # so that the switches of a delay are seen
        past = [x + 0 * lag if varies else x for lag in self.lags(t, x, p)]
        return self.slope(t, x, jnp.stack(past), p)

    def lags(self, t: Number, x: State, p: Parameters) -> list[Array]:
        return [self._reading(g, t, x, p) if callable(g) else p[g] for g in self.delays]

    def earlier_times(self, t: Number, x: State, p: Parameters) -> list[Array]:
        """NaN for a delay that is negative."""

        def then(t: Array, lag: Array) -> Array:
            return jnp.where(lag < -ROUNDING * abs(t), np.nan, t - jnp.maximum(lag, 0))

        return [smooth(then)(t, lag) for lag in self.lags(t, x, p)]

    @property
    def jumps(self) -> int:
        """How many times the history may jump."""
        if self.history is None:
            return 0
        return jumps_in_time(self, lambda t, x, p: self.earlier(t, p))

    def with_jumps(self, switching: Switching | None) -> Switching | None:
        """A step also seeks the times at which a delay reaches a jump of the history."""
        if not (jumps := min(self.jumps * len(self.delays), MOST_JUMPS)):
            return switching
        own = switching or Switching()
        return replace(own, in_time=own.in_time + jumps)

    def past(
        self,
        then: Number,
        start: Number,
        later: Array,
        history: Callable[[Array], Array],
        known: Number = True,
    ) -> State:
        """The state at a time: of the `known` states' history before the start, else `later`."""

        def inside(then: Array, start: Array) -> Array:
            return jnp.minimum(then, start - (ROUNDING * abs(start) + 1e-200))

        before = then < start if self.jumps else smooth(jnp.less)(then, start)
        return jnp.where(
            jnp.logical_and(before, known), history(smooth(inside)(then, start)), later
        )

    def earlier(self, t: Number, p: Parameters) -> State:
        """The declared history."""
        assert self.history is not None
        return jnp.reshape(as_real(self.history(t, p), np.dtype(float)), len(self.states))

    def step(self, t: Number, x: State, h: Number, forcing: Forcing) -> State:
        raise InputError(
            "A DDE's future does not follow from its present state alone, which this method "
            "assumes. Use simulate, or fit with Strong4DVar or Weak4DVar."
        )

    def trajectory(self, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: Ends) -> np.ndarray:
        """After the declared history, or else after a constant one."""
        for name in (delay for delay in self.delays if isinstance(delay, str)):
            self.delay_range(name, p[name])
        timing, stops = timing_of(self, p), np.zeros(0)
        if timing.has() and len(t) > 1:
            (marks,) = breakpoints_of(self, timing, {}, t[None, [0, -1]], p=p)
            stops = np.union1d(marks.switches, marks.halved)

        def solve(method: Method, x0: Array, t: Array, inputs: dict, stops: Array) -> tuple:
            def history(then: Array) -> Array:
                return x0 if self.history is None else self.earlier(then, p)

            def cross(trail: Trail, row: tuple) -> tuple[Trail, tuple]:
                start, h, ends = row
                forcing = ramp(p, ends, start, h)

                def field(trail: Trail, now: Number, x: Array) -> Array:
                    past = [
                        self.past(then, t[0], smooth(Trail.at)(trail, then, now, x), history)
                        for then in self.earlier_times(now, x, forcing(now))
                    ]
                    return self.slope(now, x, jnp.stack(past), forcing(now))

                lags = (self.lags(at, trail.x, forcing(at)) for at in (start, start + h))
                least = jnp.min(jnp.array([*lags]))
                trail = advance_trail(method, field, start, h, trail, stops, TOLERANCE)
                return trail, (trail.x, least)

            first, rows = history(t[0]), (t[:-1], t[1:] - t[:-1], inputs)
            states, least = jax.lax.scan(cross, empty_trail(method, t[0], first), rows)[1]
            return jnp.vstack([first, states]), least

        for method in methods(False, self.with_jumps(timing.between_stops), timing.has()):
            states, least = evaluate(partial(solve, method), x0, t, inputs, stops)
            if np.isfinite(states).all():
                break
            if least[(n := np.argmin(np.isfinite(states).all(axis=1)) - 1)] < 0:
                raise InputError(
                    f"A delay is {least[n]:g} near t = {t[n + 1]:g}, but must not be negative: "
                    "past[k] is the state that long ago."
                )
        return states


def mackey_glass(
    beta: Coefficient = 2.0,
    gamma: Coefficient = 1.0,
    tau: Coefficient = 2.38,
    n: Coefficient = 10.0,
    **options: Any,
) -> DDE:
    """Mackey-Glass: dx/dt = beta x(t - tau) / (1 + |x(t - tau)|^n) - gamma x.

    Each coefficient takes a number or a Parameter. Other keywords go to `DDE`. The defaults are
    those of Schumann-Bischoff, Luther and Parlitz, "Nonlinear system identification employing
    automatic differentiation".
    """

    def field(t: Array, x: Array, past: Array, p: Parameters) -> Array:
        power = (past[0] ** 2 + 1e-30) ** (p["n"] / 2)  # differentiable at zero
        return p["beta"] * past[0] / (1 + power) - p["gamma"] * x

    options.setdefault("guess", (0.3, 1.4))
    parameters = {"beta": beta, "gamma": gamma, "tau": tau, "n": n}
    return DDE(field, states=["x"], parameters=parameters, delays=["tau"], **options)
