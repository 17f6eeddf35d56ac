"""Twin experiments: true trajectories of a model, and noisy measurements of every state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.compiling import compile_function
from batchfit.errors import InputError
from batchfit.models.integrators import flow
from batchfit.models.model import Model, Parameters
from batchfit.tasks.simulate import initial_state

SUBSTEPS = 4
SPIN_UP = 2000  # steps that carry a random state onto the attractor


class Twins(NamedTuple):
    t: np.ndarray
    truth: np.ndarray  # trajectories x times x states
    measured: np.ndarray


def orbit(
    model: Model, p: Parameters, x: Array, start: Any, dt: Any, steps: int, substeps: int
) -> Float[Array, "steps+1 states"]:
    def advance(x: Array, index: Array) -> tuple[Array, Array]:
        return flow(model, start + index * dt, x, dt, lambda t: p, substeps), x

    return jax.lax.scan(advance, x, jnp.arange(steps + 1.0))[1]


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
    states = [initial_state(model, None, p, random) for random in streams]
    compiled = compile_function(path, states[0], np.float64(dt))
    truth = np.stack([compiled(x, np.float64(dt)) for x in states])
    if not np.isfinite(truth).all():
        raise InputError(
            f"The true trajectories diverge with dt = {dt:g}. Lower dt, or check the parameters "
            "and the model's guess ranges, from which they start."
        )
    errors = np.stack([random.standard_normal(truth.shape[1:]) for random in streams])
    return Twins(start + dt * np.arange(steps + 1), truth, truth + noise * errors)
