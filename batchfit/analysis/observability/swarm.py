"""Many points of state space that move together: an attractor's sample, and flows from it.

Points lie along the last axis, so that the arithmetic runs across them. An ODE's points share
adaptive Dormand-Prince steps. A point that diverges becomes NaN, and the others go on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import RK45

from batchfit.analysis.observability.unknowns import far_from_guess, state_ranges
from batchfit.compiling import compile_function, evaluate
from batchfit.errors import InputError
from batchfit.hints import Number
from batchfit.models.map import Map
from batchfit.models.model import Model, Parameters

TOLERANCE = 1e-7
FAR = 1e8  # times a state's size
WALKERS = 64
SETTLING = 100  # strides before the first point
STRIDE = 80  # steps of an ODE between two points; a map takes MAP_STRIDE
MAP_STRIDE = 7
STILL = 1e-5  # a point that moves by less, of its size, in a time scale is at a fixed point

Points = Float[Array, "states points"]
Sample = tuple[np.ndarray, np.ndarray]  # times, and states: points x states


class Swarm(NamedTuple):
    t: Float[Array, " points"]
    x: Points
    h: Number  # the length of the next step
    exhausted: bool | np.bool_ | Array = False  # whether a flow ran out of steps


class Scales(NamedTuple):
    states: Any
    time: Number


def across(function: Callable[..., Array], p: Parameters) -> Callable[[Array, Points], Array]:
    """function(t, x, p) at every point."""
    return jax.vmap(lambda t, x: jnp.asarray(function(t, x, p)), in_axes=-1, out_axes=-1)


def integrate(
    field: Callable[..., Points], swarm: Swarm, duration: Number, scales: Scales, most_steps: int
) -> Swarm:
    """The points after `duration`, which may be negative, or after `most_steps`."""
    sense, size = jnp.sign(duration), scales.states[:, None]
    shortest = 1e-7 * scales.time

    def attempt(state: tuple) -> tuple:
        (t, x, wanted, _), first, left, count = state
        h = jnp.where(1.05 * wanted >= left, left, wanted)
        slopes = [first]

        def change(weights: np.ndarray) -> Array:
            return sense * h * sum(float(w) * k for w, k in zip(weights, slopes, strict=False) if w)

        def slope(t: Array, x: Points) -> Points:
            # Always true. Without this fence XLA fuses the stages, and recomputes each many times.
            return jax.lax.cond(left > 0, field, lambda t, x: x, t, x)

        for row, fraction in zip(RK45.A[1:], RK45.C[1:], strict=True):
            slopes.append(slope(t + sense * h * float(fraction), x + change(row)))
        new = x + change(RK45.B)
        slopes.append(slope(t + sense * h, new))
        errors = jax.lax.stop_gradient(jnp.abs(change(RK45.E)) / (size + jnp.abs(x))).max(axis=0)
        errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
        lost = ~(jnp.abs(x) < FAR * size).all(axis=0) | ((errors > 1e-3) & (wanted <= shortest))
        error = jnp.where(lost, 0.0, errors).max()
        accepted = (error <= TOLERANCE) | (wanted <= shortest)
        following = h * jnp.clip(0.9 * (TOLERANCE / error) ** 0.2, 0.2, 4.0)
        following = jnp.where(accepted & (h < wanted), jnp.maximum(following, wanted), following)
        moved = Swarm(
            t + accepted * sense * h,
            jnp.where(accepted, new * jnp.where(lost, jnp.nan, 1.0), x),
            jnp.clip(following, shortest, 10 * scales.time),
            swarm.exhausted,
        )
        return moved, jnp.where(accepted, slopes[-1], first), left - accepted * h, count + 1

    swarm, _, left, _ = jax.lax.while_loop(
        lambda state: (state[2] > 0) & (state[3] < most_steps),
        attempt,
        (swarm, field(swarm.t, swarm.x), jnp.abs(duration), 0),
    )
    return swarm._replace(exhausted=swarm.exhausted | (left > 0))


def iterate(function: Callable[..., Points], swarm: Swarm, steps: Number, dt: float) -> Swarm:
    """The points after so many iterations of a map or, for a negative number, of its inverse."""

    def once(_: int, swarm: Swarm) -> Swarm:
        return swarm._replace(t=swarm.t + dt * jnp.sign(steps), x=function(swarm.t, swarm.x))

    return jax.lax.fori_loop(0, jnp.round(jnp.abs(steps)).astype(int), once, swarm)


def scales_at(model: Model, p: Parameters, t: np.ndarray, x: np.ndarray) -> Scales:
    """The size of each state and the time in which states change, from points x states."""
    sizes = np.abs(x).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    if isinstance(model, Map):
        return Scales(sizes, np.float64(1))
    spreads = np.where(x.std(axis=0) > 1e-2 * sizes, x.std(axis=0), sizes)
    rates = np.abs(evaluate(across(model.field, p), t, x.T).T / spreads).max(axis=1)
    rates = rates[np.isfinite(rates) & (rates > 0)]
    return Scales(sizes, 1 / np.median(rates) if rates.size else np.float64(1))


def attractor(model: Model, p: Parameters, count: int, seed: int) -> Sample:
    """Times and states (count x states) on the attractor that the model's starts lead to."""
    random = np.random.default_rng(seed)
    x = random.uniform(*state_ranges(model), (WALKERS, len(model.states)))
    for state in model.initial:
        value = evaluate(lambda state=state: jnp.asarray(model.initial_value(state, p), float))
        x[:, model.states.index(state)] = value * random.uniform(0.99, 1.01, WALKERS)
    t = np.full(WALKERS, model.t0 or 0.0)
    scales = scales_at(model, p, t, x)

    def stride(swarm: Swarm, scales: Scales) -> tuple[Swarm, Array]:
        field = across(model.field, p)
        if isinstance(model, Map):
            swarm = iterate(field, swarm, MAP_STRIDE, model.dt)
            return swarm, field(swarm.t, swarm.x) - swarm.x
        swarm = integrate(field, swarm, jnp.inf, scales, STRIDE)
        return swarm, field(swarm.t, swarm.x) * scales.time

    swarm = Swarm(t, x.T, 1e-3 * scales.time, np.False_)  # type: ignore[arg-type]
    advance = compile_function(stride, swarm, scales)
    for _ in range(SETTLING):
        swarm = _without_strays(model, advance(swarm, scales)[0])
    found: list[np.ndarray] = []
    total = 0
    while total < count:
        swarm, motion = advance(swarm, scales)
        x = np.asarray(swarm.x).T
        bounded = (np.abs(x) < FAR * scales.states).all(axis=1)
        if not found:
            moving = (np.abs(np.asarray(motion).T) > STILL * scales.states).any(axis=1)
        _check_walkers(model, x, bounded, moving)
        found.append(np.column_stack([swarm.t, x])[bounded & moving])
        total += len(found[-1])
    points = np.vstack(found)[:count]
    return points[:, 0], points[:, 1:]


def _without_strays(model: Model, swarm: Swarm) -> Swarm:
    """Walkers far outside `guess` are leaving the attractor, unless most of them are out there."""
    x = np.asarray(swarm.x)
    strays = far_from_guess(model, x.T)
    if 2 * strays.sum() > np.isfinite(x).all(axis=0).sum():
        return swarm
    return swarm._replace(x=np.where(strays, np.nan, x))  # type: ignore[arg-type]


def _check_walkers(model: Model, x: np.ndarray, bounded: np.ndarray, moving: np.ndarray) -> None:
    remedy = "Give the states to analyse as `points`, or use `identify` with the planned times."
    if not bounded.any():
        raise InputError(
            f"The trajectory diverges from each of {WALKERS} starts, so there is no attractor to "
            f"sample. Check the parameters' values and the `guess` ranges. {remedy}"
        )
    if not (bounded & moving).any():
        pairs = zip(model.states, x[bounded][0], strict=True)
        where = ", ".join(f"{s} = {v:.4g}" for s, v in pairs)
        raise InputError(
            f"The trajectory settles at a fixed point ({where}), where every coordinate reads the "
            f"same. {remedy}"
        )
