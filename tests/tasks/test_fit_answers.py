"""Fits against closed forms and SciPy."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import batchfit as bf
from batchfit.store.encoding import plain

RANDOM = np.random.default_rng(0)
TIMES = np.sort(np.append(RANDOM.uniform(0, 8, 22), [0, 3, 3]))  # irregular, with a replicate


def chain(t, x, p):
    return jnp.array([-p["a"] * x[0], p["a"] * x[0] - p["b"] * x[1]])


def exact(t, a, b, offset, dose):
    """The second state of `chain`, as the instrument reads it."""
    return offset + dose * a / (a - b) * (np.exp(-b * t) - np.exp(-a * t))


READINGS = exact(TIMES, 2, 0.4, 0.5, 10) + 0.1 * RANDOM.standard_normal(len(TIMES))
READINGS[5] = np.nan
SEEN = ~np.isnan(READINGS)


def fit_chain(time=1.0, state=1.0, hidden=1.0, origin=0.0, lowest_offset=-5.0, sd=None):
    """In other units of time, of the measured state and of the hidden one."""
    model = bf.ODE(
        lambda t, x, p: chain(t, x / p["units"], p) * p["units"],
        states=["gut", "blood"],
        parameters={
            "a": bf.Parameter(lower=1 / time, upper=100 / time),
            "b": bf.Parameter(0.1 / time, lower=0, upper=1 / time),
            "offset": bf.Parameter(lower=lowest_offset * state, upper=5 * state),
            "units": [hidden, state],
        },
        observe={"y": lambda t, x, p: x[1] + p["offset"]},
        initial={"blood": 0, "gut": bf.Parameter(3 * hidden)},
    )
    return bf.fit(model, bf.Data(origin + time * TIMES, {"y": state * READINGS}, sd=sd), starts=8)


@pytest.fixture(scope="module")
def result():
    return fit_chain()


@pytest.fixture(scope="module")
def reference():
    return optimize.curve_fit(exact, TIMES[SEEN], READINGS[SEEN], [2, 0.4, 0.5, 10], xtol=1e-13)


def test_estimates_and_errors_are_those_of_the_closed_form(result, reference):
    values, covariance = reference
    errors = np.sqrt(np.diag(covariance))
    assert list(result.parameters) == ["a", "b", "offset", "gut(0)"]
    assert np.all(np.abs(list(result.parameters.values()) - values) < 0.02 * errors)
    np.testing.assert_allclose(list(result.errors.values()), errors, rtol=2e-3)
    np.testing.assert_allclose(result.correlations, covariance / np.outer(errors, errors), 0, 2e-3)
    assert result.sse == pytest.approx(np.nansum((exact(TIMES, *values) - READINGS) ** 2), 1e-3)
    assert result.sse == pytest.approx(np.nansum(result.residuals["y"] ** 2))
    expected = stats.t.interval(0.9, SEEN.sum() - 4, values[1], errors[1])
    assert result.intervals(0.9)["b"] == pytest.approx(expected, rel=1e-3)


def test_bands_are_those_of_the_closed_form(result, reference):
    values, covariance = reference
    curve = result.uncertainty.curves[0]
    assert len(curve.t) > 2 * len(TIMES)
    slopes = optimize.approx_fprime(values, lambda v: exact(curve.t, *v))
    expected = np.sqrt(np.einsum("ti,ij,tj->t", slopes, covariance, slopes))
    np.testing.assert_allclose(curve.fitted_errors[:, 0], expected, rtol=5e-3)
    assert result.state_errors[0] == pytest.approx([result.errors["gut(0)"], 0])


def test_it_predicts_within_and_beyond_the_record(result):
    for t in (np.array([0.3, 0.3, 4]), np.array([9.0, 12])):
        expected = exact(t, *result.parameters.values())
        np.testing.assert_allclose(result.predict(t)["y"], expected, rtol=1e-4)
    again = result.predict([20, 21], initial={"gut": 1})
    assert again["y"][1] == pytest.approx(exact(1, *list(result.parameters.values())[:3], 1))
    with pytest.raises(bf.InputError, match="begins at t = 0"):
        result.predict([-1, 0])


def test_tables_and_summary_hold_the_answer(result):
    assert result.to_pandas().loc["b", "error"] == result.errors["b"]
    np.testing.assert_array_equal(result.to_pandas("states")["blood"], result.states[:, 1])
    np.testing.assert_array_equal(result.to_pandas("residuals")["y"], READINGS)
    assert result.to_pandas("starts")["a"].tolist() == [m.parameters["a"] for m in result.members]
    assert result.to_pandas("optima")["starts"][0] == result.reached_best
    assert f"{result.reached_best} of 8 starts reached the best fit" in result.summary()
    assert f"{result.errors['b']:.3g}" in result.summary()


@pytest.mark.parametrize("seed", range(3))
def test_units_and_the_origin_of_time_change_nothing(result, seed):
    time, state, hidden = np.random.default_rng(seed).permutation([1e6, 1e-6, 1e6 if seed else 1])
    origin = 1.7e9 * (time >= 1)
    other = fit_chain(time, state, hidden, origin)
    units = np.array([1 / time, 1 / time, state, hidden])
    np.testing.assert_allclose(other.uncertainty.values / units, result.uncertainty.values, 1e-5)
    errors = other.uncertainty.standard_errors / units
    np.testing.assert_allclose(errors, result.uncertainty.standard_errors, 1e-4)


def test_an_optimum_on_a_bound_is_found_and_flagged():
    bounded = fit_chain(lowest_offset=0.8)
    values, _ = optimize.curve_fit(
        lambda t, a, b, dose: exact(t, a, b, 0.8, dose), TIMES[SEEN], READINGS[SEEN], [2, 0.4, 10]
    )
    assert bounded.parameters["offset"] == 0.8
    np.testing.assert_allclose([bounded.parameters[k] for k in ("a", "b", "gut(0)")], values, 1e-3)
    assert bounded.flags == {"offset": "on its lower bound"}
    errors = json.loads(json.dumps(plain(bounded.to_dict()), allow_nan=False))["errors"]
    assert errors["offset"] is None and errors["a"] > 0


def test_a_given_sd_sets_the_errors(result):
    given = fit_chain(sd=1.0)
    assert given.errors["b"] == pytest.approx(result.errors["b"] / result.uncertainty.noise, 1e-3)
    assert "times the given sd" in given.summary()


def test_what_the_data_leave_open_is_flagged_and_mirror_optima_are_listed():
    t = np.linspace(0, 3, 16)
    y = 2 * np.exp(-t) + 0.02 * np.random.default_rng(1).standard_normal(len(t))
    unknowns = {"root": bf.Parameter(lower=-3, upper=3), "gain": bf.Parameter(1.0)}
    model = bf.ODE(
        lambda t, x, p: -(p["root"] ** 2) * x,
        states=["x"],
        parameters=unknowns | {"unused": bf.Parameter(1.0)},
        observe={"y": lambda t, x, p: p["gain"] * x[0]},
    )
    result = bf.fit(model, bf.Data(t, {"y": y}))
    (root, _), covariance = optimize.curve_fit(lambda t, r, c: c * np.exp(-r * r * t), t, y)
    assert result.flags == dict.fromkeys(["gain", "unused"], "not determined")
    assert np.isnan(result.errors["gain"]) and np.isnan(result.state_errors).all()
    assert result.errors["root"] == pytest.approx(np.sqrt(covariance[0, 0]), 2e-3)
    roots = sorted(optimum.parameters["root"] for optimum in result.optima[:2])
    assert roots == pytest.approx([-abs(root), abs(root)], 1e-4)
    assert "do not determine gain, unused" in result.summary()


def test_experiments_have_their_own_inputs_constants_and_parameters():
    model = bf.ODE(
        lambda t, x, p: (p["gain"] * p["u"] - p["k"] * x) / p["volume"],
        states=["x"],
        parameters={"k": bf.Parameter(1.0), "gain": bf.Parameter(1.0, shared=False), "volume": 1},
        inputs=["u"],
    )

    def level(t, gain, volume, start):  # u is 1 until t = 2, and then 0
        rate = 0.7 / volume
        filled = gain / 0.7 * (np.exp(-rate * np.maximum(t - 2, 0)) - np.exp(-rate * t))
        return start * np.exp(-rate * t) + filled

    def run(t, *settings, **options):
        return bf.Data(t, {"x": level(t, *settings), "u": 1.0 * (t < 2)}, **options)

    t = np.arange(0, 6, 0.5)
    runs = [run(t, 2, 1, 1), run(t[:9], 3, 2, 4, constants={"volume": 2}, initial={"x": 4})]
    result = bf.fit(model, runs, starts=4)
    assert result.parameters["k"] == pytest.approx(0.7, 1e-6)
    assert result.parameters["gain"] == pytest.approx([2, 3], 1e-6)
    assert [len(states) for states in result.states] == [12, 9]
    assert result.to_pandas("states")["experiment"].tolist() == [0] * 12 + [1] * 9
    inside, after = np.array([0.2, 3.3]), np.array([5.0, 7])
    assert result.predict(inside, experiment=1)["x"] == pytest.approx(level(inside, 3, 2, 4), 1e-6)
    later = result.predict(after, inputs={"u": 0}, experiment=1)
    assert later["x"] == pytest.approx(level(after, 3, 2, 4), 1e-6)
    with pytest.raises(bf.InputError, match="experiment must be"):
        result.predict(inside)
    with pytest.raises(bf.InputError, match="record of u ends"):
        result.predict(after, experiment=0)


def line(unknown):
    return bf.ODE(lambda t, x, p: p["v"] + 0 * x, states=["x"], parameters={"v": unknown})


def test_a_prior_gives_the_posterior_of_linear_regression():
    t = np.arange(12.0)
    y = 1 + 0.5 * t + np.random.default_rng(2).standard_normal(12)
    result = bf.fit(line(bf.Parameter(prior=(0.2, 0.1))), bf.Data(t, {"x": y}), starts=4)
    noise = np.sqrt(result.sse / 10)
    design = np.vstack([np.column_stack([t**0, t]) / noise, [0, 1 / 0.1]])
    expected = np.linalg.lstsq(design, np.append(y / noise, 0.2 / 0.1))[0]
    assert result.parameters["v"] == pytest.approx(expected[1], 1e-4)
    assert result.errors["v"] == pytest.approx(np.linalg.inv(design.T @ design)[1, 1] ** 0.5, 1e-3)


@pytest.mark.parametrize(("loss", "tuning"), [("huber", 1.345), ("cauchy", 2.385)])
def test_a_robust_loss_resists_outliers(loss, tuning):
    t = np.arange(40.0)
    y = 1 + 0.5 * t + 0.1 * np.random.default_rng(3).standard_normal(40)
    y[[30, 35, 38]] += 50
    objective = bf.Strong4DVar(loss=loss)
    result = bf.fit(line(bf.Parameter(1.0)), bf.Data(t, {"x": y}), objective=objective, starts=4)
    noise = result.uncertainty.noise * 0.95**0.5
    assert noise == pytest.approx(0.1, rel=0.35)
    expected = optimize.least_squares(
        lambda c: c[0] + c[1] * t - y, [1, 0.5], loss=loss, f_scale=tuning * noise, ftol=1e-14
    )
    assert result.parameters["v"] == pytest.approx(expected.x[1], 1e-5)
    assert result.parameters["v"] == pytest.approx(0.5, abs=4 * result.errors["v"])
    of_a_slope = result.uncertainty.noise / np.linalg.norm(t - t.mean())
    assert result.errors["v"] == pytest.approx(of_a_slope, rel=0.1)


@pytest.mark.long
def test_intervals_cover_the_truth():
    t, random = np.linspace(0, 4, 8), np.random.default_rng(4)
    model = bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": bf.Parameter(1.0)})
    twins = 3 * np.exp(-0.6 * t) + 0.05 * random.standard_normal((1000, len(t)))
    results = bf.fit_many(model, [bf.Data(t, {"x": y}) for y in twins], starts=1)
    low, high = np.array([result.intervals()["k"] for result in results]).T
    assert 0.92 <= np.mean((low < 0.6) & (high > 0.6)) <= 0.98
