"""optimistix's Levenberg-Marquardt, matrix-free: conjugate gradients on the normal equations."""

from typing import Any

import jax
import lineax
import optimistix
from peer_jax import compiled, residuals
from peer_problem import Cost, Peer

# Its stopping rule is its own. This one stops short of the minimum, but near enough to be correct.
RTOL, ATOL = 1e-3, 1e-3
CG_STEPS = 100


def build(cost: Cost) -> Peer:
    linear = lineax.Normal(lineax.CG(rtol=0, atol=0, max_steps=CG_STEPS))
    solver = optimistix.LevenbergMarquardt(RTOL, ATOL, optimistix.rms_norm, linear)

    def minimise(z: jax.Array, case: Any) -> jax.Array:
        return optimistix.least_squares(residuals, solver, z, case, throw=False).value

    return compiled(minimise)
