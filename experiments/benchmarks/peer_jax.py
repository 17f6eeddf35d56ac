"""What the JAX peers share: the trapezoid cost's residuals, and compilation ahead of the clock.

They solve one problem at a time, because under vmap on a CPU every member waits for the slowest.
The forcing is not bounded; the true one lies well within the bounds.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from peer_problem import DT, NODES, OBSERVED, STATES, Peer, split

jax.config.update("jax_enable_x64", True)


def residuals(z: jax.Array, y: jax.Array, alpha: jax.Array) -> jax.Array:
    x, forcing = split(z)
    field = jnp.roll(x, 1, 1) * (jnp.roll(x, -1, 1) - jnp.roll(x, 2, 1)) - x + forcing
    error = (x[1:] - x[:-1]) / DT - (field[1:] + field[:-1]) / 2
    misfit = jnp.stack([x[:, state] for state in OBSERVED], axis=1) - y
    trust, doubt = jnp.sqrt(alpha / NODES), jnp.sqrt((1 - alpha) / NODES)
    return jnp.concatenate([trust * misfit.ravel(), doubt * error.ravel()])


def value(z: jax.Array, y: jax.Array, alpha: jax.Array) -> jax.Array:
    return jnp.sum(residuals(z, y, alpha) ** 2)


def compiled(minimise: Callable[..., jax.Array]) -> Peer:
    example = np.zeros(NODES * STATES + 1), np.zeros((NODES, len(OBSERVED))), 0.5
    executable = jax.jit(minimise).lower(*example).compile()
    return jax.jit(value), lambda *point: np.asarray(executable(*point))
