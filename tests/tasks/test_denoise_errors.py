"""Error bars of a denoising, against dense algebra, closed forms and the scatter over twins."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import batchfit as bf
from batchfit.data import noise
from batchfit.search.denoise.segments import median_error, windows

T = 0.1 * np.arange(30)


def chase(t, x, p):
    return jnp.array([-p["rate"] * x[0] + p["feed"], x[0] - p["loss"] * x[1]])


def dense_errors(result, data, sd, rho, weight):
    """Euler's steps for `chase` by hand. The unknowns: a[1:], b, and the rate."""
    count, rate, scale = len(T), result.parameters["rate"], data["scale"]
    now, following, a = np.eye(count)[:-1], np.eye(count)[1:], result.states[:-1, 0]
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    whiten = np.linalg.inv(np.linalg.cholesky(sd**2 * rho**lags))
    steps = [
        np.hstack([following - (1 - 0.1 * rate) * now, 0 * now, 0.1 * a[:, None]]) / scale[0],
        np.hstack([-0.1 * now, following - (1 - 0.1 * 0.5) * now, 0 * a[:, None]]) / scale[1],
    ]
    misfits = np.hstack([0 * whiten, whiten, np.zeros((count, 1))])
    jacobian = np.vstack([misfits, np.sqrt(weight) / data["sd"] * np.vstack(steps)])[:, 1:]
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    return np.append(0, errors[:-1]).reshape(2, count).T, errors[-1]


@pytest.mark.parametrize("backend", ["auto", pytest.param("matrix-free", marks=pytest.mark.long)])
def test_errors_equal_a_dense_inverse(backend, monkeypatch):
    """With red noise, a given sd, a hidden state with a known start, a logarithm and a bound."""
    monkeypatch.setenv("BATCHFIT_BACKEND", backend)
    parameters = {"rate": bf.Parameter(1.0, log=True), "loss": 0.5}
    parameters["feed"] = bf.Parameter(0.6, lower=0.5)
    model = bf.ODE(chase, states=["a", "b"], parameters=parameters, initial={"a": 3.0})
    y = 2 * (np.exp(-0.5 * T) - np.exp(-2 * T)) + noise.red(T.shape, 0.02, seed=0)
    data = bf.Data(T, {"b": y}, sd=0.02)
    objective = bf.RKConsistency(weight=500, scheme="euler", substeps=1, correlation=0.6)
    result = bf.denoise(model, data, objective=objective, starts=1)

    case = objective.discretise(model, [[data]]).case(0)
    units = {"scale": case["grid"].scale, "sd": case["noise"].gain[0]}
    states, rate = dense_errors(result, units, 0.02, 0.6, 500)
    assert result.parameters["feed"] == 0.5
    assert np.isnan(result.errors["feed"])
    assert result.errors["rate"] == pytest.approx(rate, rel=1e-6 if backend == "auto" else 0.02)
    # The sd of 32 draws is uncertain by an eighth.
    np.testing.assert_allclose(result.state_errors, states, rtol=1e-6 if backend == "auto" else 0.4)


@pytest.mark.long
def test_a_field_without_a_matrix_has_the_errors_of_a_factorisation(monkeypatch):
    model = bf.PDE(
        lambda t, u, grid, p: -u * grid.d(u),
        points=16,
        linear=lambda k, p: -p["viscosity"] * k**2,
        parameters={"viscosity": bf.Parameter(0.3)},
    )
    data = bf.simulate(model, 0.05 * np.arange(20), initial=np.sin(model.grid.x), noise=0.1)
    results = []
    for backend in ("auto", "matrix-free"):
        monkeypatch.setenv("BATCHFIT_BACKEND", backend)
        results.append(bf.denoise(model, data, objective=bf.RKConsistency(weight=1e3, substeps=1)))
    exact, probed = results
    assert probed.errors == pytest.approx(exact.errors, rel=0.05)
    pooled = np.sqrt(np.mean(exact.state_errors**2, axis=1, keepdims=True))
    np.testing.assert_allclose(probed.state_errors / pooled, 1, rtol=0.2)


def lorenz(samples):
    def field(_, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    t = 0.02 * np.arange(samples)
    return t, solve_ivp(field, t[[0, -1]], [5, 5, 25], "DOP853", t, rtol=1e-9, atol=1e-9).y.T


@pytest.mark.long
@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (noise.white, {}),
        (noise.red, {}),
        (noise.white, {"segments": 3, "objective": bf.RKConsistency(loss="l1")}),
    ],
    ids=["white", "red", "robust segments"],
)
def test_intervals_cover_the_truth_as_often_as_they_claim(draw, options):
    t, truth = lorenz(500)
    model = bf.models.lorenz63(bf.Parameter(5.0), bf.Parameter(15.0), bf.Parameter(1.0))
    records = [bf.Data(t, truth + draw(truth.shape, 2, seed=seed)) for seed in range(32)]
    results = bf.denoise(model, records, **options)
    true = {"sigma": 10, "rho": 28, "beta": 8 / 3}
    parameters = [(r.parameters[n] - true[n]) / r.errors[n] for r in results for n in true]
    states = [(r.states - truth) / r.state_errors for r in results]
    for scores in (parameters, states):
        assert np.mean(np.abs(scores) < 1.96) > 0.9
        assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.2


@pytest.mark.parametrize("count", [1, 2, 3, 6, 12])
def test_the_error_of_a_median_of_overlapping_windows(count):
    places = windows(240, count, "the data")
    y = np.random.default_rng(0).normal(size=(4000, 240))
    medians = np.median([y[:, rows].mean(axis=1) for rows in places], axis=0)
    each = np.full((count, 1), places[0].stop ** -0.5)
    assert median_error(each, places)[0] == pytest.approx(medians.std(), rel=0.1)
    assert np.isnan(median_error(np.nan * each, places)).all()
