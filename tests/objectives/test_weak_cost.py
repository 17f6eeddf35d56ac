"""The weak cost at an arbitrary point, against the papers' formulas in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linalg.test_steps import linearised
from scipy.interpolate import CubicHermiteSpline, KroghInterpolator
from scipy.linalg import eigvalsh

import batchfit as bf
from batchfit.compiling import evaluate
from batchfit.linalg.term import Point

ALPHA, FORCING = 0.7, 8.0
A, B, E = np.array([2.0, 0.5]), np.array([1.0, 3.0, 0.2, 5.0]), 40.0
MODEL = bf.models.lorenz96(4, bf.Parameter(FORCING))
RANDOM = np.random.default_rng(0)


def slope(x):
    return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + FORCING


def record(t):
    y = RANDOM.normal(size=(len(t), 2))
    return bf.Data(t, {"x1": y[:, 0], "x3": y[:, 1]}), y


def cost(x, experiments, model=MODEL, theta=(FORCING,), **options):
    """Times the number of nodes."""
    options = {"weights": {"A": A, "B": B, "E": E}} | options
    problem = bf.Weak4DVar([ALPHA], **options).discretise(model, [experiments])
    assert problem.layout.nodes == len(x)
    point = Point(x, np.array(theta))
    return len(x) * evaluate(
        lambda case, at: problem.chain(case, 0).cost(at), problem.case(0), point
    )


def misfit(x, y):
    return ALPHA * np.nansum(A * (x[:, [0, 2]] - y) ** 2)


def trapezoid(t, x):
    return np.diff(x, axis=0) / np.diff(t)[:, None] - (slope(x[1:]) + slope(x[:-1])) / 2


def simpson(t, x):
    middle = CubicHermiteSpline(t, x, slope(x))((t[1:] + t[:-1]) / 2)
    mean = (slope(x[:-1]) + 4 * slope(middle) + slope(x[1:])) / 6
    return np.diff(x, axis=0) / np.diff(t)[:, None] - mean


def model_cost(t, x, rule=trapezoid, spacing=0.1):
    return (1 - ALPHA) * np.sum(np.diff(t)[:, None] / spacing * B * rule(t, x) ** 2)


@pytest.mark.parametrize(
    ("scheme", "rule"), [("trapezoid", trapezoid), ("hermite-simpson", simpson)]
)
@pytest.mark.parametrize("steps", [[0.1] * 6, [0.1, 0.03, 0.1, 0.17, 0.1, 0.1]])
def test_one_step_schemes_on_regular_and_irregular_times(scheme, rule, steps):
    t = np.cumsum([2.0, *steps])
    (data, y), x = record(t), RANDOM.normal(size=(7, 4))
    expected = misfit(x, y) + model_cost(t, x, rule)
    assert cost(x, [data], scheme=scheme, step=0.2) == pytest.approx(expected, rel=1e-11)


def test_central_scheme_has_the_hermite_smoothness_term():
    t, h = 0.1 * np.arange(14), 0.1
    (data, y), x = record(t), RANDOM.normal(size=(14, 4))
    rate = {n: (x[n - 2] - 8 * x[n - 1] + 8 * x[n + 1] - x[n + 2]) / (12 * h) for n in range(2, 12)}
    total = sum(np.sum(B * (rate[n] - slope(x[n])) ** 2) for n in rate)
    for n in range(4, 10):
        around = [n - 2, n - 1, n + 1, n + 2]
        known = [value for m in around for value in (x[m], rate[m])]
        total += E * np.sum((KroghInterpolator(np.repeat(t[around], 2), known)(t[n]) - x[n]) ** 2)
    total += np.sum(B * trapezoid(t, x)[[0, 1, -2, -1]] ** 2)
    expected = misfit(x, y) + (1 - ALPHA) * total
    assert cost(x, [data], scheme="central", step=h) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("smoothness", "order"), [(1e5, 2), (3e5, 3), (2e6, 4), (0, None), (1e8, None)]
)
def test_the_central_schemes_stand_ins_curve_as_it_does(smoothness, order, float64):
    """In every direction, at the ends too. From twice their curvature, steps would diverge."""
    data, point = record(0.01 * np.arange(40))[0], Point(RANDOM.normal(size=(40, 4)), np.ones(1))
    options = bf.Weak4DVar([ALPHA], "central", {"E": smoothness}, step=0.01)
    problem = options.discretise(MODEL, [[data]], precise=False)
    assert problem.links.stand_in_order == order
    assert options.discretise(MODEL, [[data]]).links.stand_in_order is None
    if order:
        terms = problem.chain(jax.tree.map(jnp.asarray, problem.case(0)), 0).terms
        others = [other for t in terms for other in ([t] if t.stand_ins is None else t.stand_ins)]
        true, like = (linearised(own, point)[0] for own in (terms, others))
        ratios = eigvalsh(*(a.T @ a + 0.1 * np.eye(161) for a in (true, like)))
        assert ratios[0] > 0.3 and ratios[-1] < 1.8


def test_gaps_and_data_sparser_than_the_grid():
    y, x = RANDOM.normal(size=(5, 2)), RANDOM.normal(size=(13, 4))
    y[1, 0] = y[3] = np.nan
    data = bf.Data(0.3 * np.arange(5), {"x1": y[:, 0], "x3": y[:, 1]})
    expected = misfit(x[::3], y) + model_cost(0.1 * np.arange(13), x, spacing=0.3)
    assert cost(x, [data], step=0.1) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("full", [False, True])
def test_experiments_are_not_linked_and_each_has_the_background(full):
    times = 0.1 * np.arange(6), 5 + 0.1 * np.arange(4)
    records, x = [record(t) for t in times], RANDOM.normal(size=(10, 4))
    mean, sd = np.arange(4.0), np.array([1, 2, 3, 0.5])
    matrix = np.diag(sd**2) + 0.3 * full
    expected = sum(
        misfit(own, y)
        + model_cost(t, own)
        + ALPHA * (own[0] - mean) @ np.linalg.solve(matrix, own[0] - mean)
        for t, (_, y), own in zip(times, records, np.split(x, [6]), strict=True)
    )
    background = mean, matrix if full else sd
    found = cost(x, [data for data, _ in records], step=0.1, background=background)
    assert found == pytest.approx(expected, rel=1e-11)


def test_an_odes_model_covariance_is_per_unit_of_time():
    t = 0.1 * np.arange(6)
    (data, y), x = record(t), RANDOM.normal(size=(6, 4))
    noise, error = np.array([[2.0, 0.7], [0.7, 1.0]]), np.eye(4) + 0.4
    r, u = x[:, [0, 2]] - y, trapezoid(t, x)
    expected = ALPHA * np.sum(r @ np.linalg.inv(noise) * r)
    expected += (1 - ALPHA) * 0.1 * np.sum(u @ np.linalg.inv(error) * u)
    found = cost(x, [data], step=0.1, weights=None, covariances={"data": noise, "model": error})
    assert found == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 1}, "strictly between 0 and 1"),
        ({"alpha": "best"}, 'or "auto"'),
        ({"scheme": "euler"}, "scheme must be one of"),
        ({"weights": {"model": -1}}, "not negative"),
        ({"weights": {"B": 1}, "covariances": {"model": 1}}, "both a weight and a covariance"),
        ({"covariances": {"data": [[1, 2], [2, 1]]}}, "not positive definite.*eigenvalue -1"),
        ({"covariances": {"data": [[1, 0], [0.5, 1]]}}, "not symmetric"),
        ({"covariances": {"model": [1, 1, 0, 1]}}, "not positive definite.*x3"),
        ({"covariances": {"model": np.eye(3)}}, "4 x 4 matrix"),
        ({"covariances": {"noise": 1}}, "must be one of data, model"),
        ({"background": (0, np.ones((4, 4)))}, "background's covariance is not positive definite"),
        ({"background": (0, -1)}, "sd above zero"),
        ({"scheme": "central", "step": 0.1}, "at least 9 times"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bf.InputError, match=message):
        bf.fit(MODEL, record(0.1 * np.arange(6))[0], objective=bf.Weak4DVar(**options))
