"""Steps and simulations across switches, against closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import batchfit as bf
from batchfit.compiling import evaluate
from batchfit.integrate.events import Switching
from batchfit.integrate.integrators import RK4, explicit_step
from batchfit.integrate.rosenbrock import rosenbrock_step
from batchfit.models.timing import timing_of

STEP = partial(explicit_step, RK4)
# 1 where 0 < u < 2, and 0 for -2 < u < 0.
STEPS = {
    "where": lambda u: jnp.where(u > 0, 1.0, 0.0),
    "comparison": lambda u: 1.0 - (u <= 0),
    "heaviside": lambda u: jnp.heaviside(u, 0.5),
    "sign": lambda u: (1 + jnp.sign(u)) / 2,
    "floor": lambda u: jnp.floor(u / 2) + 1,
    "ceil": lambda u: jnp.ceil(u / 2),
    "round": lambda u: jnp.round(u / 2 + 0.5),
    "%": lambda u: 1.0 * (u % 4 < 2),
    "//": lambda u: u // 2 + 1,
    "astype": lambda u: jnp.array([0.0, 1.0])[(u / 2 + 1).astype(int)],
    "digitize": lambda u: jnp.array([0.0, 1.0, 5.0])[jnp.digitize(u, np.array([0.0, 9.0]))],
    "select": lambda u: jnp.select([u < 0, u < 9], [0.0, 1.0]),
    "piecewise": lambda u: jnp.piecewise(u, [u < 0], [0.0, 1.0]),
    "cond": lambda u: jax.lax.cond(u < 9, lambda: 1.0 * (u > 0), lambda: 0.0),
    "jit": jax.jit(lambda u: 1.0 * (u > 0)),
    "cubed": lambda u: 1.0 * (u + u**3 > 0),
}


@pytest.mark.parametrize("form", STEPS)
def test_a_switch_in_time_has_the_derivative_of_its_time(form):
    def end(day):
        def f(t, x):
            return -(0.5 + STEPS[form](t - day)) * x

        return Switching(2).around(STEP, 16)(f, 0.0, jnp.ones(1), 1.0)[0]

    days = np.array([0, 0.25, 0.337, 0.999])  # at the start, and at the end of a part, too
    value, slope = evaluate(jax.vmap(jax.value_and_grad(end)), days)
    np.testing.assert_allclose([value, slope], [np.exp(days - 1.5)] * 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("form", "step"),
    [("sign", STEP), ("%", STEP), pytest.param("where", rosenbrock_step, marks=pytest.mark.slow)],
)
def test_a_threshold_gives_the_jump_in_the_derivatives(form, step):
    def end(q):
        def f(t, x):
            return -(0.2 + 0.4 * STEPS[form](x[0] - q[1])) * x

        return Switching(0, True).around(step)(f, 0.0, q[:1], 0.2)[0]

    def exact(q):
        return q[1] * jnp.exp(-0.2 * (0.2 - jnp.log(q[0] / q[1]) / 0.6))

    q = np.array([1.0, 0.93])
    found, expected = (evaluate(lambda q, g=g: (g(q), jax.jacfwd(g)(q)), q) for g in (end, exact))
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-5)


def test_a_switch_at_a_point_counts_once_whatever_the_steps_beside_it():
    def end(day):
        step, f = Switching(1).around(STEP), lambda t, x: 1.0 * (t > day) + 0 * x
        return step(f, 1.0, step(f, 0.0, jnp.zeros(1), 1.0), 1e-3)[0]

    days = 1 + np.array([-1e-7, -1e-9, -1e-12, 0, 1e-12, 1e-9])
    np.testing.assert_allclose(evaluate(jax.vmap(jax.grad(end)), days), -1)


W, AT = 1e-5, 1.3 + 2.0 * np.arange(3)
PULSES = {  # three, each of area W
    "%": lambda t: jnp.where((t - 1.3) % 2 < W, 1, 0),
    "windows": lambda t: jnp.sum((t >= AT) & (t < AT + W)),
    "abs": lambda t: jnp.sum(jnp.abs(t - AT) < W / 2),
    "square": lambda t: jnp.sum((t - AT) ** 2 < W**2 / 4),
    "product": lambda t: jnp.sum((t - AT) * (t - AT - W) < 0),
    "cosine": lambda t: 1e-2 * (jnp.cos(np.pi * (t - 1.3)) > np.cos(np.pi * 50 * W)),
    "loop": lambda t: jax.lax.fori_loop(0, 3, lambda k, s: s + (abs(t - 1.3 - 2 * k) < W / 2), 0.0),
    "interp": lambda t: jnp.interp(
        t, (AT[:, None] + np.array([-W, 0, W])).ravel(), np.tile([0, 1.0, 0], 3)
    ),
    "triangle": lambda t: jnp.sum(jax.nn.relu(1 - jnp.abs(t - AT) / W)),
    "gaussian": lambda t: jnp.sum(jnp.exp(-np.pi * ((t - AT) / W) ** 2)),
    "sech": lambda t: jnp.sum(1 / jnp.cosh(2 * (t - AT) / W) ** 2),
    "sigmoids": lambda t: jnp.sum(
        jax.nn.sigmoid(9 * (t - AT) / W) - jax.nn.sigmoid(9 * (t - AT - W) / W)
    ),
}


@pytest.mark.parametrize("form", PULSES)
def test_a_simulation_misses_no_pulse(form):
    model = bf.ODE(lambda t, x, p: PULSES[form](t) / W + 0 * x, states=["x"], initial={"x": 0})
    run = bf.simulate(model, [0, 1, 4, 6])
    np.testing.assert_allclose(run["x"], [0, 0, 2, 3], atol=1e-6)


def test_a_simulation_slides_along_a_threshold_and_leaves_it():
    def heated(t, x, p):
        return jnp.where(x < 1, jnp.where(t < 3, 2.0, 0.5), 0) - x

    t = np.linspace(0, 5, 11)
    run = bf.simulate(bf.ODE(heated, states=["x"], initial={"x": 0}), t)
    expected = np.where(t < 3, np.minimum(2 - 2 * np.exp(-t), 1), (1 + np.exp(3 - t)) / 2)
    np.testing.assert_allclose(run["x"], expected, atol=1e-8)


def test_a_branch_need_not_exist_beyond_its_threshold():
    def drained(t, x, p):
        return jnp.where(x > 0, -jnp.sqrt(x), 0)

    t = np.linspace(0, 3, 8)
    run = bf.simulate(bf.ODE(drained, states=["x"], initial={"x": 1}), t)
    np.testing.assert_allclose(run["x"], np.maximum(1 - t / 2, 0) ** 2, atol=1e-8)


def test_a_stiff_model_with_a_bump_is_simulated_far_from_the_origin_of_time():
    def f(t, x, p):
        return jnp.array([jnp.exp(-((t - 1.7e9 - 4e4) ** 2)), 1e3 * (x[0] - x[1])])

    t = 1.7e9 + np.array([0, 4e4 + 0.5, 9e4])
    run = bf.simulate(bf.ODE(f, states=["a", "b"], initial={"a": 0, "b": 0}), t)
    np.testing.assert_allclose(run["a"], np.sqrt(np.pi) / 2 * (1 + erf(t - 1.7e9 - 4e4)), atol=1e-5)
    assert run["b"][-1] == pytest.approx(np.sqrt(np.pi), 1e-5)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, p: jnp.maximum(x, 0) - jnp.abs(x) + jnp.clip(x, 0, 1) + jax.nn.elu(x),
        lambda t, x, p: jnp.interp(x, np.arange(3.0), np.arange(3.0)) + jax.nn.softplus(x),
        lambda t, x, p: jnp.where(p["k"] > 0, x, -x) + jnp.sin(p["k"] * t),
        lambda t, x, p: jnp.cos(9 * (t + p["k"])) - x,
    ],
)
def test_a_model_with_no_switch_gets_the_plain_grid_and_steps(f):
    model = bf.ODE(f, states=["x"], parameters={"k": bf.Parameter(1.0)})
    data = bf.Data(np.linspace(0, 5, 11), {"x": np.linspace(1, 2, 11)})
    problem = bf.Strong4DVar().discretise(model, [[data]])
    assert timing_of(model).between_stops is None and not problem.links.switched
    assert problem.layout.nodes == 12


@pytest.mark.slow
def test_a_delay_equation_misses_no_pulse():
    def f(t, x, past, p):
        return jnp.where(jnp.abs(t - 0.3137) < 5e-7, 1e6, 0) - past[0]

    model = bf.DDE(f, states=["x"], parameters={"tau": 1.0}, delays=["tau"], initial={"x": 0})
    np.testing.assert_allclose(bf.simulate(model, [0, 1, 2])["x"], [0, 1, 0.3137], atol=1e-4)


def test_switches_that_are_not_located_are_named():
    def looped(t, x, p):
        return jax.lax.fori_loop(0, 1000, lambda k, total: total + (t > k), 0.0) - x

    data = bf.Data([0, 1, 2], {"x0": [1, 2, 3]})
    with pytest.warns(bf.BatchfitWarning, match="very long loop"):
        bf.Strong4DVar().discretise(bf.ODE(looped, states=["x0"]), [[data]])
    many = bf.ODE(lambda t, x, p: -jnp.sign(x), states=[f"x{k}" for k in range(17)])
    (note,) = bf.Strong4DVar().discretise(many, [[data]]).links.plan.notes
    assert "17 thresholds" in note


def test_a_callback_of_the_time_is_simulated_beside_a_switch():
    def f(t, x, p):
        drive = jax.pure_callback(lambda t: np.cos(t, dtype=t.dtype), t, t)
        return jnp.where(t > 1, drive, 0) + 0 * x

    run = bf.simulate(bf.ODE(f, states=["x"], initial={"x": 0}), [0, 2])
    assert run["x"][-1] == pytest.approx(np.sin(2) - np.sin(1), abs=1e-6)
