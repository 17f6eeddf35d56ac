"""Milliseconds per member-iteration of models that a user writes, beside the built-in Lorenz-96.

All have nine states, one unknown parameter and 1501 nodes. Each runs on the kernel, and then on the
XLA back end that a CPU without the kernel takes.
"""

import os

import jax.numpy as jnp
from jax import Array

import batchfit as bf


def by_index(t: Array, x: Array, p: dict) -> Array:
    return jnp.array([(x[(k + 1) % 9] - x[k - 2]) * x[k - 1] - x[k] + p["a"] for k in range(9)])


def rate_network(t: Array, x: Array, p: dict) -> Array:
    return p["a"] * (jnp.tanh(jnp.roll(x, 1)) - jnp.tanh(jnp.roll(x, -2))) - x


def phase_ring(t: Array, x: Array, p: dict) -> Array:
    return jnp.arange(9) - 4 + p["a"] * (jnp.sin(jnp.roll(x, 1) - x) + jnp.sin(jnp.roll(x, -1) - x))


states = [f"x{k + 1}" for k in range(9)]
box = dict.fromkeys(states, (-9, 14))
unknown = {"a": bf.Parameter(8.17, lower=4, upper=20)}
models = {"built-in": bf.models.lorenz96()} | {
    field.__name__: bf.ODE(field, states=states, parameters=unknown, guess=box)
    for field in (by_index, rate_network, phase_ring)
}
solver = bf.GaussNewton(max_iterations=20)
for name, model in models.items():
    each = []
    for backend, guesses in [("native", 32), ("blocked", 2)]:
        os.environ["BATCHFIT_BACKEND"] = backend
        study = bf.basin(model, observe="1,2,4", trajectories=8, guesses=guesses, solver=solver)
        each.append(1e3 * study.solve_seconds / study.rows["iterations"].sum())
    print(f"{name}: {each[0]:.2f} ms, {each[1] / each[0]:.0f} times as fast as without the kernel")
