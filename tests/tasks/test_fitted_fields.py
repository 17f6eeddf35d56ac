"""`fit` by 4D-Var on a field's waves, against closed forms and dense least squares."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.stats import norm

import batchfit as bf
from batchfit.formats.netcdf import extra
from experiments.fields import cases, twins

P = bf.Parameter
X, GAUGES = 2 * np.pi * np.arange(16) / 16, np.array([0.3, 1.1, 2.0, 3.3, 4.1, 5.5])


def wave(t, x, speed=1.0, damping=0.1, size=1.0):
    t = np.asarray(t)[:, None]
    return sum(
        size / k**2 * np.exp(-damping * k**2 * t) * np.sin(k * (x - speed * t)) for k in (1, 2)
    )


def drifting(**options):
    parameters = {"speed": P(0.7), "damping": P(0.2)} | options.pop("parameters", {})
    return bf.PDE(
        lambda t, u, grid, p: 0 * u,
        points=16,
        linear=lambda k, p: -p["damping"] * k**2 - 1j * p["speed"] * k,
        parameters=parameters,
        **options,
    )


def noisy(values, seed, sd=0.02):
    return values + sd * np.random.default_rng(seed).normal(size=values.shape)


TIMES, SPEEDS = [np.linspace(0, 2, 9), np.array([1, 1.2, 1.7, 2, 2.6, 3])], [1.0, 0.6]
SENSED = drifting(
    observe={"gauge": bf.Sensor("u", at=GAUGES)}, parameters={"speed": P(0.7, shared=False)}
)
RUNS = [
    bf.Data(t, {"gauge": noisy(wave(t, GAUGES, speed), k)}, name=f"run {k}")
    for k, (t, speed) in enumerate(zip(TIMES, SPEEDS, strict=True))
]


@pytest.fixture(scope="module")
def both():
    return bf.fit(SENSED, RUNS)


def test_experiments_of_unlike_times_share_one_parameter_and_not_the_other(both):
    assert both.converged and both.verdict["at_noise_level"]
    assert both.route.method == "4D-Var on waves"
    assert abs(both.parameters["damping"] - 0.1) < 3 * both.errors["damping"] < 0.03
    for k, (t, speed) in enumerate(zip(TIMES, SPEEDS, strict=True)):
        assert abs(both.parameters["speed"][k] - speed) < 3 * both.errors["speed"][k] < 0.05
        miss = both.states[k] - wave(t, X, speed)
        assert 0.4 < twins.rms(miss) / twins.rms(both.state_errors[k]) < 2
        assert_array_equal(both.measured[k]["gauge[2]"], RUNS[k]["gauge"][:, 2])
    ahead = both.predict([3.5, 4], experiment="run 1")
    assert_allclose(ahead["gauge"], wave([3.5, 4], GAUGES, 0.6), atol=0.04)
    squares = sum(np.sum(own**2) for run in both.residuals for own in run.values())
    assert both.sse == pytest.approx(squares)


def test_such_a_fit_is_saved_tabulated_and_drawn(both, tmp_path):
    loaded = bf.load(both.save(tmp_path / "saved"))
    assert loaded.summary() == both.summary() and "speed (run 1)" in both.summary()
    assert len(loaded.to_pandas("residuals")) == 15 and len(loaded.to_pandas("starts")) == 1
    assert "reading of gauge" in [axes.get_ylabel() for axes in loaded.plot().axes]
    assert pickle.loads(pickle.dumps(loaded)).summary() == both.summary()
    extra("xarray", "This test")
    assert_array_equal(loaded.to_xarray()[1].gauge_data, RUNS[1]["gauge"])


def test_a_declared_first_state_and_observations_give_plain_least_squares():
    t, first = np.linspace(0, 2, 12), wave([0], X)[0]
    observe = {
        "a": "u[3]",
        "b": "u[9]",
        "energy": bf.Observation(lambda t, x, p: jnp.mean(x**2), scale="log"),
    }
    initial = {f"u[{k}]": lambda p, k=k: p["size"] * first[k] for k in range(16)}
    model = drifting(observe=observe, initial=initial, parameters={"size": P(0.8)})

    def readings(values):
        u = wave(t, X, *values)
        return np.stack([u[:, 3], u[:, 9], np.log(np.mean(u**2, axis=1))])

    y = noisy(readings([1, 0.1, 1]), 0)
    sd = {"a": 0.02, "b": 0.02, "energy": 0.02 * np.exp(y[2])}
    result = bf.fit(model, bf.Data(t, {"a": y[0], "b": y[1], "energy": np.exp(y[2])}, sd=sd))
    dense = least_squares(lambda values: (readings(values) - y).ravel() / 0.02, [1, 0.1, 1])
    errors = np.sqrt(np.diag(np.linalg.inv(dense.jac.T @ dense.jac)))
    assert result.converged and result.route.method == "4D-Var on waves" and not result.notes
    assert np.all(np.abs(result.uncertainty.values - dense.x) < 0.1 * errors)
    assert_allclose(result.uncertainty.standard_errors, errors, rtol=0.02)
    assert_allclose(np.log(result.fitted["energy"]), readings(dense.x)[2], atol=2e-3)
    wanted = norm.logpdf(y, readings(dense.x), 0.02).sum() - y[2].sum()
    assert result.log_likelihood == pytest.approx(wanted, abs=0.05)
    assert result.aic == pytest.approx(6 - 2 * wanted, abs=0.2)


@pytest.mark.slow
def test_many_records_share_their_runs_and_are_what_fit_gives():
    t, model = TIMES[0], drifting()
    records = [bf.Data(t, noisy(wave(t, X, speed), 0)) for speed in (0.6, 0.8, 1.0)]
    many, one = bf.fit_many(model, records), bf.fit(model, records[1])
    assert_allclose(many.parameters["speed"], [0.6, 0.8, 1.0], atol=0.02)
    assert many[1].parameters == pytest.approx(one.parameters, rel=1e-6)
    assert_allclose(many[1].state_errors, one.state_errors, rtol=1e-4)
    assert len(many.route.runs) < 2 * len(one.route.runs) and many.converged
    again = bf.fit(model, records[1], start=one)
    assert again.parameters == pytest.approx(one.parameters, abs=0.2 * one.errors["speed"])


@pytest.mark.long
@pytest.mark.parametrize("case", ["mask", "smooth_noise", "varying_speed", "open_boundary"])
def test_fit_is_as_honest_as_denoise(case, tmp_path):
    model, data, truth, true, scored = getattr(cases, case)(0)
    result = bf.fit(model, data)
    assert result.converged and result.verdict["at_noise_level"]
    miss, stated = (model.unflatten(own) for own in (result.states, result.state_errors))
    assert np.mean(np.abs(miss - truth)[scored] < 1.96 * stated[scored]) > 0.85
    for name, value in true.items():
        assert np.mean(np.abs(result.parameters[name] - value) < 3 * result.errors[name]) > 0.9
        assert name in result.summary()
    assert result.report(tmp_path / "page.html").exists() and len(result.to_pandas("starts")) == 1


@pytest.mark.long
def test_the_loss_l1_ignores_outliers():
    """For normal noise it errs a quarter more than least squares, which gets no outliers here."""
    t, model, z, misses = np.linspace(0, 2, 30), drifting(), [], []
    for seed in range(12):
        y = noisy(wave(t, X), seed)
        clean = bf.fit(model, bf.Data(t, y.copy()))
        y += np.random.default_rng([1, seed]).choice([0, -3, 3], y.shape, p=[0.94, 0.03, 0.03])
        result = bf.fit(model, bf.Data(t, y), objective=bf.Strong4DVar(loss="l1"))
        assert result.converged
        misses.append([twins.rms(own.states - wave(t, X)) for own in (result, clean)])
        z += [
            (result.parameters[n] - v) / result.errors[n]
            for n, v in [("speed", 1), ("damping", 0.1)]
        ]
    assert 0.6 < twins.rms(np.array(z)) < 1.5
    assert np.divide(*np.mean(misses, axis=0)) < 1.6
