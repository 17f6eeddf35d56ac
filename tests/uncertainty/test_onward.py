"""What follows from a fit, against linear regression."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import batchfit as bf
from batchfit.analysis import jacobians

T = np.linspace(0, 4, 24)
Y = 1 + 0.5 * T + 0.3 * np.random.default_rng(0).normal(size=24)
DESIGN = np.c_[np.ones(24), T]
BEST, COVARIANCE = np.linalg.lstsq(DESIGN, Y)[0], 0.09 * np.linalg.inv(DESIGN.T @ DESIGN)
LINE = bf.ODE(lambda t, x, p: p["v"] + 0 * x, states=["x"], parameters={"v": bf.Parameter(1.0)})


def error_at(t):
    rows = np.c_[np.ones(len(t)), t]
    return np.sqrt(np.sum(rows @ COVARIANCE * rows, axis=1))


@pytest.fixture(scope="module")
def result():
    return bf.fit(LINE, bf.Data(T, {"x": Y}, sd=0.3), starts=4)


def test_a_prediction_counts_the_states_and_the_parameters(result, tmp_path):
    loaded = bf.load(result.save(tmp_path / "fit"))
    loaded.model = LINE
    for own, t in [(result, [0.05, 2.0, 9.0]), (result, [6.0, 9.0]), (loaded, [6.0, 9.0])]:
        np.testing.assert_allclose(own.predict(t).errors["x"], error_at(t), rtol=1e-4)


def test_other_parameters_hold_from_the_end_of_the_record(result):
    found = result.predict([4.0, 6.0], parameters={"v": -1.0})
    np.testing.assert_allclose(found["x"], BEST @ [1, 4] - np.array([0, 2]), rtol=1e-5)
    np.testing.assert_allclose(found.errors["x"], error_at([4, 4]), rtol=1e-4)


def test_a_derived_quantity_has_the_delta_methods_error(result):
    found, sd = result.derive(lambda p: jnp.exp(2 * p["v"])), np.sqrt(COVARIANCE[1, 1])
    assert found.value == pytest.approx(np.exp(2 * BEST[1]), rel=1e-5)
    assert found.error == pytest.approx(2 * found.value * sd, rel=1e-4)
    ends = result.derive(lambda p: 3 * p["v"]).interval(0.9)
    np.testing.assert_allclose(ends, stats.norm(3 * BEST[1], 3 * sd).interval(0.9), rtol=1e-4)


def test_window_after_window_is_the_fit_of_all(tmp_path):
    found = None
    for rows in np.split(np.arange(24), 3):
        found = bf.fit(LINE, bf.Data(T[rows], {"x": Y[rows]}, sd=0.3), background=found, starts=1)
        (found := bf.load(found.save(tmp_path / "window"))).model = LINE
    assert found.parameters["v"] == pytest.approx(BEST[1], rel=1e-4)
    assert found.errors["v"] == pytest.approx(np.sqrt(COVARIANCE[1, 1]), rel=1e-3)
    assert found.predict([9.0]).errors["x"] == pytest.approx(error_at([9.0]), rel=1e-3)
    with pytest.warns(bf.BatchfitWarning, match="count twice"):
        bf.fit(LINE, bf.Data(T[rows], {"x": Y[rows]}, sd=0.3), background=found, starts=1)


def test_a_batch_of_parameters_is_simulated_as_one():
    v = np.linspace(-1, 1, 5)
    found = bf.simulate(LINE, T, initial=[1.0], parameters={"v": v})
    np.testing.assert_allclose(found["x"], 1 + v[:, None] * T, atol=1e-9)
    assert len(found) == 5 and found[3].states.shape == (24, 1)


def test_an_interval_is_no_wider_than_its_prior():
    parameters = {"v": bf.Parameter(1.0), "idle": bf.Parameter(prior=(0, 1))}
    model = bf.ODE(LINE.f, states=["x"], parameters=parameters, initial={"x": 1.0})
    found = bf.fit(model, bf.Data(T[:4], {"x": Y[:4]}), starts=2).intervals()["idle"]
    np.testing.assert_allclose(found, [-1.96, 1.96], atol=1e-3)


def test_a_plan_that_misses_the_motion_is_worse_than_one_that_sees_it():
    parameters = {"k": bf.Parameter(1.0)}
    model = bf.ODE(
        lambda t, x, p: -p["k"] * x, states=["x"], parameters=parameters, initial={"x": 1.0}, t0=0
    )
    good, early, late = (
        bf.identify(model, t=np.linspace(*ends, 10)).errors["k"]
        for ends in [(0.2, 3), (0.002, 0.03), (12, 15)]
    )
    assert early > 5 * good and late > 5 * good


@pytest.mark.slow
def test_the_default_weak_scheme_is_refined_until_it_biases_nothing():
    truth = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}
    model = bf.models.lorenz63(**{name: bf.Parameter(1.1 * own) for name, own in truth.items()})
    t = np.arange(0, 10, 0.04)
    data = bf.simulate(model, t, initial=[-5, -7, 20], parameters=truth, noise=0.02)

    def distance(objective):
        found = bf.fit(model, data, objective=objective, starts=4)
        return max(abs(found.parameters[k] - truth[k]) / found.errors[k] for k in truth)

    assert distance(bf.Weak4DVar()) < 3 < 6 < distance(bf.Weak4DVar(scheme="trapezoid"))


def test_a_denoised_record_predicts_with_errors():
    objective = bf.RKConsistency(weight=1e8)
    found = bf.denoise(LINE, bf.Data(T, {"x": Y}), objective=objective)
    ahead = found.predict([4.0, 9.0])
    assert ahead.errors["x"][0] == pytest.approx(found.state_errors[-1, 0], rel=1e-3)
    assert np.divide(*ahead.errors["x"]) == pytest.approx(np.divide(*error_at([4, 9])), rel=0.02)
    loaded = pickle.loads(pickle.dumps(found))
    loaded.model = LINE
    with pytest.warns(bf.BatchfitWarning, match="no covariance"):
        assert np.isnan(loaded.predict([9.0]).errors["x"]).all()


@pytest.mark.slow
def test_a_fields_draws_and_forecast_have_its_errors(tmp_path):
    model = bf.models.burgers(points=32, viscosity=bf.Parameter(0.2, log=True))
    first, t = np.sin(2 * np.pi * np.arange(32) / 32), np.linspace(0, 1, 21)
    data = bf.simulate(model, t, initial=first, parameters={"viscosity": 0.15}, noise=0.05)
    found = bf.denoise(model, data)
    ahead = found.predict([1.0, 1.5])
    assert ahead.state_errors[0].mean() == pytest.approx(found.state_errors[-1].mean(), rel=0.3)
    draws = bf.sample(model, data, draws=400, start=found)
    assert not draws.exact and draws.states.shape == (400, 21, 32)
    assert np.median(draws.states.std(axis=0) / found.state_errors) == pytest.approx(1, abs=0.1)
    assert draws.parameters["viscosity"].std() == pytest.approx(found.errors["viscosity"], rel=0.15)
    assert (
        "approximate" in bf.load(draws.save(tmp_path / "d")).report(tmp_path / "d.html").read_text()
    )


def test_a_long_fit_has_errors_if_the_memory_holds_them(monkeypatch):
    row = {"x": np.zeros((20_000, 40)), "theta": np.zeros(1), "cost": 1.0}
    monkeypatch.setattr(jacobians, "room_for_pools", lambda: 4e9)
    assert not jacobians.obstacles(row)
    monkeypatch.setattr(jacobians, "room_for_pools", lambda: 1e9)
    assert "2.6 GB" in jacobians.obstacles(row)[0]
