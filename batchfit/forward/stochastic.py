"""A model under process noise: one of its paths, and the covariance that the noise builds up."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.errors import InputError
from batchfit.hints import Number
from batchfit.models.map import Map
from batchfit.models.model import Ends, Model, Parameters, ramp

TURN = 0.1  # the fastest rate times a step, at most
MOST_STEPS = 1e8


def noisy_path(
    model: Model, t: np.ndarray, x0: np.ndarray, p: Parameters, inputs: Ends, seed: int
) -> np.ndarray:
    """Like `Model.trajectory`. Half of a step's noise comes before it, and half after."""
    counts = model.iterations(t, "the simulation") if isinstance(model, Map) else None

    def path(x0: Array, t: Array, inputs: dict, counts: Array, seed: Array) -> tuple[Array, Array]:
        sd = model.process_sd(p)

        def cross(x: Array, row: tuple) -> tuple[Array, tuple]:
            start, length, ends, count, key = row
            forcing, h = ramp(p, ends, start, length), length / count

            def step(n: Array, x: Array) -> Array:
                kicks = sd * jax.random.normal(jax.random.fold_in(key, n), (2, len(x)))
                if model.discrete:
                    return model.step(start + n * h, x, h, forcing) + kicks[0]
                kicks *= jnp.sqrt(h / 2)
                return model.step(start + n * h, x + kicks[0], h, forcing) + kicks[1]

            slopes = jax.jacfwd(lambda x: model.field(start, x, forcing(start)))(x)
            rate = jnp.abs(slopes * slopes.T).sum(axis=1).max() ** 0.5  # which no unit changes
            end = jax.lax.fori_loop(0, count, step, x)
            return end, (end, rate)

        keys = jax.random.split(jax.random.key(seed), len(counts))
        return jax.lax.scan(cross, x0, (t[:-1], jnp.diff(t), inputs, counts, keys))[1]

    steps = np.full(len(t) - 1, 4) if counts is None else counts
    program = compile_function(path, x0, t, inputs, steps, np.int64(seed))
    while True:
        states, rates = map(np.asarray, program(x0, t, inputs, steps, np.int64(seed)))
        finite = np.isfinite(states).all()
        wanted = np.ceil(rates.max(initial=0) * np.diff(t) / TURN) if finite else 8 * steps
        if counts is not None or np.all(wanted <= steps) or not (finite or steps.max() < 1000):
            return np.vstack([x0, states])
        if (steps := np.maximum(2 * wanted, steps).astype(int)).sum() > MOST_STEPS:
            raise InputError(
                f"A path under process noise would take over {MOST_STEPS:.0e} steps, as the model "
                "is stiff or the record long. Simulate less."
            )


def with_covariance(model: Model, noise: np.ndarray) -> Model:
    """The exact model, with further states that hold the covariance which white `noise` of this
    covariance adds along its path. It measures that of the states, and then of its columns."""
    size, wide = len(model.states), copy.copy(model)

    def f(t: Number, both: Array, p: Parameters) -> Array:
        x, held = both[:size], both[size:].reshape(size, size)
        slopes = jax.jacfwd(lambda x: model.field(t, x, p))(x)
        change = slopes @ held @ slopes.T if model.discrete else slopes @ held + held @ slopes.T
        return jnp.append(model.field(t, x, p), change + noise)

    wide.f, wide.states = f, (*model.states, *(f"covariance {k}" for k in range(size**2)))
    wide.observe, wide.symmetry, wide.process_noise = {}, [], {}
    return wide
