"""optax's L-BFGS with its zoom line search, compiled whole."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from peer_jax import compiled, value
from peer_problem import TOLERANCE, Cost, Peer

RUN = 20  # iterations over which progress is judged, since one says little
MOST_RUNS = 500
STAGE_TOLERANCE = 1e-3  # before the last alpha, as in batchfit


def minimise(z: jax.Array, case: Any) -> jax.Array:
    solver = optax.lbfgs()
    tolerance = jnp.where(case["schedule"].alpha[0] > 0.5, STAGE_TOLERANCE, TOLERANCE)

    def function(z: jax.Array) -> jax.Array:
        return value(z, case)

    def iterate(_: int, carry: tuple) -> tuple:
        z, state = carry
        now, slope = optax.value_and_grad_from_state(function)(z, state=state)
        step, state = solver.update(slope, state, z, value=now, grad=slope, value_fn=function)
        return z + step, state

    def run(carry: tuple) -> tuple:
        runs, _, before, inner = carry
        inner = jax.lax.fori_loop(0, RUN, iterate, inner)
        return runs + 1, before, function(inner[0]), inner

    def falling(carry: tuple) -> jax.Array:
        runs, before, after, _ = carry
        return (runs < MOST_RUNS) & (before - after > tolerance * after)

    first = 0, jnp.inf, function(z), (z, solver.init(z))
    return jax.lax.while_loop(falling, run, first)[3][0]


def build(cost: Cost) -> Peer:
    return compiled(minimise)
