"""optax's L-BFGS with its zoom line search, compiled whole."""

import jax
import jax.numpy as jnp
import optax
from peer_jax import compiled, value
from peer_problem import TOLERANCE, Cost, Peer

RUN = 20  # iterations over which progress is judged, since one says little
MOST_RUNS = 500


def build(cost: Cost) -> Peer:
    solver = optax.lbfgs()

    def minimise(z: jax.Array, y: jax.Array, alpha: jax.Array) -> jax.Array:
        def function(z: jax.Array) -> jax.Array:
            return value(z, y, alpha)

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
            return (runs < MOST_RUNS) & (before - after > TOLERANCE * after)

        return jax.lax.while_loop(falling, run, (0, jnp.inf, function(z), (z, solver.init(z))))[3][
            0
        ]

    return compiled(minimise)
