"""Fits from known first states: stiff kinetics from wide bounds, and many conditions."""

import jax.numpy as jnp
import numpy as np
import pytest
from peers import assert_agrees, solved
from scipy.optimize import least_squares
from scipy.stats import norm

import batchfit as bf
from batchfit.problem.measurements import as_experiments

WIDE = bf.Parameter(lower=1e-5, upper=1e9, log=True)
RATES, T = np.array([0.04, 3e7, 1e4]), np.logspace(-3, 4, 15)


def robertson(x, a, b, c):
    first, second, third = a * x[0], b * x[1] ** 2, c * x[1] * x[2]
    return [third - first, first - second - third, second]


def kinetics(**parameters):
    return bf.ODE(
        lambda t, x, p: jnp.array(robertson(x, p["a"], p["b"], p["c"])),
        states=["A", "B", "C"],
        parameters=dict.fromkeys(["a", "b", "c", "gain"], WIDE) | parameters,
        observe={
            "A": bf.Observation("A", scale="log"),
            "B": bf.Observation("B", scale="log"),
            "C": bf.Observation(lambda t, x, p: p["gain"] * x[2], scale="log"),
        },
        initial={"A": 1, "B": 0, "C": 0},
        t0=0,
    )


def logs(theta):
    *rates, gain = np.exp(theta)
    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-20}
    return np.log(
        solved(lambda t, x: robertson(x, *rates), T, [1, 0, 0], **options).T * [1, 1, gain]
    )


def stiff_fit():
    truth = np.log([*RATES, 50])
    y = np.random.default_rng(0).normal(logs(truth), 0.02)
    best = least_squares(lambda theta: np.ravel(logs(theta) - y), truth, diff_step=1e-5)
    data = bf.Data(T, dict(zip("ABC", np.exp(y).T, strict=True)))
    return data, best, bf.fit(kinetics(), data)


@pytest.fixture(scope="module")
def stiff():
    return stiff_fit()


def test_stiff_rates_are_found_over_fourteen_decades(stiff):
    _, best, result = stiff
    assert result.converged and result.reached_best >= 8
    assert result.sse == pytest.approx(2 * best.cost, rel=1e-5)
    variances = np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (45 - 4)
    np.testing.assert_allclose([*result.parameters.values()], np.exp(best.x), rtol=1e-3)
    np.testing.assert_allclose([*result.errors.values()], variances**0.5 * np.exp(best.x), 0.02)
    assert result.provenance["path"]["off_tape"] == {}
    assert sum(member.status == "non-finite" for member in result.members) <= 1


def test_a_fit_that_begins_at_the_optimum_stays(stiff):
    data, _, result = stiff
    again = bf.fit(kinetics(), data, start=result, starts=1)
    assert again.converged and again.sse <= result.sse * (1 + 1e-7)
    assert again.members[0].iterations <= 10


def test_it_resumes_from_every_run(stiff, tmp_path):
    data, _, whole = stiff
    seen = []

    def stop_at_a_new_run(label, done, total):
        if done == total and (label, total) not in seen:
            seen.append((label, total))
            raise KeyboardInterrupt

    while True:
        try:
            result = bf.fit(kinetics(), data, checkpoint=tmp_path, progress=stop_at_a_new_run)
            break
        except KeyboardInterrupt:
            pass
    assert len(seen) >= 2
    assert repr(result.members) == repr(whole.members)


def test_scattered_measurements_under_a_likelihood():
    """Each time has one column of five, so they are listed. Each has a closed form."""
    random, t = np.random.default_rng(1), np.linspace(0.1, 4, 60)
    which = np.arange(60) % 5
    y = random.normal((1 + which) * np.exp(-0.7 * t), 0.05 * (1 + which % 2))
    seen = {
        f"y{k}": bf.Observation(lambda t, x, p, k=k: (1 + k) * x[0], sd=0.1 if k % 2 else "s")
        for k in range(5)
    }
    unknowns = {"k": bf.Parameter(1.0), "s": bf.Parameter(1.0, log=True)}
    model = bf.ODE(
        lambda t, x, p: -p["k"] * x,
        states=["x"],
        parameters=unknowns,
        observe=seen,
        initial={"x": 1},
        t0=0,
    )
    data = bf.Data(t, {f"y{k}": np.where(which == k, y, np.nan) for k in range(5)})

    def log_likelihood(k, s):
        return norm.logpdf(y, (1 + which) * np.exp(-k * t), np.where(which % 2, 0.1, s)).sum()

    assert links_of(model, data).layout.cases["links"].shape == (1, 60, 3)
    assert_agrees(bf.fit(model, data, starts=4), log_likelihood, {"k": 0.7, "s": 0.05})


