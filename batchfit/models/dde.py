"""Delay differential equations: dx/dt = f(t, x(t), past, p), with past[k] = x(t - delay[k]).

Simulation takes equal Runge-Kutta steps, reads the past from the cubic Hermite interpolant of the
steps so far, and shortens the step until the solution settles.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.compiling import compile_function
from batchfit.errors import BatchfitWarning, InputError, listed
from batchfit.hints import Number, State, UserFunction
from batchfit.integrate.events import Switching
from batchfit.integrate.integrators import RK4, explicit_step
from batchfit.integrate.switches import smooth
from batchfit.models.checks import check_function
from batchfit.models.model import Ends, Forcing, Model, Parameters, as_real
from batchfit.models.parameter import Coefficient, Parameter, as_value, flatten
from batchfit.models.timing import breakpoints_of, timing_of

TOLERANCE = 1e-7  # of each state's size, over the first few delays
DELAYS_COMPARED = 10  # after more, chaos would part any two solutions
MOST_STEPS = 2**22
Piece = TypeVar("Piece", np.ndarray, Array)


class DDE(Model):
    """dx/dt = f(t, x, past, p), where past[k] is the state at t - p[delays[k]].

    It takes the keywords of `ODE`, and:

    delays: the names of the parameters that are delays. An unknown one needs an upper bound.
    history: g(t, p), the state up to and at the start. Without it, a state that has an `initial`
        value was constant until then, and a fit estimates the history of the others.
    """

    IDENTITY = (*Model.IDENTITY, "delays", "history")

    def __init__(
        self,
        f: UserFunction,
        *,
        delays: Sequence[str] = (),
        history: UserFunction | None = None,
        **options: Any,
    ) -> None:
        self.delays = (delays,) if isinstance(delays, str) else delays  # type: ignore[assignment]
        self.history = history
        super().__init__(f, **options)
        self.delays = tuple(self.delays)

    def _check_declarations(self) -> None:
        super()._check_declarations()
        names = self.delays if isinstance(self.delays, list | tuple) else ()
        if not names or not all(isinstance(n, str) and n in self.parameters for n in names):
            raise InputError(
                f'delays must name parameters, as in delays=["tau"], but is {self.delays!r}. '
                f"The parameters are: {listed(self.parameters)}."
            )
        for name in names:
            self.delay_range(name, self.parameters[name])
        if self.history is None:
            return
        if not callable(self.history):
            raise InputError(
                f"history must be a function g(t, p), but is {self.history!r}. For a constant "
                "history, give the states' values as initial=."
            )
        if self.initial:
            raise InputError("history sets the initial state too. Give it or initial, not both.")
        size, g = len(self.states), self.history
        shapes = [(size,), ()] if size == 1 else [(size,)]
        expected = f"one value for each of the states ({listed(self.states)})"
        check_function(self, "The history", lambda t, x, p: g(t, p), shapes, expected)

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
        return self.slope(t, x, jnp.stack([x] * len(self.delays)), p)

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
        lags = np.array([self.delay_range(name, p[name])[0] for name in self.delays])
        duration = (t[-1] - t[0]) or 1.0
        early = min(duration, DELAYS_COMPARED * (lags.max() or duration))
        probes = np.linspace(0, early, 41)
        shortest = lags[lags > 0].min(initial=duration)
        h = shortest / 2 ** np.ceil(np.log2(max(8, 256 * shortest / early)))
        timing, switching = timing_of(self, p), None
        if timing.has():
            (marks,) = breakpoints_of(self, timing, {}, np.array([[t[0], t[0] + duration]]), p=p)
            later = marks.halved[marks.halved[:, 0] > t[0] + h]
            brief = max(np.diff(later).min(initial=h), 16 * duration / MOST_STEPS)
            h /= 2 ** max(np.ceil(np.log2(h / brief)), 0)
            crowd = np.searchsorted(marks.switches, marks.switches + h) - np.arange(
                len(marks.switches)
            )
            switching = Switching(min(int(crowd.max()) + 1, 8)) if len(crowd) else None
        before = None
        while duration / h <= MOST_STEPS:
            states = self._integrate(t, x0, p, inputs, lags, h, switching)
            now = states(probes)
            allowed = 256 * TOLERANCE * np.abs(now).max(axis=0)
            if before is not None and np.all(np.abs(now - before) <= allowed):
                return states(t - t[0])
            before, h = now, h / 4
        if before is None:
            raise InputError(
                f"The delay {shortest:g} is too short for a simulation of length {duration:g}: it "
                f"would take more than {MOST_STEPS:,} steps. Simulate less, or set the delay to 0."
            )
        if np.isfinite(before).all():
            warnings.warn(
                f"The simulation had not settled at a step of {4 * h:.3g}, and may be wrong. "
                "The model may be stiff, or have jumps.",
                BatchfitWarning,
                stacklevel=3,
            )
        return states(t - t[0])

    def _integrate(
        self,
        t: np.ndarray,
        x0: np.ndarray,
        p: Parameters,
        inputs: dict,
        lags: np.ndarray,
        h: float,
        switching: Switching | None,
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The solution, as a function of the time since t[0]."""
        count = int(np.ceil((t[-1] - t[0]) / h)) + 1

        def solve(x0: Array, h: Array, lags: Array, t: Array, inputs: dict) -> Array:
            def forced(elapsed: Number, middle: Array) -> Parameters:
                n = jnp.clip(jnp.searchsorted(t, t[0] + middle) - 1, 0, max(len(t) - 2, 0))
                share = (t[0] + elapsed - t[n]) / (t[n + 1] - t[n]) if inputs else 0
                return p | {k: u[n, 0] + share * (u[n, 1] - u[n, 0]) for k, u in inputs.items()}

            def advance(n: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                x, path = carry

                def recall(elapsed: Array) -> Array:
                    before = x0 if self.history is None else self.earlier(t[0] + elapsed, p)
                    k = jnp.clip(jnp.floor(elapsed / h).astype(int), 0, count - 1)
                    return jnp.where(elapsed > 0, _hermite(path[k], elapsed / h - k), before)

                def f(elapsed: Number, x: Array) -> Array:
                    past = jnp.where(lags[:, None] > 0, smooth(jax.vmap(recall))(elapsed - lags), x)
                    return self.slope(t[0] + elapsed, x, past, forced(elapsed, (n + 0.5) * h))

                if switching is None:
                    end = explicit_step(RK4, f, n * h, x, h)
                else:
                    step = switching.around(partial(explicit_step, RK4))
                    end = step(lambda time, x: f(time - t[0], x), t[0] + n * h, x, h)
                piece = jnp.stack([x, h * f(n * h, x), end, h * f((n + 1) * h, end)])
                return end, path.at[n].set(piece)

            start = x0 if self.history is None else self.earlier(t[0], p)
            return jax.lax.fori_loop(0, count, advance, (start, jnp.zeros((count, 4, len(x0)))))[1]

        arguments = x0, np.float64(h), lags, t, inputs if len(t) > 1 else {}
        path = np.asarray(compile_function(solve, *arguments)(*arguments))

        def states(elapsed: np.ndarray) -> np.ndarray:
            k = np.minimum((elapsed / h).astype(int), count - 1)
            with np.errstate(invalid="ignore", over="ignore"):
                return _hermite(np.moveaxis(path[k], 1, 0), (elapsed / h - k)[:, None])

        return states


def _hermite(piece: Piece, s: Piece) -> Piece:
    """At the fraction `s` of a step, from its two ends and the step times their slopes."""
    start, leaving, end, arriving = piece
    bend = (1 - 2 * s) * (end - start) + (s - 1) * leaving + s * arriving
    return start + s * (end - start) + s * (s - 1) * bend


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
