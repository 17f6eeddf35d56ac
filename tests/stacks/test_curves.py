import jax.numpy as jnp
import numpy as np
import pytest
from rigs_of_stacks import T, curve, decay, image, unknowns
from scipy import optimize, stats

import batchfit as bf

Y = image(1)[0][0]
DATA = bf.Data(T, {"signal": Y})
BEST, COVARIANCE = optimize.curve_fit(decay, T, Y)


@pytest.fixture(scope="module")
def result():
    return bf.fit(curve(), DATA)


def test_a_curve_has_scipys_estimates_and_errors_and_no_state(result, tmp_path):
    np.testing.assert_allclose([*result.parameters.values()], BEST, rtol=1e-6)
    np.testing.assert_allclose([*result.errors.values()], np.diag(COVARIANCE) ** 0.5, rtol=1e-4)
    assert result.states.shape == (len(T), 0) and result.check["minimum"] == "confirmed"
    assert bf.load(result.save(tmp_path / "saved")).summary() == result.summary()
    assert "≥ 0" in result.report(tmp_path / "page.html").read_text()


def test_its_forecast_has_the_errors_of_the_delta_method(result):
    a, k, _ = BEST
    slope, found = np.array([np.exp(-7 * k), -7 * a * np.exp(-7 * k), 1]), result.predict([7.0])
    assert found["signal"][0] == pytest.approx(decay(7, *BEST), rel=1e-6)
    assert found.errors["signal"][0] == pytest.approx(np.sqrt(slope @ COVARIANCE @ slope), rel=1e-3)


def test_counts_have_the_likelihoods_maximum():
    counts = np.random.default_rng(0).poisson(30 * decay(T, 2, 1, 0.3))
    model = curve(observe={"n": bf.Observation("n", distribution="poisson")})
    found = bf.fit(model, bf.Data(T, {"n": counts}))
    cost = lambda p: -stats.poisson.logpmf(counts, decay(T, *p)).sum()  # noqa: E731
    best = optimize.minimize(cost, [60, 1, 9], method="Nelder-Mead")
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


def test_several_columns_come_from_a_dict_or_an_array():
    forms = {None: lambda t, p: {"u": p["a"] * t, "v": p["k"] + t}}
    forms["u", "v"] = lambda t, p: jnp.array([p["a"] * t, p["k"] + t])
    for observe, f in forms.items():
        model = bf.Curve(f, parameters={"a": 2.0, "k": 3.0}, observe=observe)
        found = bf.simulate(model, T)
        np.testing.assert_allclose([found["u"], found["v"]], [2 * T, 3 + T])


@pytest.mark.slow
def test_the_other_verbs_take_a_curve(result):
    assert bf.identify(curve(), result).summary()
    draws = bf.sample(curve(), DATA, draws=2000).parameters["k"]
    assert np.std(draws) == pytest.approx(result.errors["k"], rel=0.2)
    assert bf.fit(curve(), DATA, solver=bf.LBFGS(), starts=2).sse == pytest.approx(result.sse)
    assert bf.basin(curve(), data=DATA, guesses=8).rows["cost"].min() == pytest.approx(result.sse)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bf.denoise(curve(), DATA), "denoise is for a model with states"),
        (lambda: bf.nudge(curve(), DATA), "nudge is for"),
        (lambda: bf.observability(curve()), "observability is for"),
        (lambda: bf.basin(curve()), "Give data="),
        (lambda: bf.fit(curve(), DATA, objective=bf.Weak4DVar()), "Weak4DVar is for"),
        (lambda: bf.fit(curve(), DATA, search=bf.Splice()), "Splice"),
        (lambda: bf.fit(curve(), bf.Data(T, {"u": Y, "v": Y})), 'names the column "y"'),
        (lambda: bf.fit(curve(observe=["signal", "v"]), DATA), "observes 2 columns"),
        (lambda: bf.Curve(lambda t, p: np.exp(t), parameters=unknowns()), "Use jax.numpy"),
        (lambda: bf.Curve(lambda t, x, p: t), "given the time and a dict"),
    ],
)
def test_what_needs_states_or_cannot_be_read_is_refused(call, words):
    with pytest.raises(bf.InputError, match=words):
        call()
