import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import batchfit as bf

F = np.array([[-0.1, 1, 0], [-1, -0.1, 0], [0.5, 0, -0.4]])
LINEAR = bf.ODE(lambda t, x, p: F @ x, states=["x", "y", "z"])
LOGISTIC = bf.Map(
    lambda t, x, p: p["r"] * x * (1 - x), states=["x"], parameters={"r": 3.9}, guess=(0, 1)
)


def uncertainty(jacobian):
    return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))


def test_henon_is_singular_on_the_published_line():
    model = bf.models.henon(observe={"s": lambda t, x, p: x[0] + 0.5 * x[1]})
    line = (0.5**2 - 0.3) / (2 * 1.4 * 0.5)
    found = bf.observability(model, coordinates=2, points=[[line, 0.7], [0.4, 0.7]])
    assert np.isinf(found.uncertainty["x1"][0, 0, 0]) and found.conditioning[0, 0, 0] < 1e-14
    expected = uncertainty(np.array([[1, 0.5], [0.5 - 2.8 * 0.4, 0.3]]))
    np.testing.assert_allclose([nu[0, 0, 1] for nu in found.uncertainty.values()], expected)


def test_mixed_coordinates_on_the_attractor_of_a_map(tmp_path):
    model = bf.models.henon(b=bf.Parameter(0.3))
    found = bf.observability(model, observe="x2", coordinates=[3, 4], backward=1, points=100)
    x1, x2 = found.points[0]
    before = (x1 - 1 + 1.4 * x2**2) / 0.3
    rows = [[1 / 0.3, 2.8 * x2 / 0.3, -before / 0.3], [0, 1, 0], [1, 0, 0], [-2.8 * x1, 0.3, x2]]
    np.testing.assert_allclose(found.jacobian, rows, atol=1e-12)
    assert np.abs(found.points).max() < 1.29 and found.points[:, 0].std() > 0.5
    assert (found.uncertainty["b"][0, 1] <= found.uncertainty["b"][0, 0]).all()
    expected = [uncertainty(np.array(rows[:count]))[2] for count in (3, 4)]
    np.testing.assert_allclose(found.uncertainty["b"][0, :, 0], expected)
    loaded = bf.load(found.save(tmp_path / "saved"))
    assert loaded.summary() == found.summary()
    assert loaded.plot().axes[0].get_title() == "Uncertainty of x1"


def test_multivariate_delays_with_their_own_backward_delay_equal_matrix_exponentials():
    delays, options = [0.05, 0.7, 9.0], {"coordinates": 3, "backward": 1, "backward_delays": 0.3}
    found = bf.observability(
        LINEAR, observe=["x", "z"], delays=delays, points=[[1, 2, 3]], **options
    )
    hidden = []
    for row, delay in enumerate(delays):
        jacobian = np.vstack([expm(F * lag)[[0, 2]] for lag in (-0.3, 0, delay)])
        nu = [values[row, 0, 0] for values in found.uncertainty.values()]
        np.testing.assert_allclose(nu, uncertainty(jacobian), rtol=1e-5)
        assert found.index[row, 0] == pytest.approx(np.linalg.cond(jacobian) ** -2, rel=1e-4)
        hidden.append(uncertainty(jacobian)[1])
    assert found.suggested_delay == delays[np.argmin(hidden)]


def test_derivatives_of_a_linear_model_are_its_observability_matrix():
    found = bf.observability(
        LINEAR, observe="x", coordinates=3, derivatives=True, points=[[1, 2, 3]]
    )
    np.testing.assert_allclose(found.jacobian, [np.eye(3)[0], F[0], (F @ F)[0]], atol=1e-14)
    assert found.rank == 2 and found.unidentifiable == {"z"}


@pytest.mark.parametrize(
    ("function", "slope", "curvature"),
    [(jnp.exp, np.exp(0.5), np.exp(0.5)), (jnp.arctan, 0.8, -0.64)],  # arctan has no Taylor rule
)
def test_lie_derivatives_equal_the_chain_rule(function, slope, curvature):
    model = bf.ODE(lambda t, x, p: function(x), states=["x"])
    found = bf.observability(model, coordinates=3, derivatives=True, points=[[0.5]])
    expected = [1, slope, curvature * float(function(0.5)) + slope**2]
    np.testing.assert_allclose(found.jacobian[:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (LINEAR, {"observe": "x", "coordinates": 2}, "too few coordinates.*at least 3"),
        (LINEAR, {"coordinates": 2, "backward": 2}, "1 at most"),
        (LINEAR, {"delays": [-1]}, "positive"),
        (LINEAR, {"points": [[1, 2]]}, "rows of 3"),
        (LOGISTIC, {"delays": 0.5}, "whole"),
        (LOGISTIC, {"derivatives": True}, "for an ODE"),
        (LOGISTIC, {"backward": 1, "points": [[0.3]]}, "inverse, and it has none"),
        (bf.models.henon(b=0), {"backward": 1, "points": [[0.3, 0.1]]}, "has no inverse"),
        (LOGISTIC.with_parameters({"r": 2.5}), {}, r"fixed point \(x = 0.6\)"),
        (LOGISTIC.with_parameters({"r": 5}), {}, "diverges"),
    ],
)
def test_bad_input_names_its_cause(model, options, cause):
    with pytest.raises(bf.InputError, match=cause):
        bf.observability(model, **options)
