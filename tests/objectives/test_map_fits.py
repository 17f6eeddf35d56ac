import jax.numpy as jnp
import numpy as np
import pytest

import batchfit as bf

F = np.array([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.1], [0.0, -0.2, 0.8]])
H = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.5]])
Q = np.array([[0.2, 0.05, 0.0], [0.05, 0.1, -0.03], [0.0, -0.03, 0.3]])
R = np.array([[0.5, 0.2], [0.2, 0.3]])
MEAN, SPREAD = np.array([1.0, 0.0, -1.0]), np.eye(3) + 0.5
LINEAR = bf.Map(
    lambda t, x, p: jnp.dot(F, x),
    states=["a", "b", "c"],
    observe={"first": "a", "second": lambda t, x, p: x[1] + 0.5 * x[2]},
    dt=0.25,
)


def smoother(y, q):
    """Rauch, Tung and Striebel's means and variances."""
    mean, spread, ahead, filtered = MEAN, SPREAD, [], []
    for row in y:
        ahead.append((mean, spread))
        seen = ~np.isnan(row)
        h = H[seen]
        gain = spread @ h.T @ np.linalg.inv(h @ spread @ h.T + R[np.ix_(seen, seen)])
        filtered.append((mean + gain @ (row[seen] - h @ mean), spread - gain @ h @ spread))
        mean, spread = F @ filtered[-1][0], F @ filtered[-1][1] @ F.T + q
    smoothed = [filtered[-1]]
    for (m, p), (m_ahead, p_ahead) in zip(filtered[-2::-1], ahead[:0:-1], strict=True):
        gain, (m_next, p_next) = p @ F.T @ np.linalg.inv(p_ahead), smoothed[-1]
        smoothed.append((m + gain @ (m_next - m_ahead), p + gain @ (p_next - p_ahead) @ gain.T))
    return [
        np.array(part)[::-1] for part in zip(*((m, np.diag(p)) for m, p in smoothed), strict=True)
    ]


@pytest.fixture(scope="module")
def measured():
    """With gaps in one column, and iterations that have no row."""
    y = np.random.default_rng(1).normal(size=(30, 2)) + np.sin(np.arange(30) / 3)[:, None]
    y[4, 0] = y[9, 1] = y[14:17] = np.nan
    kept = ~np.isnan(y).all(axis=1)
    return (
        y,
        kept,
        bf.Data(0.25 * np.flatnonzero(kept), {"first": y[kept, 0], "second": y[kept, 1]}),
    )


def test_weak_4dvar_is_the_kalman_smoother(measured):
    y, kept, data = measured
    objective = bf.Weak4DVar(background=(MEAN, SPREAD), covariances={"data": R, "model": Q})
    result = bf.fit(LINEAR, data, objective=objective, starts=1)
    mean, variance = smoother(y, Q)
    np.testing.assert_allclose(result.states, mean[kept], rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.model_error.u, mean[1:] - mean[:-1] @ F.T, atol=1e-8)
    np.testing.assert_allclose(result.state_errors**2, variance[kept], rtol=0, atol=1e-8)


def test_strong_4dvar_is_the_smoother_without_model_error(measured):
    y, kept, data = measured
    objective = bf.Strong4DVar(background=(MEAN, SPREAD), covariances={"data": R})
    result = bf.fit(LINEAR, data, objective=objective, starts=1)
    np.testing.assert_allclose(result.states, smoother(y, 0 * Q)[0][kept], atol=1e-6)


def test_default_fit_of_henon_from_one_state():
    t = np.arange(150)
    truth = bf.simulate(bf.models.henon(observe={"y": "x1"}), t, initial=[0.1, 0.1], noise=0.02)
    unknown = bf.models.henon(
        bf.Parameter(lower=0.5, upper=2), bf.Parameter(lower=0, upper=1), observe={"y": "x1"}
    )
    result = bf.fit(unknown, truth)
    a, b = result.parameters["a"], result.parameters["b"]
    assert (a, b) == pytest.approx((1.4, 0.3), abs=0.01)
    x1, x2 = result.states.T
    np.testing.assert_allclose(x1[1:], (1 - a * x1**2 + b * x2)[:-1], atol=1e-7)
    assert result.sse <= np.sum((truth["y"] - truth.states[:, 0]) ** 2)


def test_simulation_iterates_between_the_times_asked_for():
    model = bf.Map(lambda t, x, p: 2 * x + t + p["u"], states=["x"], inputs={"u": "hold"}, dt=0.5)
    found = bf.simulate(model, [1, 1.5, 3], initial=[1], inputs={"u": [10, 20, 30]})
    assert found["x"].tolist() == [1, 13, 2 * (2 * (2 * 13 + 21.5) + 22) + 22.5]


def test_times_off_the_grid_and_options_of_odes_are_refused():
    data = bf.Data([0, 1, 2.5, 4], {"x1": [0.1, 0.2, 0.3, 0.4]})
    for objective in bf.Weak4DVar(), bf.Strong4DVar():
        with pytest.raises(bf.InputError, match=r"the time 2\.5, which lies between"):
            bf.fit(bf.models.henon(), data, objective=objective)
    with pytest.raises(bf.InputError, match=r"dt=0\.1\)"):
        bf.simulate(bf.models.henon(), [0, 0.1, 0.2])
    with pytest.raises(bf.InputError, match="neither a scheme nor a step"):
        bf.fit(bf.models.henon(), data, objective=bf.Weak4DVar(scheme="central"))
    with pytest.raises(bf.InputError, match="dt must be a positive"):
        bf.models.henon(dt=0)
