"""A condensed field has the field's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batchfit.integrate.condensed import condensed
from batchfit.integrate.integrators import RK4, explicit_step, march
from batchfit.linalg.program import Program
from batchfit.linalg.term import Point, Term

pytestmark = pytest.mark.usefixtures("float64")


@jax.custom_vjp
def backwards_only(x):
    return jnp.tanh(x)


backwards_only.defvjp(lambda x: (jnp.tanh(x), x), lambda x, g: (g / jnp.cosh(x) ** 2,))


def shot(wrap, gate=jnp.tanh):
    def field(t, x, p):
        q = gate((x[0] - p["own"][:4]) / p["own"][4:])
        # The root has no finite derivative at t = 0, which must not matter.
        return jnp.array([q.prod() + jnp.sqrt(t), x[0] * p["n"] / (1 + q @ q) - x[1] ** 3])

    def residual(window, theta, local):
        f = wrap(field)

        def step(t, x, h):
            return explicit_step(RK4, lambda t, x: f(t, x, {"own": theta, "n": 2}), t, x, h)

        return march(step, 0.0, window[0], 0.3, 3)[0]

    return Term("shot", residual, 1)


POINT = Point(np.array([[0.3, -0.7]]), np.linspace(0.5, 1.5, 8))


@pytest.mark.parametrize("gate", [jnp.tanh, backwards_only])
def test_its_derivatives_are_those_of_differences(gate):
    plain, term = shot(lambda f: f), shot(condensed, gate)
    found = jax.jit(term.linearise)(*POINT, None)
    value = jax.jit(lambda flat: plain.residual(flat[None, :2], flat[2:], None))
    flat = np.append(*POINT)
    expected = [(value(flat + step) - value(flat - step)) / 2e-6 for step in 1e-6 * np.eye(10)]
    np.testing.assert_allclose(found.residual, value(flat), rtol=1e-14)
    np.testing.assert_allclose(found.jacobian.T, expected, atol=1e-8)


def test_its_tape_is_shorter():
    def length(term):
        program = Program([term], POINT)
        program.add_normal_equations(term)
        return len(program.tapes().codes[0].body)

    assert length(shot(condensed)) < 0.8 * length(shot(lambda f: f))
