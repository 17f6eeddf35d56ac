"""Fields from end to end, against solutions that do not come from the package."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import batchfit as bf
from experiments.fields import cases, twins

X, T = 2 * np.pi * np.arange(256) / 256, np.linspace(0, 2, 21)
TRUTH = twins.burgers(np.sin(X) + 0.5 * np.cos(2 * X + 1), 2 * np.pi, T, 0.2)[:, ::8]
TRUE = {"advection": 1.0, "viscosity": 0.2}
MODEL = bf.models.burgers(32, 2 * np.pi, bf.Parameter(0.5), bf.Parameter(0.4))
DATA = bf.Data(T, twins.noisy(TRUTH, 0.2, 1))


def assert_right(result, true):
    assert result.status == "converged" and result.check["agrees"]
    assert result.verdict["at_noise_level"]
    for name, value in true.items():
        assert abs(result.parameters[name] - value) < 3 * result.errors[name]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(twins.__file__).parent)
    return importlib.import_module


@pytest.fixture(scope="module")
def plain():
    return bf.denoise(MODEL, DATA)


def test_coefficients_and_states_lie_within_their_errors(plain):
    assert_right(plain, TRUE)
    assert plain.exact and plain.waves < 20 and plain.errors["viscosity"] < 0.01
    error = twins.rms(plain.states - TRUTH)
    assert error < 0.2 * 0.2 * TRUTH.std()
    assert 0.6 < error / twins.rms(plain.state_errors) < 1.6


def test_an_interrupted_fit_resumes_to_the_same_answer(plain, tmp_path):
    labels = []

    def interrupt(label, done, total):
        if len(labels) > 2:
            raise KeyboardInterrupt
        labels.append(label)

    with pytest.raises(KeyboardInterrupt):
        bf.denoise(MODEL, DATA, checkpoint=tmp_path, checkpoint_every=1e-3, progress=interrupt)
    bf.denoise(MODEL, DATA, checkpoint=tmp_path)
    resumed = bf.load(tmp_path)
    assert resumed.parameters == plain.parameters and resumed.check == plain.check
    np.testing.assert_array_equal(resumed.state_errors, plain.state_errors)


def test_red_noise_is_recognised():
    noise = np.random.default_rng(0).normal(size=TRUTH.shape)
    for k in range(1, len(noise)):
        noise[k] = 0.7 * noise[k - 1] + np.sqrt(1 - 0.7**2) * noise[k]
    result = bf.denoise(MODEL, bf.Data(T, TRUTH + 0.1 * noise))
    assert_right(result, TRUE)
    assert result.correlation == pytest.approx(0.7, abs=0.1)


@pytest.mark.long
def test_fit_agrees_with_denoise(plain):
    result = bf.fit(MODEL, DATA)
    assert_right(result, TRUE)
    for name, value in plain.parameters.items():
        assert result.parameters[name] == pytest.approx(value, abs=0.1 * plain.errors[name])


@pytest.mark.slow
def test_two_clean_snapshots_are_enough():
    result = bf.denoise(MODEL, bf.Data(T[[0, 10]], TRUTH[[0, 10]]))
    assert result.status == "converged" and result.verdict["at_noise_level"]
    assert result.parameters == pytest.approx(TRUE, rel=1e-5)


@pytest.mark.long
def test_a_wrong_model_does_not_pass_for_red_noise():
    heat = bf.models.burgers(32, 2 * np.pi, 0.0, bf.Parameter(0.4))
    result = bf.denoise(heat, bf.Data(T, twins.noisy(TRUTH, 0.05, 0)))
    assert result.doubts and not result.verdict["at_noise_level"]
    assert result.correlation < 0.3


@pytest.mark.long
@pytest.mark.parametrize("case", ["pulse", "walls"])
def test_twins(case):
    model, data, _, true, _ = getattr(cases, case)(0)
    result = bf.denoise(model, data)
    assert_right(result, true)
    assert max(result.errors[name] / value for name, value in true.items()) < 0.1


@pytest.mark.long
@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize(
    ("case", "floor"), [("kdv-scattered", [0.05, 0.04]), ("burgers-scattered", [0.09, 0.42])]
)
def test_public_fields_reach_their_floor(case, floor, script):
    # With this seed, Burgers looks right on a grid that misjudges what the viscosity does.
    errors, stated, _, status = script("public").run(case, "denoise", 4)
    assert status == "converged"
    assert np.all(np.abs(errors) < 3 * stated) and np.all(stated < 2 * np.array(floor))
    assert np.all(stated > 0.45 * np.array(floor))