def links_of(model, data):
    objective = bf.Strong4DVar()
    return objective.by_simulation(objective.read(model, [as_experiments(model, data)])).links


def test_rates_of_different_conditions_share_one_derivative():
    count, t, random = 16, np.linspace(0.2, 3, 6), np.random.default_rng(2)

    def f(t, x, p):
        return p["feed"] - x * sum(jnp.where(p["well"] == k, p[f"k{k}"], 0) for k in range(count))

    def exact(theta):
        feed, k = theta[0], theta[1:, None]
        return feed / k + (5 - feed / k) * np.exp(-k * t)

    unknowns = dict.fromkeys(["feed", *(f"k{k}" for k in range(count))], bf.Parameter(1.0))
    model = bf.ODE(f, states=["x"], parameters=unknowns | {"well": 0}, initial={"x": 5}, t0=0)
    truth = random.uniform(0.5, 2, 1 + count)
    y = random.normal(exact(truth), 0.05)
    data = [bf.Data(t, {"x": own}, sd=0.05, constants={"well": k}) for k, own in enumerate(y)]
    best = least_squares(lambda theta: np.ravel(exact(theta) - y) / 0.05, truth)
    result = bf.fit(model, data, starts=2)
    assert len(links_of(model, data).slots[0]) == 2
    np.testing.assert_allclose([*result.parameters.values()], best.x, rtol=1e-5)
    errors = np.diag(np.linalg.inv(best.jac.T @ best.jac)) ** 0.5
    np.testing.assert_allclose([*result.errors.values()], errors, rtol=1e-3)


def decay(size=1.0, t0=0.0):
    """A forced decay from `size`, its data, and the rate that fits their closed form best."""

    def slope(t, x, p):
        return size * jnp.cos(t - t0) - p["k"] * x

    def closed(k):
        return np.exp(-k * t) + (k * np.cos(t) + np.sin(t) - k * np.exp(-k * t)) / (1 + k**2)

    t = np.linspace(0.2, 4, 20)
    y = np.random.default_rng(0).normal(closed(0.7), 0.02)
    unknown = {"k": bf.Parameter(1.0, lower=0.01, upper=10)}
    model = bf.ODE(slope, states=["x"], parameters=unknown, initial={"x": size}, t0=t0)
    best = least_squares(lambda k: closed(k) - y, 1.0, xtol=1e-14, ftol=1e-14)
    return model, bf.Data(t0 + t, {"x": size * y}), best.x[0]


@pytest.mark.parametrize(("size", "t0"), [(1, 0), (1e45, 0), (1e-50, 0), (1, 1e7)])
def test_the_search_loses_nothing_beyond_the_range_and_digits_of_float32(size, t0):
    model, data, best = decay(size, t0)
    runs = {}
    result = bf.fit(model, data, starts=8, progress=lambda run, _, n: runs.update({run: n}))
    assert result.converged and result.reached_best == 8
    assert abs(result.parameters["k"] - best) < 0.01 * result.errors["k"]
    assert runs == {"simulating": 8, "polishing the optima": 1}


def test_mixed_precision_gives_the_answer_of_float64(stiff):
    data, _, mixed = stiff
    double = bf.fit(kinetics(), data, solver=bf.GaussNewton(precision="double"))
    for name, error in double.errors.items():
        assert abs(mixed.parameters[name] - double.parameters[name]) < 0.01 * error
    assert mixed.members[0].cost != double.members[0].cost
