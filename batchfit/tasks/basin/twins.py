"""Twin experiments: true trajectories of a model, and noisy measurements of every state."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.compiling import compile_function
from batchfit.errors import InputError
from batchfit.forward.simulate import initial_state
from batchfit.hints import Number
from batchfit.integrate.integrators import RK4, explicit_step, march
from batchfit.links.multiple_shooting.grid import is_ode
from batchfit.models.model import Model, Parameters
from batchfit.models.timing import timing_of

SUBSTEPS = 4
SPIN_UP = 2000  # steps that carry a random state onto the attractor
SMALL_LOOP_BYTES = 512  # XLA runs a loop with no larger array in order, which saves it scheduling


class Twins(NamedTuple):
    t: np.ndarray
    truth: np.ndarray  # trajectories x times x states
    measured: np.ndarray


def orbit(
    model: Model, p: Parameters, x: Array, start: Number, dt: Number, steps: int, substeps: int
) -> Float[Array, "steps+1 states"]:
    step, count = partial(model.step, forcing=lambda t: p), 1 if model.discrete else substeps
    if is_ode(model) and (switching := (timing := timing_of(model)).between_stops):
        timed = any(timing.of_time(switch.sources) for switch in timing.switches)
        stepper = replace(switching, in_time=3 * timed).around(partial(explicit_step, RK4))
        step = partial(stepper, lambda t, x: model.field(t, x, p))

    def advance(x: Array, index: Array) -> tuple[Array, Array]:
        return march(step, start + index * dt, x, dt, count)[0], x

    if (run := SMALL_LOOP_BYTES // (8 * x.size)) < 2:
        return jax.lax.scan(advance, x, jnp.arange(steps + 1.0))[1]
    indices = jnp.arange(-(-(steps + 1) // run) * run, dtype=float).reshape(-1, run)
    states = jax.lax.scan(partial(jax.lax.scan, advance), x, indices)[1]
    return states.reshape(-1, *x.shape)[: steps + 1]


def spin_up(model: Model) -> int:
    """A model that declares initial values starts from them."""
    return 0 if model.initial else SPIN_UP


def make_twins(
    model: Model, p: Parameters, count: int, dt: float, steps: int, noise: float, seed: int
) -> Twins:
    """Trajectory k depends on the seed and on k only, so a study can grow."""
    start, early = model.t0 or 0.0, spin_up(model)

    def path(x: Array, dt: Array) -> Array:
        return orbit(model, p, x, start - early * dt, dt, early + steps, SUBSTEPS)[early:]

    streams = [np.random.default_rng([seed, trajectory]) for trajectory in range(count)]
    states = [initial_state(model, p, random) for random in streams]
    compiled = compile_function(path, states[0], np.float64(dt))
    truth = np.stack([compiled(x, np.float64(dt)) for x in states])
    if not np.isfinite(truth).all():
        raise InputError(
            f"The true trajectories diverge with dt = {dt:g}. Lower dt, or check the parameters "
            "and the model's guess ranges, from which they start."
        )
    errors = np.stack([random.standard_normal(truth.shape[1:]) for random in streams])
    return Twins(start + dt * np.arange(steps + 1), truth, truth + noise * errors)
