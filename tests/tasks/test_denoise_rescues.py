"""A bias that parameters would absorb, and stretches in false minima. The truth is SciPy's."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import batchfit as bf
from batchfit.data import noise
from batchfit.search.denoise import repair

T = 0.02 * np.arange(500)
UNKNOWN = bf.models.lorenz63(bf.Parameter(5.0), bf.Parameter(15.0), bf.Parameter(1.0))


def lorenz(ripple=0.0):
    def field(_, x):
        rise = x[0] * x[1] - 8 / 3 * x[2] + ripple * np.sin(x[0] / 3)
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], rise]

    return solve_ivp(field, T[[0, -1]], [5, 5, 25], "DOP853", T, rtol=1e-9, atol=1e-9).y.T


def rmse(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def labelled(model, data):
    """The result, and the labels of its runs."""
    labels = set()
    return bf.denoise(model, data, progress=lambda label, *_: labels.add(label)), labels


@pytest.mark.slow
def test_offsets_are_fitted_with_the_parameters_unless_the_model_is_wrong():
    truth, white = lorenz(), noise.white((len(T), 3), 1, seed=0)
    biases = [[5, -5, -5], [0, 0, 1.5], [0, 0, 0]]  # rho absorbs nearly all of the second
    records = [truth + white + bias for bias in biases] + [lorenz(ripple=20) + white / 5]
    *results, wrong = bf.denoise(UNKNOWN, [bf.Data(T, y) for y in records])
    for result, bias in zip(results, biases, strict=True):
        offsets = dict(zip("xyz", bias, strict=True)) if any(bias) else {}
        assert result.offsets == pytest.approx(offsets, abs=0.3)
        assert result.errors.keys() == result.parameters.keys()
        assert abs(result.parameters["rho"] - 28) < 3 * result.errors["rho"]
        assert rmse(result.states, truth) < 0.15
        assert not result.doubts
    assert wrong.doubts
    assert not wrong.offsets


def test_sound_records_are_solved_once():
    draws = [draw((len(T), 3), 2, seed=k) for draw in (noise.white, noise.red) for k in range(16)]
    truth = lorenz()
    _, labels = labelled(UNKNOWN, [bf.Data(T, truth + draw) for draw in draws])
    assert all(label.startswith("weight") for label in labels)


def test_only_a_stretch_that_is_high_and_beyond_chance_stands_out():
    cost, suspect = np.full(400, 0.1), repair.Suspect(0, 1.0, 1.0)
    cost[50:52], cost[200:210], cost[300:320] = 2, 3, 4
    assert repair.stretches(cost, suspect) == [slice(299, 321), slice(199, 211)]
    assert repair.stretches(cost + 10, suspect) == []
    assert repair.stretches(cost * np.nan, suspect) == []


def test_a_repair_that_fails_changes_nothing_and_is_given_up():
    rows = {"x": np.ones((1, 80, 2)), "cost": np.array([100.0]), "model_cost": np.zeros((1, 80))}
    rows["model_cost"][0, 40] = 50
    failures, factors = np.zeros(1, int), []

    def solve(starts, factor):
        factors.append(factor)
        return starts | {"x": 0 * starts["x"]}

    for _ in range(4):
        kept = repair.repaired(rows, [repair.Suspect(0, 1.0, 1.0)], failures, solve)
        np.testing.assert_array_equal(kept["x"], rows["x"])
    assert factors.count(1.0) == repair.MOST_FAILURES
