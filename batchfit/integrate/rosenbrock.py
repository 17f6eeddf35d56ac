"""A linearly implicit step for stiff equations: RODAS, of Hairer and Wanner.

With J = df/dx at the step's start, each of six stages solves one linear system,

    (I / (gamma h) - J) u[i] = f(t + c[i] h, x + sum_j a[i, j] u[j]) + sum_j g[i, j] u[j] / h
                               + d[i] h df/dt,

and the last stage's point plus u[5] is the answer. It has order four and damps arbitrarily fast
modes. There is no iteration, so a step is a fixed formula that can be differentiated like RK4's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.hints import Field, Number, State

GAMMA = 0.25
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_A = [
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _LAST,
    [*_LAST, 1.0],
]
_G = [
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ],
]
_C = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_D = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
WRITTEN_OUT = 12  # states, up to which the matrix is inverted in a form that tapes can follow


def rosenbrock_step(f: Field, t: Number, x: State, h: Number) -> State:
    f = jax.jit(f)  # traced once for all the stages
    drift, jacobian = jax.jacfwd(f, (0, 1))(jnp.asarray(t, x.dtype), x)
    inverse = _inverse(np.eye(len(x)) - (GAMMA * h) * jacobian)
    stages: list[Array] = []
    for a, g, c, d in zip(_A, _G, _C.tolist(), _D.tolist(), strict=True):
        point = sum((w * u for w, u in zip(a, stages, strict=True)), x)
        rise = h * (f(t + c * h, point) + (d * h) * drift)
        rise = sum((w * u for w, u in zip(g, stages, strict=True)), rise)
        stages.append(GAMMA * jnp.sum(inverse * rise, axis=1))
    return point + stages[-1]


def backward_euler_near(f: Field, t: Number, x: Array, h: Number, near: Array) -> State:
    """One Newton step of backward Euler from `near`. It is crude, but it cannot overshoot far."""
    f = jax.jit(f)
    inverse = _inverse(np.eye(len(x)) - h * jax.jacfwd(f, 1)(t + h, near))
    return near + jnp.sum(inverse * (x + h * f(t + h, near) - near), axis=1)


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan without pivoting: I - gamma h J of a decaying system has a strong diagonal."""
    if len(matrix) > WRITTEN_OUT:
        return jnp.linalg.inv(matrix)
    for k, own in enumerate(np.eye(len(matrix), dtype=bool)):
        row = jnp.where(own, 1.0, matrix[k]) / matrix[k, k]
        rest = jnp.where(own, 0.0, matrix) - matrix[:, k, None] * row
        matrix = jnp.where(own[:, None], row, rest)
    return matrix
