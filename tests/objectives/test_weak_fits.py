import jax.numpy as jnp
import numpy as np
import pytest

import batchfit as bf


def oscillator(size=1.0, speed=1.0, second=1.0):
    """With the position in units of 1 / size, the velocity of 1 / speed, and time of 1 / second."""

    def field(t, x, p):
        position, velocity = x[0] / size, x[1] / speed
        force = -p["k"] * second * jnp.sin(position) - 0.1 * velocity
        return jnp.array([velocity * size, force * speed]) / second

    unknown = bf.Parameter(lower=0.2 / second, upper=4 / second)
    return bf.ODE(field, states=["x", "v"], parameters={"k": unknown}, guess={"v": (-speed, speed)})


@pytest.fixture(scope="module")
def measured():
    """Irregular, with a gap, and in places much sparser than the model's grid."""
    random = np.random.default_rng(0)
    t = np.cumsum(random.uniform(0.05, 0.6, 60))
    truth = bf.simulate(oscillator(), t, initial=[2, 0], parameters={"k": 1.5})
    y = truth["x"] + random.normal(0, 0.05, len(t))
    y[20:25] = np.nan
    return truth, y


def test_irregular_sparse_data_with_a_gap_and_a_change_of_units(measured):
    truth, y = measured
    objective = bf.Weak4DVar(scheme="hermite-simpson")
    result = bf.fit(oscillator(), bf.Data(truth.t, {"x": y}), objective=objective, starts=2)
    assert result.parameters["k"] == pytest.approx(1.5, abs=0.02)
    assert np.abs(result.states - truth.states).max() < 0.1
    assert len(result.model_error.t) > 1.5 * len(y)

    size, speed, second = 1e3, 1e-4, 60.0
    data = bf.Data(second * truth.t, {"x": size * y})
    other = bf.fit(oscillator(size, speed, second), data, objective=objective, starts=2)
    assert other.parameters["k"] * second == pytest.approx(result.parameters["k"], rel=1e-7)
    assert other.cost == pytest.approx(result.cost, rel=1e-8)
    np.testing.assert_allclose(other.states / [size, speed], result.states, atol=1e-6)


def test_experiments_share_a_parameter_but_not_a_trajectory(measured):
    truth, y = measured
    data = [bf.Data(truth.t[:30], {"x": y[:30]}), bf.Data(truth.t[10:], {"x": -y[10:]})]
    result = bf.fit(oscillator(), data, objective=bf.Weak4DVar(step=0.05), starts=2)
    assert result.parameters["k"] == pytest.approx(1.5, abs=0.03)
    assert np.abs(result.states[0] - truth.states[:30]).max() < 0.12
    assert np.abs(result.states[1] + truth.states[10:]).max() < 0.12
    assert result.model_error.t[1][0] > truth.t[10]


def test_default_scaling_recovers_lorenz96_as_well_as_the_papers_weights():
    observe = {name: name for name in ("x1", "x2", "x4", "x7")}
    truth = bf.models.lorenz96(9, 8.17, observe=observe, t0=-10)
    data = bf.simulate(truth, 0.01 * np.arange(501), noise=1.0)
    model = bf.models.lorenz96(9, bf.Parameter(lower=4, upper=20))
    papers, default = (
        bf.fit(model, data, objective=bf.Weak4DVar(weights=weights), starts=16)
        for weights in ({"A": 1, "B": 1}, None)
    )
    errors = [np.sqrt(np.mean((fit.states - data.states) ** 2)) for fit in (papers, default)]
    assert errors[1] < 1.15 * errors[0] < 0.5
    assert default.reached_best >= papers.reached_best - 3


def test_very_close_samples_do_not_leave_the_starts_crawling_in_float32():
    t = np.linspace(0, 4, 10_001)
    y = np.random.default_rng(0).normal(np.cos(8 * t), 1e-3)
    model = bf.ODE(
        lambda t, x, p: jnp.array([x[1], -p["k"] * x[0]]),
        states=["x", "v"],
        parameters={"k": bf.Parameter(lower=0, upper=200)},
    )
    solver = bf.GaussNewton(max_iterations=200)
    result = bf.fit(model, bf.Data(t, {"x": y}), objective=bf.Weak4DVar(), solver=solver, starts=4)
    assert result.converged and result.reached_best == 4
    assert result.parameters["k"] == pytest.approx(64, abs=1e-3)
