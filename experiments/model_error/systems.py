"""The true systems of the model-error experiments, and a stopwatch."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

FORCING, SAMPLING = 18.0, 5.12e-3  # of Bröcker and Szendro


@contextmanager
def timed(label: str) -> Iterator[None]:
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label}: {wall:.1f} s wall, {cpu:.1f} s CPU", flush=True)


def advection(x: Array) -> Array:
    return jnp.roll(x, 1) * (jnp.roll(x, -1) - jnp.roll(x, 2)) - x + FORCING


def sampled(
    step: Callable, state: np.ndarray, samples: int, substeps: int, spin_up: int = 1000
) -> np.ndarray:
    """The states after each `substeps` calls of step(state, number), less the first `spin_up`."""

    def advance(state: Array, n: Array) -> tuple[Array, Array]:
        state = jax.lax.fori_loop(n * substeps, (n + 1) * substeps, lambda k, s: step(s, k), state)
        return state, state

    with jax.enable_x64(True):
        return np.asarray(jax.lax.scan(advance, state, np.arange(spin_up + samples))[1])[spin_up:]


def two_scale(
    coupling: float, samples: int, seed: int, slow: int = 64, fast: int = 8, substeps: int = 16
) -> tuple[np.ndarray, np.ndarray]:
    """The slow variables of two-scale Lorenz-96, and the fast ones' forcing of them."""
    h = SAMPLING / substeps

    def field(state: Array) -> Array:
        x, z = state[:slow], state[slow:]
        dz = -100 * jnp.roll(z, -1) * (jnp.roll(z, -2) - jnp.roll(z, 1)) - 10 * z
        dx = advection(x) - coupling * z.reshape(slow, fast).sum(axis=1)
        return jnp.concatenate([dx, dz + jnp.repeat(x, fast)])

    def step(s: Array, _: Array) -> Array:
        a = field(s)
        b = field(s + h / 2 * a)
        c = field(s + h / 2 * b)
        return s + h / 6 * (a + 2 * b + 2 * c + field(s + h * c))

    start = np.random.default_rng(seed).normal(size=slow * (1 + fast))
    start[slow:] *= 0.1
    path = sampled(step, start, samples, substeps)
    return path[:, :slow], -coupling * path[:, slow:].reshape(samples, slow, fast).sum(axis=2)


def stochastic(q: float, samples: int, seed: int, size: int = 32, substeps: int = 16) -> np.ndarray:
    """Lorenz-96 forced by white noise of variance q per unit of time, by Heun's scheme."""
    h = SAMPLING / substeps

    def step(x: Array, k: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), k)
        kick = np.sqrt(q * h) * jax.random.normal(key, x.shape, x.dtype)
        slope = advection(x)
        return x + h / 2 * (slope + advection(x + h * slope + kick)) + kick

    return sampled(step, np.random.default_rng(seed).normal(size=size), samples, substeps)
