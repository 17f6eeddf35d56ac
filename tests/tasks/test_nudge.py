import numpy as np
import pytest
from scipy.integrate import solve_ivp

import batchfit as bf

T = 0.01 * np.arange(1201)


@pytest.fixture(scope="module")
def lorenz():
    truth = bf.models.lorenz63(observe={"y": "y"}, t0=-5)
    return bf.simulate(truth, T, noise=1.0)


def test_trajectory_is_the_solution_of_the_coupled_equation():
    t, y = np.cumsum([0, *[0.05, 0.08] * 10]), np.cos(np.arange(21) / 3)
    model = bf.ODE(
        lambda t, x, p: p["a"] * x[::-1] * np.array([1, -1]),
        states=["u", "v"],
        parameters={"a": bf.Parameter(1.0)},
        observe={"twice": lambda t, x, p: 2 * x[0]},
        initial={"u": 0.3, "v": 1},
    )
    found = bf.nudge(model, bf.Data(t, {"twice": 2 * y}), gains=3, parameters={"a": 2})

    def coupled(s, x):
        return [2 * x[1] + 3 * (np.interp(s, t, y) - x[0]), -2 * x[0]]

    expected = solve_ivp(coupled, t[[0, -1]], [0.3, 1], t_eval=t, rtol=1e-10, atol=1e-10).y.T
    np.testing.assert_allclose(found.states, expected, atol=1e-5)


def test_sensitivity_is_the_response_to_perturbed_data():
    model = bf.ODE(lambda t, x, p: 0 * x, states=["x"], initial={"x": 0})
    y = np.zeros(20)
    y[10] = 1
    found = bf.nudge(model, bf.Data(np.arange(20), {"x": y}), gains=0.8)
    assert found.curve.sensitivity[0] * 20 / 19 == pytest.approx(found.states[10, 0], rel=1e-3)


def test_chosen_gain_synchronises_the_hidden_states_and_starts_a_fit(lorenz):
    model = bf.models.lorenz63(rho=bf.Parameter(26.0))
    found = bf.nudge(model, lorenz)

    def error(run):
        return np.mean((run.states - lorenz.states)[:, 1] ** 2)

    others = [bf.nudge(model, lorenz, gains=factor * found.gain) for factor in (0.3, 3)]
    assert error(found) < min(map(error, others))
    assert np.sqrt(np.mean((found.states - lorenz.states)[200:] ** 2)) < 2
    assert found.plot().axes[0].get_xlabel() == "gain"

    unmoved = bf.GaussNewton(max_iterations=1, tolerance=1e-3)
    begun = bf.fit(model, lorenz, objective=bf.Weak4DVar(), solver=unmoved, starts=1, start=found)
    assert np.abs(begun.states - found.states)[:, 2].mean() < 0.5
    result = bf.fit(model, lorenz, objective=bf.Weak4DVar(), starts=1, start=found)
    assert result.parameters["rho"] == pytest.approx(28, abs=0.3)


def test_bad_input_and_a_gain_at_the_edge(lorenz):
    model = bf.models.lorenz63()
    with pytest.warns(bf.BatchfitWarning, match="edge of those tried"):
        bf.nudge(model, lorenz, gains=[0.01, 1, 3])
    with pytest.raises(bf.InputError, match="gains must be"):
        bf.nudge(model, lorenz, gains=[-1])
    with pytest.raises(bf.InputError, match="needs an ODE"):
        bf.nudge(bf.models.henon(), lorenz)
    with pytest.raises(bf.InputError, match="start must be the result of fit or nudge"):
        bf.fit(model, lorenz, start=[1, 2, 3])
