import kalman
import numpy as np
import pytest
from scipy import stats

import batchfit as bf

RANDOM = np.random.default_rng(3)
T = np.cumsum(RANDOM.uniform(0.02, 0.12, 80))


def covariance(t, sd, rho):
    return sd**2 * rho ** (np.abs(t - t[:, None]) / np.median(np.diff(t)))


def dense(y, k, first, sd, rho):
    t, y = T[y == y], y[y == y]
    return stats.multivariate_normal.logpdf(
        y, first * np.exp(-k * (t - T[0])), covariance(t, sd, rho)
    )


def decay(**noise):
    seen = {"y": bf.Observation("x", **noise)}
    parameters = {"k": bf.Parameter(1.0, log=True)}
    return bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters=parameters, observe=seen)


Y = RANDOM.multivariate_normal(3 * np.exp(-0.5 * (T - T[0])), covariance(T, 0.1, 0.7))
Y[[5, 6, 40]] = np.nan


def test_the_fit_maximises_the_dense_likelihood_at_uneven_times_with_gaps():
    result = bf.fit(decay(correlation="auto"), bf.Data(T, {"y": Y}), starts=4)
    best, height, errors = kalman.maximum(lambda *p: dense(Y, *p), [0.5, 3, 0.1, 0.6])
    found = result.uncertainty
    assert found.labels == ["k", "x(0)", "sd(y)", "correlation(y)"]
    assert np.all(np.abs(found.values - best) < 0.02 * errors)
    np.testing.assert_allclose(found.standard_errors, errors, rtol=0.03)
    assert result.log_likelihood == pytest.approx(height, abs=1e-3)
    assert result.verdict["at_noise_level"] and "correlation(y)" in result.summary()


def test_a_known_noise_and_several_experiments():
    data = [bf.Data(T, {"y": Y}, sd=0.1), bf.Data(T, {"y": Y + 0.05}, sd=0.1)]
    result = bf.fit(decay(correlation=0.7), data, starts=4)
    both = lambda k, a, b: dense(Y, k, a, 0.1, 0.7) + dense(Y + 0.05, k, b, 0.1, 0.7)  # noqa: E731
    best, height, errors = kalman.maximum(both, [0.5, 3, 3])
    assert np.all(np.abs(result.uncertainty.values - best) < 0.02 * errors)
    assert result.log_likelihood == pytest.approx(height, abs=1e-3)


def test_log_likelihood_is_the_dense_one():
    values = {"k": 0.6, "x(0)": 3.1, "sd(y)": 0.2, "correlation(y)": 0.5}
    found = bf.log_likelihood(decay(correlation="auto"), bf.Data(T, {"y": Y}), values)
    assert found == pytest.approx(dense(Y, *values.values()), abs=1e-5)


def test_simulated_noise_has_the_correlation():
    t = np.arange(5000.0)
    y = bf.simulate(decay(correlation=0.8), t, initial=[0.0], noise=2.0)["y"]
    assert np.corrcoef(y[1:], y[:-1])[0, 1] == pytest.approx(0.8, abs=0.03)
    assert y.std() == pytest.approx(2, rel=0.08)


def test_what_cannot_honour_it_is_refused_by_name():
    model, data = decay(correlation=0.5), bf.Data(T, {"y": Y})
    with pytest.raises(bf.InputError, match="correlation"):
        bf.fit(model, data, objective=bf.Weak4DVar())
    with pytest.raises(bf.InputError, match="two at one time"):
        bf.fit(model, bf.Data(np.repeat(T, 2), {"y": np.repeat(Y, 2)}))
    with pytest.raises(bf.InputError, match="from 0 to below 1"):
        bf.Observation("x", correlation=1)
