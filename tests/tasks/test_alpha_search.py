"""alpha="auto" on a linear process, whose smoother is a dense solve away."""

import numpy as np
import pytest

import batchfit as bf

STEP, COUNT, Q, SD = 0.05, 600, 0.8, 0.3
T = STEP * np.arange(COUNT)
DECAY = bf.ODE(lambda t, x, p: -0.5 * x, states=["x"])


def hat(alpha):
    shift = np.eye(COUNT)[1:], np.eye(COUNT)[:-1]
    error = (shift[0] - shift[1]) / STEP + 0.25 * (shift[0] + shift[1])
    return np.linalg.inv(np.eye(COUNT) + (1 - alpha) / alpha * error.T @ error), error


@pytest.fixture(scope="module")
def process():
    random, x = np.random.default_rng(0), [0.0]
    for kick in random.normal(0, np.sqrt(Q * STEP), COUNT - 1):
        x.append(np.exp(-0.5 * STEP) * x[-1] + kick)
    return np.array(x), x + random.normal(0, SD, COUNT)


@pytest.fixture(scope="module")
def result(process):
    objective = bf.Weak4DVar("auto", weights={"B": 1}, step=STEP)
    return bf.fit(DECAY, bf.Data(T, {"x": process[1]}), objective=objective, starts=2)


def test_curves_and_model_error_are_those_of_the_dense_smoother(process, result):
    y, curve = process[1], result.model_error.curve
    for k, alpha in enumerate(curve.values):
        matrix = hat(alpha)[0]
        tracking, sensitivity = np.mean((y - matrix @ y) ** 2), np.trace(matrix) / COUNT
        expected = tracking, sensitivity, tracking + 2 * sensitivity * curve.noise**2
        found = curve.tracking[k], curve.sensitivity[k], curve.out_of_sample[k]
        assert found == pytest.approx(expected, rel=1e-5)
    matrix, error = hat(result.model_error.alpha)
    np.testing.assert_allclose(result.states[:, 0], matrix @ y, atol=1e-8)
    np.testing.assert_allclose(result.model_error.u[:, 0], error @ matrix @ y, atol=1e-6)
    np.testing.assert_allclose(result.model_error.t, T[1:] - STEP / 2)


def test_the_choice_is_nearly_the_best_and_implies_the_variances(process, result):
    truth, y = process
    found = result.model_error
    least = min(np.mean((hat(alpha)[0] @ y - truth) ** 2) for alpha in found.curve.values)
    assert np.mean((result.states[:, 0] - truth) ** 2) < 1.05 * least
    assert found.curve.noise == pytest.approx(SD, rel=0.1)
    assert found.variance[0] == pytest.approx(Q, rel=0.4)
    assert "least out-of-sample error" in result.summary()
    assert len(found.plot().axes) == 2


@pytest.mark.slow
def test_sensitivity_of_a_nonlinear_fit_is_its_response_to_perturbed_data():
    """With a hidden state, an unknown parameter, a known sd and the default scaling."""
    t, observe = np.arange(25), {"y": "x1"}
    truth = bf.simulate(bf.models.henon(b=0.2, observe=observe), t, initial=[0, 0], noise=0.02)
    model = bf.models.henon(bf.Parameter(1.3), observe=observe)

    def fitted(y, alpha):
        objective = bf.Weak4DVar(alpha)
        return bf.fit_many(
            model, [bf.Data(t, {"y": row}, sd=0.02) for row in y], objective=objective, starts=1
        )

    curve = fitted([truth["y"]], "auto")[0].model_error.curve
    assert curve.noise == pytest.approx(0.02)
    k = int(np.argmin(curve.out_of_sample))
    results = fitted(truth["y"] + 1e-4 * np.eye(26, 25, -1), curve.values[k])
    plain, *moved = (result.states[:, 0] for result in results)
    assert np.mean(np.diag(moved - plain)) / 1e-4 == pytest.approx(curve.sensitivity[k], rel=0.02)


def test_a_best_alpha_at_the_edge_warns(process):
    objective = bf.Weak4DVar("auto", weights={"B": 1}, step=STEP)
    with pytest.warns(bf.BatchfitWarning, match="edge of the range.*follows the data"):
        bf.fit(DECAY, bf.Data(T, {"x": np.sin(T)}), objective=objective, starts=2)
