import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batchfit as bf
from batchfit.integrate.integrators import RK4, explicit_step
from batchfit.integrate.rosenbrock import rosenbrock_step


@pytest.mark.parametrize("step", [rosenbrock_step, lambda *args: explicit_step(RK4, *args)])
def test_a_scheme_has_order_four(step, float64):
    def field(t, x):  # solved by (1 / (1 + t^2), sin t)
        return jnp.array([-2 * t * x[0] ** 2, jnp.cos(t) + x[0] * (1 + t**2) - 1])

    advance = jax.jit(lambda t, x, h: step(field, t, x, h))

    def error(count):
        x = np.array([1.0, 0.0])
        for n in range(count):
            x = advance(n / count, x, 1 / count)
        return np.abs(np.asarray(x) - [0.5, np.sin(1)]).max()

    assert np.log2(error(32) / error(64)) == pytest.approx(4, abs=0.3)


def test_the_implicit_scheme_damps_a_fast_mode(float64):
    def field(t, x):
        return jnp.array([-x[0], 1e9 * (x[0] - x[1])])

    x = jax.jit(lambda x: rosenbrock_step(field, 0.0, x, 0.1))(np.array([1.0, 5.0]))
    np.testing.assert_allclose(x, np.exp(-0.1), rtol=1e-6)


@pytest.mark.parametrize(("mode", "area"), [("hold", 2), ("auto", 2), ("linear", 1.5)])
def test_a_simulated_input_is_held_or_interpolated(mode, area):
    model = bf.ODE(lambda t, x, p: p["u"] + 0 * x, states=["x"], inputs={"u": mode})
    run = bf.simulate(model, [0, 1, 2, 3], initial=[0], inputs={"u": [1, 1, 0, 0]})
    assert run["x"][-1] == pytest.approx(area, rel=1e-9)
