"""A fit chooses its own scheme and grid, and its answer is that of the exact model."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import batchfit as bf
from batchfit.search import route


def robertson(x, k1, k2, k3):
    a, b, c = k1 * x[0], k2 * x[1] ** 2, k3 * x[1] * x[2]
    return [c - a, a - b - c, b]


@pytest.mark.slow
@pytest.mark.parametrize("single", [True, False], ids=["single shooting", "multiple shooting"])
def test_a_stiff_model_is_integrated_implicitly_and_gives_scipys_fit(single, monkeypatch):
    monkeypatch.setattr(route, "MOST_UNKNOWNS", route.MOST_UNKNOWNS * single)
    t, truth = np.logspace(-3, 4, 22), np.array([0.04, 3e7, 1e4])

    def logarithms(factors):
        rates = truth * factors
        solution = integrate.solve_ivp(
            lambda t, x: robertson(x, *rates),
            (0, t[-1]),
            [1, 0, 0],
            "Radau",
            t,
            rtol=1e-8,
            atol=1e-15,
        )
        return np.log(solution.y)

    measured = logarithms(1) + 0.01 * np.random.default_rng(0).standard_normal((3, len(t)))
    expected = optimize.least_squares(
        lambda factors: (logarithms(factors) - measured).ravel(), np.ones(3), diff_step=1e-5
    )
    variance = 2 * expected.cost / (measured.size - 3)
    errors = truth * np.sqrt(variance * np.diag(np.linalg.inv(expected.jac.T @ expected.jac)))

    guesses = dict(zip(["k1", "k2", "k3"], truth * [10, 0.1, 10], strict=True))
    model = bf.ODE(
        lambda t, x, p: jnp.array(robertson(x, p["k1"], p["k2"], p["k3"])),
        states=["A", "B", "C"],
        parameters={name: bf.Parameter(guess, log=True) for name, guess in guesses.items()},
        observe={state: bf.Observation(state, scale="log") for state in "ABC"},
        initial={"A": 1, "B": 0, "C": 0},
        t0=0,
    )
    result = bf.fit(model, bf.Data(t, dict(zip("ABC", np.exp(measured), strict=True))), starts=4)
    assert result.notes == ("The model is stiff, and was integrated implicitly.",) * (not single)
    assert np.all(np.abs(list(result.parameters.values()) - truth * expected.x) < 0.02 * errors)
    np.testing.assert_allclose(list(result.errors.values()), errors, rtol=2e-3)
    assert result.sse == pytest.approx(2 * expected.cost, rel=2e-3)


TIMES = np.arange(25.0)
READINGS = np.exp(-0.05 * TIMES) * np.cos(1.2 * TIMES)
READINGS += 1e-4 * np.random.default_rng(1).standard_normal(len(TIMES))


def fit_spiral(**options):
    """The fit, its distance from the closed form's in standard errors, and its progress labels."""
    values, covariance = optimize.curve_fit(
        lambda t, a, w: np.exp(-a * t) * np.cos(w * t), TIMES, READINGS, [0.05, 1.2], xtol=1e-13
    )
    model = bf.ODE(
        lambda t, x, p: -p["a"] * x + p["w"] * jnp.array([-x[1], x[0]]),
        states=["x", "y"],
        parameters={"a": bf.Parameter(0.1), "w": bf.Parameter(1.0)},
        initial={"x": 1, "y": 0},
    )
    data, labels = bf.Data(TIMES, {"x": READINGS}), set()
    result = bf.fit(model, data, starts=2, progress=lambda label, *_: labels.add(label), **options)
    distance = np.abs(list(result.parameters.values()) - values) / np.sqrt(np.diag(covariance))
    return result, distance.max(), labels


@pytest.mark.slow
@pytest.mark.parametrize("single", [True, False], ids=["single shooting", "multiple shooting"])
def test_a_grid_that_is_too_coarse_is_refined(single, monkeypatch):
    monkeypatch.setattr(route, "MOST_UNKNOWNS", route.MOST_UNKNOWNS * single)
    result, distance, labels = fit_spiral()
    assert ("polishing the optima" if single else "refining the optima") in labels
    assert distance < 0.02
    assert not result.notes


@pytest.mark.slow
def test_without_refinement_the_answer_is_biased_and_says_so():
    with pytest.warns(bf.BatchfitWarning, match="does not confirm"):
        result, distance, labels = fit_spiral(objective=bf.Strong4DVar(substeps=1))
    assert labels == {"fitting"}
    assert not result.converged and distance > 10
    assert "Raise substeps" in result.summary()


def test_an_epidemic_from_one_case_in_ten_million_has_scipys_errors():
    people, t = 1e7, np.arange(45.0)

    def slopes(t, x, p):
        return -p["b"] * x[0] * x[1] / people, (p["b"] * x[0] / people - p["g"]) * x[1]

    def cases(b, g):
        given = {"args": ({"b": b, "g": g},), "rtol": 1e-12, "atol": 1e-12}
        return integrate.solve_ivp(slopes, (0, 44), [people, 1], "DOP853", t, **given).y[1]

    model = bf.ODE(
        lambda t, x, p: jnp.array(slopes(t, x, p)),
        states=["S", "I"],
        parameters={"b": bf.Parameter(1.2, lower=0), "g": bf.Parameter(0.3, lower=0)},
        initial={"S": people, "I": 1},
    )
    y = cases(1.2, 0.3) + 3e4 * np.random.default_rng(1).normal(size=45)
    result = bf.fit(model, bf.Data(t, {"I": y}), objective=bf.Strong4DVar(stiff=False), starts=4)
    best = optimize.least_squares(
        lambda q: cases(*q) - y, [1.2, 0.3], diff_step=1e-6, jac="3-point"
    )
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 43)
    np.testing.assert_allclose([*result.errors.values()], errors, rtol=0.02)
