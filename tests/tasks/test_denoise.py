"""Twin experiments. The truth comes from SciPy or a closed form."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import batchfit as bf
from batchfit.cli.app import app
from batchfit.data import noise
from batchfit.linalg import memory
from batchfit.search.denoise import segments as denoise_segments

T = 0.02 * np.arange(1500)


def lorenz(rho):
    def field(_, x):
        return [10 * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    return solve_ivp(field, T[[0, -1]], [5, 5, 25], "DOP853", T, rtol=1e-9, atol=1e-9).y.T


def rmse(estimate, truth):
    return np.sqrt(np.mean(np.abs(estimate - truth) ** 2))


@pytest.fixture(scope="module")
def twins():
    """By name, the truth and the result. They are one batch, which compiles once."""
    truth, other = lorenz(28), lorenz(33)
    white = noise.white(truth.shape, 4, seed=1)
    gappy = truth + white
    gappy[np.random.default_rng(0).random(gappy.shape) < 0.2] = gappy[700:715] = np.nan
    cases = {
        "white": (truth, truth + white),
        "red": (truth, truth + noise.red(truth.shape, 4, seed=2)),
        "biased": (truth, truth + white + [3, -3, -3]),
        "uneven": (truth, truth + white * [0.1, 1, 2]),
        "gaps": (truth, gappy),
        "wrong model": (other, other + white / 5),
    }
    results = bf.denoise(bf.models.lorenz63(), [bf.Data(T, y) for _, y in cases.values()])
    return {name: (cases[name][0], result) for name, result in zip(cases, results, strict=True)}


@pytest.mark.parametrize("name", ["white", "red", "biased", "uneven", "gaps"])
def test_the_trajectory_is_recovered(twins, name):
    truth, result = twins[name]
    assert rmse(result.states, truth) < (0.6 if name == "red" else 0.3)
    assert result.converged
    assert not result.doubts
    assert result.correlation == pytest.approx(0.75 * (name == "red"), abs=0.08)
    sd = [0.4, 4, 8] if name == "uneven" else [4] * 3
    assert list(result.noise.values()) == pytest.approx(sd, rel=0.15)
    offsets = {"x": 3, "y": -3, "z": -3} if name == "biased" else {}
    assert result.offsets == pytest.approx(offsets, abs=0.5)


def test_a_wrong_model_is_reported_and_still_does_good(twins):
    truth, result = twins["wrong model"]
    assert "The model does not describe the data" in result.summary()
    assert not result.offsets
    assert rmse(result.states, truth) < 0.8


def test_a_result_survives_saving(twins, tmp_path):
    result = twins["biased"][1]
    result.save(tmp_path / "saved")
    loaded = bf.load(tmp_path / "saved")
    assert loaded.summary() == result.summary()
    np.testing.assert_array_equal(loaded.plot().axes[0].lines[0].get_ydata(), result.measured[:, 0])
    for name in ("states.csv", "states.npz"):
        result.write(tmp_path / name)
        back = bf.read(tmp_path / name).named(result.state_names)
        np.testing.assert_array_equal(back["y"], result.states[:, 1])


def test_segments_with_a_hidden_state_outliers_and_an_unknown_parameter():
    truth = lorenz(28)
    y = truth + noise.white(truth.shape, 1, seed=3)
    y[::37] += 40
    result = bf.denoise(
        bf.models.lorenz63(rho=bf.Parameter(22.0)),
        bf.Data(T, {"x": y[:, 0], "z": y[:, 2]}),
        objective=bf.RKConsistency(loss="huber"),
        segments=3,
        starts=2,
    )
    assert result.parameters["rho"] == pytest.approx(28, abs=0.15)
    assert rmse(result.states, truth) < 0.2
    assert np.abs(result.states - truth)[100:-100].max() < 0.5


@pytest.mark.parametrize(("rows", "count"), [(16, 2), (100, 3), (1001, 7), (80, 10)])
def test_joined_segments_leave_no_seam(rows, count):
    places = denoise_segments.windows(rows, count, "the data")
    ramp = np.arange(rows, dtype=float)[:, None]
    np.testing.assert_allclose(denoise_segments.join([ramp[at] for at in places], places), ramp)
    levels = denoise_segments.join([0 * ramp[at] + k for k, at in enumerate(places)], places)
    assert np.abs(np.diff(levels, axis=0)).max() < 0.75


@pytest.mark.long
def test_the_command_denoises_a_complex_field_without_a_matrix(tmp_path, monkeypatch):
    monkeypatch.setenv("BATCHFIT_BACKEND", "matrix-free")
    t, x = 0.02 * np.arange(100)[:, None], np.arange(64) * 20 / 64
    truth = np.exp(0.5j * t) / np.cosh(x - 10)
    y = truth + noise.white((100, 64, 2), 0.2, seed=4) @ [1, 1j]
    y[40], y[::3, 32] = np.nan, np.nan
    np.save(tmp_path / "noisy.npy", y)
    words = [
        "denoise",
        "nonlinear_schrodinger",
        str(tmp_path / "noisy.npy"),
        "--dt",
        "0.02",
        "--json",
    ]
    words += [
        "--set",
        "points=64",
        "--write",
        str(tmp_path / "clean.npy"),
        "--plot",
        str(tmp_path / "a.png"),
    ]
    run = CliRunner().invoke(app, words, catch_exceptions=False)
    assert run.exit_code == 0
    figures = json.loads(run.stdout)
    assert figures["backend"] == "matrix-free"
    assert figures["noise"]["u"] == pytest.approx(0.2, rel=0.05)  # of each part
    # With an exact model the floor is the noise over the root of the number of snapshots.
    assert rmse(np.load(tmp_path / "clean.npy"), truth) < 1.3 * 0.2 * np.sqrt(2) / 10
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_bad_input_is_refused_before_the_work(monkeypatch):
    model, data = bf.models.lorenz63(), bf.Data(T, np.ones((len(T), 3)))
    for options, message in [
        ({"segments": 1000}, "Use at most 187"),
        ({"objective": bf.Weak4DVar()}, "other objectives go to fit"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            bf.denoise(model, data, **options)
    with pytest.raises(bf.InputError, match="at least 3 times"):
        bf.denoise(model, bf.Data([0, 1], np.ones((2, 3))))
    monkeypatch.setattr(memory, "memory_at_hand", lambda: 10**6)
    with pytest.raises(bf.InputError, match=r"GB of memory.*segments="):
        bf.denoise(model, data)


def test_noise_that_a_light_weight_lets_in_raises_no_alarm():
    t = 0.02 * np.arange(2000)
    model = bf.ODE(lambda t, x, p: 40 * (jnp.sin(t) - x) + jnp.cos(t), states=["x"])
    y = np.sin(t) + noise.white(t.shape, 0.3, seed=2)
    result = bf.denoise(model, bf.Data(t, {"x": y}), objective=bf.RKConsistency(weight=3))
    assert result.verdict["at_noise_level"]
