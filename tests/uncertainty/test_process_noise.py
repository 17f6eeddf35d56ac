import kalman
import numpy as np
import pytest

import batchfit as bf

POSITIVE = bf.Parameter(1.0, log=True)


def relax(t, x, p):
    return p["rate"] * (p["level"] - x)


def model(**options):
    parameters = {"rate": POSITIVE, "level": bf.Parameter(1.0), "q": POSITIVE}
    return bf.ODE(relax, states=["x"], parameters=parameters, process_noise={"x": "q"}, **options)


@pytest.fixture(scope="module")
def tank():
    t, y = kalman.relaxing(0)
    return t, y, bf.fit(model(), bf.Data(t, {"x": y}), starts=8)


def test_the_fit_is_the_kalman_filters(tank):
    t, y, result = tank
    best, height, errors = kalman.maximum(
        lambda *p: kalman.log_likelihood(t, y, *p), [0.5, 2, 0.6, 0.2]
    )
    found = [*result.parameters.values(), result.noise["x"]]
    assert np.all(np.abs(found - best) < 0.1 * errors)
    assert result.log_likelihood == pytest.approx(height, abs=0.05)
    np.testing.assert_allclose([*result.errors.values()], errors[:3], rtol=0.03)
    assert result.aic == pytest.approx(8 - 2 * height, abs=0.1)


def test_log_likelihood_integrates_the_paths_out(tank):
    t, y, _ = tank
    values = {"rate": 0.7, "level": 1.5, "q": 0.5, "sd(x)": 0.3}
    found = bf.log_likelihood(model(), bf.Data(t, {"x": y}), values)
    assert found == pytest.approx(kalman.log_likelihood(t, y, *values.values()), abs=0.05)


def test_a_far_forecast_has_the_stationary_spread(tank):
    t, _, result = tank
    p, far = result.parameters, result.predict([t[-1] + 40])
    variance = p["q"] ** 2 / (2 * p["rate"]) + result.errors["level"] ** 2
    assert far["x"][0] == pytest.approx(p["level"])
    assert far.errors["x"][0] == pytest.approx(np.sqrt(variance), rel=1e-3)


def test_draws_of_the_path_are_approximate_and_have_the_fits_errors(tank):
    t, y, result = tank
    draws = bf.sample(model(), bf.Data(t, {"x": y}), starts=8, draws=4000)
    assert not draws.exact and "process noise" in draws.summary()
    np.testing.assert_allclose(draws.states.std(axis=0), result.state_errors, rtol=0.06)
    assert draws.parameters["level"].std() == pytest.approx(result.errors["level"], rel=0.06)


def test_weak_4dvar_warns_of_its_bias_and_names_the_cure():
    t, y = kalman.relaxing(1, noise=0.5)
    plain = bf.ODE(relax, states=["x"], parameters={"rate": bf.Parameter(1, lower=0), "level": 2})
    weak = bf.Weak4DVar(covariances={"data": 0.25, "model": 0.36})
    with pytest.warns(bf.BatchfitWarning, match="biases rate .* process_noise"):
        bf.fit(plain, bf.Data(t, {"x": y}), objective=weak, starts=4)


def test_noises_that_cannot_be_told_apart_are_named():
    y = np.random.default_rng(0).normal(size=100)
    white = bf.Map(
        lambda t, x, p: 0 * x, states=["x"], parameters={"q": POSITIVE}, process_noise={"x": "q"}
    )
    with pytest.warns(bf.BatchfitWarning, match="cannot tell the process noise"):
        bf.fit(white, bf.Data(np.arange(100), {"x": y}), starts=4)


def test_a_simulation_has_the_stationary_variance():
    t, values = np.arange(4000.0), {"rate": 0.5, "q": 0.6}
    x = bf.simulate(model(), t, initial=[1.0], parameters=values).states
    assert x.var() == pytest.approx(0.36, rel=0.1)
    assert np.corrcoef(x[1:, 0], x[:-1, 0])[0, 1] == pytest.approx(np.exp(-0.5), abs=0.04)


def test_what_cannot_have_process_noise_is_refused_by_name():
    with pytest.raises(bf.InputError, match="Lamperti"):
        bf.ODE(relax, states=["x"], process_noise={"x": lambda x, p: x})
    data = bf.Data(np.arange(20), {"x": np.sin(np.arange(20))})
    for verb in (bf.denoise, bf.identify, lambda m, d: bf.fit(m, d, objective=bf.Weak4DVar())):
        with pytest.raises(bf.InputError, match="process_noise"):
            verb(model(), data)


@pytest.mark.slow
def test_the_nile_is_a_random_walk_with_the_published_variances(data_folder):
    t, y = np.loadtxt(data_folder / "nile.csv", delimiter=",", skiprows=1).T
    parameters = {"q": bf.Parameter(10.0, log=True)}
    walk = bf.Map(lambda t, x, p: x, states=["x"], parameters=parameters, process_noise={"x": "q"})
    result = bf.fit(walk, bf.Data(t, {"x": y}))
    _, height, errors = kalman.maximum(lambda *p: kalman.log_likelihood(t, y, 0, 0, *p), [40, 120])
    found = [result.parameters["q"], result.noise["x"]]
    assert np.all(np.abs(found - np.sqrt([1469, 15099])) < 0.1 * errors)
    assert result.log_likelihood == pytest.approx(height, abs=0.05)
