"""jaxopt's Levenberg-Marquardt, matrix-free, with the same stopping rule as batchfit's."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
from peer_jax import compiled, residuals
from peer_problem import DT, NODES, TOLERANCE, Cost, Peer

CG = {"tol": 1e-2, "maxiter": 100}
MOST_ITERATIONS = 1000


class LevenbergMarquardt(jaxopt.LevenbergMarquardt):
    def _jtj_diag_op(self, z: jax.Array, case: Any) -> jax.Array:
        """The largest diagonal entry, roughly. jaxopt's own takes a dense identity: gigabytes."""
        alpha = case["schedule"].alpha[0]
        return (alpha + (1 - alpha) * 2 / DT**2) / NODES


def build(cost: Cost) -> Peer:
    linear = functools.partial(jaxopt.linear_solve.solve_cg, **CG)
    solver = LevenbergMarquardt(residuals, damping_parameter=1e-3, solver=linear)

    def minimise(z: jax.Array, case: Any) -> jax.Array:
        def iterate(carry: tuple) -> tuple:
            _, z, state = carry
            return state.value, *solver.update(z, state, case)

        def falling(carry: tuple) -> jax.Array:
            before, _, state = carry
            gain = before - state.value
            return (state.iter_num < MOST_ITERATIONS) & (
                (gain <= 0) | (gain > TOLERANCE * state.value)
            )

        return jax.lax.while_loop(falling, iterate, (jnp.inf, z, solver.init_state(z, case)))[1]

    return compiled(minimise)
