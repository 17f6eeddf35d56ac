"""The kernel's tapes compute what XLA computes, and fall back to it where they cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf

import batchfit as bf
from batchfit.linalg.library import load_kernel
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.program import Program
from batchfit.linalg.term import DOUBLE, Point, Term

pytestmark = pytest.mark.usefixtures("float64")
MATRIX = np.arange(16.0).reshape(4, 4) / 10
EDGES = np.array([0, 2, 2, 3])


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))


def looped(x, a):
    return jax.lax.scan(
        lambda c, k: (c + k * a * jnp.roll(c, 1), c[0]), x, np.arange(3.0), reverse=True
    )


SCALAR = {
    "arithmetic": lambda x, a: (x - a) / (1 + x**2) - x**-3 * a + (-x) * (2 - a),
    "powers": lambda x, a: x**a + jnp.sqrt(x) + jax.lax.rsqrt(x) + jnp.square(x) + x % 0.3,
    "exponentials": lambda x, a: jnp.exp(x) * jnp.log(x) + jnp.expm1(a * x) * jnp.log1p(x),
    "circular": lambda x, a: jnp.sin(x) + jnp.cos(a) * jnp.tan(x) + jnp.arctan2(x, a),
    "inverses": lambda x, a: jnp.arcsin(x) + 2 * jnp.arccos(x) + jnp.arctan(x) + erf(x),
    "hyperbolic": lambda x, a: jnp.tanh(x) + jnp.sinh(x) * jnp.cosh(a) + jax.nn.sigmoid(x),
    "kinks": lambda x, a: jnp.abs(x - a) + jnp.maximum(x, a) * jnp.clip(x, 0.3, 0.6),
    "rounding": lambda x, a: x * (jnp.floor(4 * x) + 3 * jnp.ceil(5 * x) + jnp.sign(x - a)),
    "conditions": lambda x, a: jnp.where((x > a) & ~(x >= 0.8) | (x != x), x, jax.nn.relu(a - x)),
    "branches": lambda x, a: jax.lax.cond(x[0] < a, jnp.sin, lambda x: x * a, x),
    "products": lambda x, a: MATRIX @ x + x @ jnp.outer(x, x * a) + x.prod() + x.mean(),
    "indices": lambda x, a: x[EDGES] * x[::-1] + x.at[1].set(a) + x.at[EDGES].add(x**2) + x[-1],
    "padding": lambda x, a: jnp.diff(jnp.pad(x, (1, 0))) * jnp.tile(x[:2], 2) + jnp.stack([*x]),
    "loops": lambda x, a: looped(x, a)[0] * jnp.append(looped(x, a)[1], a),
    "reverse mode": lambda x, a: reverse_only(x * a),
}
OTHER = {
    "fft": lambda x, a: jnp.fft.irfft(jnp.fft.rfft(x) * a),
    "traced index": lambda x, a: x * x[(3 * a).astype(int)],
    "while": lambda x, a: jax.lax.while_loop(lambda y: y[0] < 2, lambda y: y * (1 + a), x),
}


def make_term(function):
    def residual(window, theta, local):
        return local * function(window[0], theta[0]) - window[1]

    return Term("test", residual, 6, span=2, local=np.arange(1.0, 7))


@pytest.mark.parametrize("name", SCALAR | OTHER)
def test_the_kernel_evaluates_and_differentiates_like_xla(name):
    term, random = make_term((SCALAR | OTHER)[name]), np.random.default_rng(0)
    points = Point(random.uniform(0.1, 0.9, (3, 7, 4)), random.uniform(0.1, 0.9, (3, 1)))

    def flat(*args):
        return jnp.concatenate([part.ravel() for part in term.linearise(*args)])

    def both(point):
        program = Program([term], point)
        program.add_outputs(term, flat)
        on_tape = program.sections[0].inputs[0].nodes.size == 1
        assert on_tape == (name in SCALAR)
        return NativeBackend(load_kernel()).map(term, flat, point, DOUBLE), term.over_windows(
            flat, point
        )

    np.testing.assert_allclose(*jax.jit(jax.vmap(both))(points), rtol=1e-11, atol=1e-12)


def test_structural_zeros_of_a_jacobian_never_reach_the_kernel():
    model = bf.models.lorenz96(20)

    def residual(window, theta, local):
        return model.field(0.0, window[0], {"forcing": theta[0]})

    term = Term("field", residual, 3)
    program = Program([term], Point(np.ones((3, 20)), np.ones(1)))
    program.add_normal_equations(term)
    in_band, in_corner = program.sections[0].table[:2]
    assert (in_band, in_corner) == (20 * 4 + 20, 1)  # a cyclic band of four, and the border
