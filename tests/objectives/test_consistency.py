"""The chain of RKConsistency against the paper's equations and generalised least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz

import batchfit as bf
from batchfit.linalg.term import Point
from batchfit.links.fields import averaged_solver

pytestmark = pytest.mark.usefixtures("float64")
T = 0.1 * np.arange(6)
Y = np.random.default_rng(0).normal(size=(6, 2))
SPIRAL = bf.ODE(lambda t, x, p: jnp.array([x[1] + t, -jnp.sin(x[0])]), states=["a", "b"])


def costs(objective, x, y=Y):
    problem = objective.discretise(SPIRAL, [[bf.Data(T, y).named(SPIRAL.states)]])
    case = problem.case(0)
    point = Point(x / np.resize(case["grid"].scale, x.shape[1]), np.zeros(0))

    def by_term(point):
        terms = problem.chain(case, jnp.float64(7)).terms
        return {term.name: term.over_windows(term.cost, point).sum() for term in terms}

    return jax.jit(by_term)(point), case


@pytest.mark.parametrize("form", ["states", "velocities"])
def test_the_model_term_is_the_papers_sum(form):
    a = np.array([[1 / 4, 1 / 4 - 3**0.5 / 6], [1 / 4 + 3**0.5 / 6, 1 / 4]])
    unknowns = np.random.default_rng(1).normal(size=(6, 3, 2))
    got, case = costs(bf.RKConsistency(form=form, scheme="gauss4"), unknowns.reshape(6, 6))
    total = 0
    for n in range(5):
        x, inner, times = unknowns[n, 0], unknowns[n, 1:], T[n] + 0.1 * a.sum(axis=1)
        at = inner if form == "states" else x + 0.1 * a @ inner
        f = np.column_stack([at[:, 1] + times, -np.sin(at[:, 0])])
        slopes, defects = (f, inner - x - 0.1 * a @ f) if form == "states" else (inner, inner - f)
        gap = unknowns[n + 1, 0] - x - 0.1 * slopes.mean(axis=0)
        total += np.sum((np.vstack([gap, defects]) / case["grid"].scale) ** 2)
    assert got["model"] == pytest.approx(7 * total, rel=1e-12)


def test_whitening_is_generalised_least_squares_and_smoothness_a_second_difference():
    x = np.random.default_rng(2).normal(size=(6, 2))
    objective = bf.RKConsistency(form="states", scheme="gauss2", correlation=0.6, smoothness=3)
    got, case = costs(objective, np.hstack([x, x]))
    misfit = case["noise"].gain * (x - Y)
    expected = np.sum(misfit * np.linalg.solve(toeplitz(0.6 ** np.arange(6)), misfit))
    assert got["data"] + got["first data"] == pytest.approx(expected)
    assert got["smoothness"] == pytest.approx(
        3 * np.sum(np.diff(x / case["grid"].scale, 2, axis=0) ** 2)
    )


def test_the_preconditioner_is_exact_for_a_linear_field():
    model = bf.PDE(
        lambda t, u, grid, p: 0, points=8, linear=lambda k, p: 1j * k**3 - k**2, complex=True
    )
    nodes, diagonal, below = 5, np.linspace(1, 2, 5), np.full(4, -0.3)

    def steps(x):
        return jax.vmap(lambda x: model.step(0.0, x, 0.1, lambda t: {}))(x)

    def round_trip(v):
        def half_cost(x):
            data = jnp.sum(diagonal @ x**2) + 2 * jnp.sum(below @ (x[1:] * x[:-1]))
            return (data + 50 * jnp.sum((x[1:] - steps(x[:-1])) ** 2)) / 2

        adjoint = jax.vjp(steps, v[:-1])[1]
        solve = averaged_solver(model, lambda w: adjoint(w)[0], v.shape, 50.0, (diagonal, below))
        return solve(jax.grad(half_cost)(v))

    v = np.random.default_rng(3).normal(size=(nodes, 16))
    np.testing.assert_allclose(jax.jit(round_trip)(v), v, atol=1e-9)


def stiff(objective):
    model = bf.ODE(lambda t, x, p: -3000 * (x - jnp.cos(t)), states=["x"])
    t = 0.1 * np.arange(30)
    y = np.cos(t) + 0.1 * np.random.default_rng(0).normal(size=30)
    return objective.discretise(model, [[bf.Data(t, {"x": y})]])


def test_a_step_too_long_for_an_explicit_scheme_is_refused():
    # RK4 is stable up to h lambda = 2.79, which takes 108 substeps here.
    with pytest.raises(bf.InputError, match=r"too long for rk4 in 2 substep.*substeps=128.*radau5"):
        stiff(bf.RKConsistency(scheme="rk4", substeps=2))


def test_a_stiff_model_gets_an_implicit_scheme():
    scheme = stiff(bf.RKConsistency()).links.scheme
    assert scheme.name == "radau5"
    assert scheme.substeps <= 3


@pytest.mark.parametrize(
    "option",
    [
        {"weight": 0},
        {"form": "slopes"},
        {"loss": "l3"},
        {"correlation": 1},
        {"smoothness": -1},
        {"substeps": 0},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(bf.InputError, match=next(iter(option))):
        bf.RKConsistency(**option)


def test_under_fit_it_is_least_squares():
    from scipy.optimize import curve_fit

    t = np.linspace(0, 3, 40)
    y = 5 * np.exp(-0.8 * t) + 0.1 * np.random.default_rng(0).normal(size=40)
    model = bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": bf.Parameter(0.3)})
    result = bf.fit(model, bf.Data(t, {"x": y}), objective=bf.RKConsistency(substeps=1), starts=1)
    best, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y, [5, 1])
    assert result.parameters["k"] == pytest.approx(best[1], rel=1e-4)
    assert result.errors["k"] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.02)


def test_a_long_record_keeps_its_tape():
    from batchfit.linalg.program import has_tape
    from batchfit.linalg.term import Point

    model, y = bf.models.lorenz63(), np.random.default_rng(0).normal(size=(20_000, 3))
    data = bf.Data(np.arange(len(y)) / 128, y).named(model.states)
    problem = bf.RKConsistency(substeps=1).discretise(model, [[data]])
    with jax.enable_x64(True):
        term = problem.chain(jax.tree.map(jnp.asarray, problem.case(0)), 1.0).term("model")
        assert has_tape(term, term.residual, Point(jnp.asarray(y), jnp.zeros(0)))
