"""Each kind of noise, with default settings, against a likelihood written with SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from peers import assert_agrees, solved
from scipy import stats

import batchfit as bf

T = np.linspace(0.5, 12, 24)
RATE = bf.Parameter(lower=0.01, upper=10, log=True)
AMOUNT = bf.Parameter(lower=1, upper=1000, log=True)
SMALL = bf.Parameter(0.5, log=True)


def decay(seen, **more):
    return bf.ODE(
        lambda t, x, p: -p["k"] * x,
        states=["x"],
        parameters={"k": RATE, "a": AMOUNT, **more},
        observe={"y": seen},
        initial={"x": lambda p: p["a"]},
        t0=0,
    )


def curve(k=0.3, a=80.0):
    return a * np.exp(-k * T)


def test_two_columns_of_very_different_noise(tmp_path):
    model = bf.ODE(
        lambda t, x, p: jnp.array([-p["k"] * x[0], p["k"] * x[0] - p["m"] * x[1]]),
        states=["parent", "child"],
        parameters={"k": RATE, "m": RATE},
        observe={
            "parent": bf.Observation("parent", sd="auto"),
            "child": bf.Observation(lambda t, x, p: x[1] / 1e4, sd="auto"),
        },
        initial={"parent": 100, "child": 0},
        t0=0,
    )

    def exact(k, m):
        return curve(k, 100), k / (m - k) * (curve(k, 100) - curve(m, 100)) / 1e4

    def likelihood(k, m, *sds):
        return stats.norm.logpdf(y, exact(k, m), np.array(sds)[:, None]).sum()

    y = np.random.default_rng(1).normal(exact(0.4, 0.1), [[5], [5e-5]])
    data = bf.Data(T, {"parent": y[0], "child": y[1]})
    result = bf.fit(model, data)
    truth = {"k": 0.4, "m": 0.1, "sd(parent)": 5, "sd(child)": 5e-5}
    best = assert_agrees(result, likelihood, truth)
    assert result.noise["child"] == pytest.approx(best["sd(child)"], rel=1e-3)
    assert result.aic == pytest.approx(8 - 2 * result.log_likelihood)
    assert result.bic == pytest.approx(4 * np.log(48) - 2 * result.log_likelihood)
    assert bf.log_likelihood(model, data, truth) == pytest.approx(likelihood(*truth.values()))
    assert bf.log_likelihood(model, data, result.parameters) == pytest.approx(
        result.log_likelihood, abs=1e-3
    )
    result.save(tmp_path / "fit.npz")
    again = bf.load(tmp_path / "fit.npz")
    assert (again.noise, again.aic, again.summary()) == (result.noise, result.aic, result.summary())


def test_additive_and_proportional_noise():
    seen = bf.Observation("x", sd=lambda m, p: jnp.hypot(p["c"], p["b"] * m))
    y = np.random.default_rng(2).normal(curve(0.6), np.hypot(0.7, 0.1 * curve(0.6)))
    result = bf.fit(decay(seen, c=SMALL, b=SMALL), bf.Data(T, {"y": y}))
    assert_agrees(
        result,
        lambda k, a, c, b: stats.norm.logpdf(y, curve(k, a), np.hypot(c, b * curve(k, a))).sum(),
        {"k": 0.6, "a": 80, "c": 0.7, "b": 0.1},
    )


def test_laplace():
    y = np.random.default_rng(3).laplace(curve(), 2 / np.sqrt(2))
    seen = bf.Observation("x", distribution="laplace", sd="auto")
    result = bf.fit(decay(seen), bf.Data(T, {"y": y}))
    best = assert_agrees(
        result,
        lambda k, a, sd: stats.laplace.logpdf(y, curve(k, a), sd / np.sqrt(2)).sum(),
        {"k": 0.3, "a": 80, "sd": 2},
        errors=False,  # it has no curvature, so they come from Fisher's information
    )
    m = curve(best["k"], best["a"])
    slopes = np.column_stack([-T * m, m / best["a"]]) * np.sqrt(2) / best["sd"]
    expected = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    np.testing.assert_allclose([result.errors["k"], result.errors["a"]], expected, rtol=0.05)


def test_poisson_counts_with_zeros():
    y = np.random.default_rng(4).poisson(curve(0.6))
    assert (y == 0).any()
    result = bf.fit(decay(bf.Observation("x", distribution="poisson")), bf.Data(T, {"y": y}))
    assert_agrees(
        result, lambda k, a: stats.poisson.logpmf(y, curve(k, a)).sum(), {"k": 0.6, "a": 80}
    )


def test_weekly_negative_binomial_cases():
    weeks = 7.0 * np.arange(1, 17)

    def sir(x, beta, gamma):
        return [-beta * x[0] * x[1] / 1e4, beta * x[0] * x[1] / 1e4 - gamma * x[1]]

    def cases(beta, gamma):
        return -np.diff(solved(lambda t, x: sir(x, beta, gamma), weeks, [9995, 5])[0], prepend=9995)

    seen = bf.Observation(
        lambda t, x, p: -x[0], distribution="negative-binomial", dispersion="r", increments=True
    )
    model = bf.ODE(
        lambda t, x, p: jnp.array(sir(x, p["beta"], p["gamma"])),
        states=["S", "I"],
        parameters={"beta": RATE, "gamma": RATE, "r": bf.Parameter(5, log=True)},
        observe={"cases": seen},
        initial={"S": 9995, "I": 5},
        t0=0,
    )
    y = np.random.default_rng(5).negative_binomial(10, 10 / (10 + cases(0.35, 0.2)))
    result = bf.fit(model, bf.Data(weeks, {"cases": y}))
    assert_agrees(
        result,
        lambda beta, gamma, r: stats.nbinom.logpmf(y, r, r / (r + cases(beta, gamma))).sum(),
        {"beta": 0.35, "gamma": 0.2, "r": 10},
    )
    assert not result.verdict["windows"]
    clean = bf.simulate(model, weeks, parameters={"beta": 0.35, "gamma": 0.2}, noise=0)
    np.testing.assert_allclose(clean["cases"], cases(0.35, 0.2), rtol=1e-6)
    drawn = bf.simulate(model, weeks, parameters={"beta": 0.35, "gamma": 0.2, "r": 1e6})["cases"]
    assert np.all(drawn % 1 == 0)
    assert 0.3 < np.mean((drawn - clean["cases"]) ** 2 / clean["cases"]) < 2.5


def test_a_third_is_censored_on_a_log10_scale():
    y = curve() * 10 ** np.random.default_rng(6).normal(0, 0.1, len(T))
    low = y <= 7
    assert 6 <= low.sum() <= 10

    def likelihood(k, a, sd):
        m = np.log10(curve(k, a))
        exact = stats.norm.logpdf(np.log10(y), m, sd) - np.log(y * np.log(10))
        return np.where(low, stats.norm.logcdf(np.log10(7), m, sd), exact).sum()

    model = decay(bf.Observation("x", scale="log10", sd="auto", limits=(7, None)))
    cells = ["BLQ" if below else value for below, value in zip(low, y, strict=True)]
    result = bf.fit(model, bf.Data(T, {"y": cells}))
    assert_agrees(result, likelihood, {"k": 0.3, "a": 80, "sd(y)": 0.1})
    np.testing.assert_array_equal(result.censored["y"], -1 * low)
    assert "below a limit" in [text.get_text() for text in result.plot().legends[0].texts]


def test_censored_counts_have_the_probability_of_their_tail():
    model = decay(bf.Observation("x", distribution="negative-binomial", dispersion=4.0))
    data = bf.Data(T[:3], {"y": ["<5", "<=5", ">90"]})
    own = [stats.nbinom(4, 4 / (4 + m)) for m in curve()[:3]]
    expected = own[0].logcdf(4) + own[1].logcdf(5) + own[2].logsf(90)
    assert bf.log_likelihood(model, data, {"k": 0.3, "a": 80}) == pytest.approx(expected)


def test_an_sd_that_falls_to_zero_is_reported():
    with pytest.warns(bf.BatchfitWarning, match='drove the sd of "y" to zero.* known sd'):
        result = bf.fit(decay(bf.Observation("x", sd="auto")), bf.Data(T, {"y": curve()}))
    assert np.isnan(result.log_likelihood)
    assert result.parameters["k"] == pytest.approx(0.3, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cells", "message"),
    [
        ({"distribution": "poisson"}, [3, -1, 2], "negative value -1 at t = 1. Mark"),
        ({"distribution": "poisson"}, [3, 1.5, 2], "fractional value 1.5 at t = 1. Give"),
        ({"limits": (5, None)}, [3, 1, 2], 'Every value of "y" .* is censored'),
        ({}, [3, "BLQ", 2], "below a limit at t = 1, but nothing says which"),
    ],
)
def test_bad_measurements(options, cells, message):
    with pytest.raises(bf.InputError, match=message):
        bf.fit(decay(bf.Observation("x", **options)), bf.Data(T[:3], {"y": cells}))


@pytest.mark.parametrize(
    "objective", [bf.Weak4DVar(), bf.RKConsistency(), bf.Strong4DVar(loss="l1")]
)
def test_least_squares_refuses_a_likelihood_by_name(objective):
    model = decay(bf.Observation("x", distribution="poisson"))
    with pytest.raises(bf.InputError, match="distribution="):
        bf.fit(model, bf.Data(T, {"y": np.round(curve())}), objective=objective)
