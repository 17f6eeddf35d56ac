"""4D-Var on a field's waves from end to end, against solutions from outside the package."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import batchfit as bf
from batchfit.cli.app import app
from batchfit.formats.netcdf import extra
from experiments.fields import cases, twin_fits, twins
from experiments.survival import study

P = bf.Parameter
T, X = np.linspace(0, 1, 8), 2 * np.pi * np.arange(16) / 16
PATHS = np.random.default_rng(0).uniform(0, 2 * np.pi, 6) + T[:, None]
SOURCE = f"""
import batchfit as bf
slope = bf.Sensor(lambda t, u, grid, p: grid.d(u), at={PATHS.tolist()}, width=0.2)
model = bf.PDE(
    lambda t, u, grid, p: 0 * u, points=16, parameters=dict(speed=bf.Parameter(0.7)),
    linear=lambda k, p: -0.1 * k**2 - 1j * p["speed"] * k, observe=dict(slope=slope),
)
"""


def drift(t, x, order=0, width=0.0):
    """Two waves that travel at speed 1 and fade, or their slope through a footprint."""
    waves = (
        size
        * k**order
        * np.exp(-0.1 * k**2 * t - (k * width) ** 2 / 2)
        * np.sin(k * (x - t) + order * np.pi / 2)
        for k, size in ((1, 1.0), (2, 0.4))
    )
    return sum(waves)


SLOPES = drift(T[:, None], PATHS, 1, 0.2)
DATA = bf.Data(T, {"slope": SLOPES + 0.02 * np.random.default_rng(1).normal(size=SLOPES.shape)})
exec(SOURCE, NAMES := {})
MODEL = NAMES["model"]


@pytest.fixture(scope="module")
def sensed():
    return bf.denoise(MODEL, DATA)


def test_moving_blurred_sensors_of_a_derivative_give_the_field(sensed):
    assert sensed.converged and sensed.verdict["at_noise_level"]
    assert abs(sensed.parameters["speed"] - 1) < 3 * sensed.errors["speed"] < 0.05
    miss = sensed.states - drift(T[:, None], X)
    assert 0.4 < twins.rms(miss) / twins.rms(sensed.state_errors) < 2 and twins.rms(miss) < 0.015
    assert sensed.noise["slope"] == pytest.approx(0.02, rel=0.3)
    assert twins.rms(sensed.readings["slope"] - SLOPES) < 0.012
    assert "No measurement depends on the mean of u" in sensed.summary()


def test_it_predicts_beyond_the_record(sensed):
    later = T + 1
    ahead = sensed.predict(later)
    assert_allclose(ahead.states, drift(later[:, None], X), atol=0.05)
    assert_allclose(ahead["slope"], drift(later[:, None], PATHS, 1, 0.2), atol=0.07)
    with pytest.raises(bf.InputError, match="begins at t = 0"):
        sensed.predict([-1])


def test_it_is_saved_written_and_drawn(sensed, tmp_path):
    for copy in bf.load(sensed.save(tmp_path / "saved")), pickle.loads(pickle.dumps(sensed)):
        assert copy.summary() == sensed.summary()
        assert_array_equal(copy.readings["slope"], sensed.readings["slope"])
        with pytest.raises(bf.InputError, match="without its model"):
            copy.predict(T)
    sensed.write(tmp_path / "field.nc")
    with extra("xarray", "This test").open_dataset(tmp_path / "field.nc") as found:
        assert_array_equal(found.u_error, sensed.state_errors)
        assert_array_equal(found.slope_data, DATA["slope"])
        assert_array_equal(found.slope_x, PATHS)
    assert "reading of slope" in [axes.get_ylabel() for axes in sensed.plot().axes]


def test_a_time_limit_gives_the_best_so_far_and_a_checkpoint_goes_on(sensed, tmp_path, monkeypatch):
    from batchfit.ensemble.runner import Runner

    labels, real = [], Runner.out_of_time

    def out_of_time(runner):
        runner.deadline = 0 if len(runner.runs) >= 4 else runner.deadline
        return real(runner)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "out_of_time", out_of_time)
        cut = bf.denoise(MODEL, DATA, checkpoint=tmp_path, time_limit=1e3)
    assert cut.status == "time limit" and not cut.converged and cut.state_errors is None
    assert np.isfinite(cut.states).all() and "the time was up" in cut.summary()
    resumed = bf.denoise(
        MODEL, DATA, checkpoint=tmp_path, progress=lambda *told: labels.append(told)
    )
    assert resumed.parameters == sensed.parameters
    assert all(done == total for _, done, total in labels[:4])
    assert "% of the data's spread" in labels[0][0]


def test_a_limit_on_the_iterations_and_a_misfit_are_reported():
    cut = bf.denoise(MODEL, DATA, solver=bf.GaussNewton(max_iterations=12))
    assert cut.status == "iteration limit" and cut.iterations == 12
    shifted = DATA["slope"] + 0.3 * (np.arange(6) == 2) * np.sin(3 * T)[:, None]
    wrong = bf.denoise(MODEL, bf.Data(T, {"slope": shifted}, sd=0.02))
    assert wrong.doubts and not wrong.verdict["at_noise_level"]


@pytest.mark.slow
def test_the_command_takes_a_file_of_readings(sensed, tmp_path):
    (tmp_path / "model.py").write_text(SOURCE)
    DATA.to_pandas().to_csv(tmp_path / "readings.csv", index=False)
    words = ["denoise", *(tmp_path / name for name in ("model.py", "readings.csv"))]
    words += ["--out", tmp_path / "out", "--time-limit", 500]
    run = CliRunner().invoke(app, [*map(str, words)])
    assert run.exit_code == 0, run.output
    assert_allclose(bf.load(tmp_path / "out").states, sensed.states, atol=1e-6)


@pytest.mark.long
def test_a_time_limit_also_ends_a_denoising_by_weights():
    truth = bf.models.lorenz63()
    data = bf.simulate(truth, 0.02 * np.arange(300), initial=[5, 5, 25], noise=1.0)
    cut = bf.denoise(truth, data, time_limit=1e-3)
    assert cut.status == "time limit" and len(cut.route.runs) == 1 and np.isfinite(cut.states).all()
    assert_allclose(
        bf.denoise(truth, data).predict([6.0]).states[0],
        bf.simulate(truth, [0, 6.0], initial=[5, 5, 25]).states[1],
        atol=1,
    )


@pytest.mark.long
def test_errors_from_perturbed_solves_are_those_of_the_exact_block(monkeypatch):
    twin = cases.mask(0)
    exact = bf.denoise(twin.model, twin.data)
    monkeypatch.setattr("batchfit.search.field_4dvar.estimate.LARGEST_BLOCK", 0)
    drawn = bf.denoise(twin.model, twin.data)
    assert "computed when first read" in drawn.summary()
    assert drawn.errors["d"] == pytest.approx(exact.errors["d"], rel=0.1)
    assert drawn.parameters["d"] == pytest.approx(exact.parameters["d"], abs=exact.errors["d"])
    for part in twin.scored, (slice(None), ~twin.scored[1]):
        ratio = twins.rms(drawn.state_errors[part]) / twins.rms(exact.state_errors[part])
        assert ratio == pytest.approx(1, abs=0.2)
    assert "typical standard error" in drawn.summary()


@pytest.mark.long
@pytest.mark.parametrize(
    "case", ["smooth_noise", "mask", "hidden_field", "open_boundary", "varying_speed"]
)
def test_intervals_cover(case):
    rows = [twin_fits.scores(case, seed) for seed in range(6)]
    mean = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
    assert mean["right"] == 1 and 0.85 < mean["covered"] < 0.995
    assert 0.6 < mean["error"] / mean["stated"] < 1.5
    assert all(abs(row[name]) < 3.5 for row in rows for name in row if name.endswith(" z"))
    assert mean.get("speed over its guess", 0) < 1 / 3


@pytest.mark.long
def test_turbulence_and_its_viscosity_from_sparse_velocities():
    found = twin_fits.scores("unknown_viscosity", 0, errors=False)
    assert found["right"] and found["error"] < 0.065 and abs(found["viscosity z"]) < 3


@pytest.mark.long
def test_a_flow_in_three_dimensions_keeps_no_divergence(tmp_path):
    t = 0.25 * np.arange(5)
    truth = twins.taylor_green(16, t, 0.05)
    model = bf.models.navier_stokes_3d(16, viscosity=P(0.1))
    result = bf.denoise(model, bf.Data(t, twins.noisy(truth, 1.0, 0)))
    assert result.converged and twins.rms(result.states - truth) < 0.1 * truth.std()
    assert abs(result.parameters["viscosity"] - 0.05) < 3 * result.errors["viscosity"]
    k = np.stack(np.meshgrid(*[np.fft.fftfreq(16, 1 / 16)] * 3, indexing="ij"))
    spectrum = np.fft.fftn(result.states[0], axes=(1, 2, 3)) * (np.abs(k) < 8).all(axis=0)
    assert np.abs(np.sum(k * spectrum, axis=0)).max() < 1e-8
    assert result.to_xarray().w_error.dims == ("t", "x", "y", "z")
    assert result.report(tmp_path / "report.html").exists()


@pytest.mark.long
def test_a_window_of_a_plane_with_a_coefficient_an_input_and_an_offset():
    """A plane wave, which is carried through the window and damped as the input says."""
    t, line = np.linspace(0, 2, 12), np.linspace(0, 2, 13)
    x, y = np.meshgrid(line, line, indexing="ij")
    truth = np.sin(2 * x + y - 2.5 * t[:, None, None]) * np.exp(-(t**2) / 4)[:, None, None]
    model = bf.PDE(
        lambda t, u, grid, p: -p["speed"] * grid.d(u) - 0.5 * grid.d(u, 1, 1) - p["loss"] * u,
        points=(13, 13),
        length=2,
        boundary="open",
        parameters={"speed": P(0.8)},
        inputs={"loss": "linear"},
    )
    data = bf.Data(t, {"u": twins.noisy(truth, 0.1, 0) + 0.3, "loss": t / 2})
    result = bf.denoise(model, data, objective=bf.RKConsistency(offset=True))
    assert result.converged and twins.rms(result.states - truth) < 0.06 * truth.std()
    assert abs(result.parameters["speed"] - 1) < 3 * result.errors["speed"] < 0.1
    assert result.offsets["u"] == pytest.approx(0.3, abs=0.02)
    with pytest.raises(bf.InputError, match="open boundary cannot be predicted"):
        result.predict([3.0], inputs={"loss": 1.0})


@pytest.mark.long
def test_a_chaotic_record_of_sensors_is_cut_into_windows(monkeypatch):
    monkeypatch.syspath_prepend(twins.__file__.replace("fields/twins.py", "denoising"))
    import systems

    t, u = systems.kuramoto_sivashinsky(256, 400)
    t, u = t[100:], u[100:]
    observe = {"u": bf.Sensor("u", at=32 * np.pi * np.arange(64) / 64)}
    model = bf.models.kuramoto_sivashinsky(128, viscosity=P(1.1), observe=observe)
    result = bf.denoise(model, bf.Data(t, {"u": twins.noisy(u[:, ::4], 0.2, 0)}))
    assert result.converged and "overlapping windows" in result.summary()
    miss = result.states - u[:, ::2]
    assert twins.rms(miss) < 0.05 * u.std()
    assert np.mean(np.abs(miss) < 1.96 * result.state_errors) > 0.9
    assert abs(result.parameters["viscosity"] - 1) < 3 * result.errors["viscosity"]


GAUGED = """
import batchfit as bf
model = bf.PDE(
    lambda t, u, grid, p: 0 * u, points=16, parameters=dict(speed=bf.Parameter(0.7)),
    linear=lambda k, p: -0.1 * k**2 - 1j * p["speed"] * k,
    observe=dict(gauge=bf.Sensor("u", at=[0.3, 1.1, 2.0, 3.3, 4.1, 5.5])),
)
"""


@pytest.fixture(scope="module")
def windowed():
    exec(GAUGED, names := {})
    t, model = np.linspace(0, 3, 36), names["model"]
    y = drift(t[:, None], np.array([0.3, 1.1, 2.0, 3.3, 4.1, 5.5]))
    data = bf.Data(t, {"gauge": y + 0.02 * np.random.default_rng(2).normal(size=y.shape)})
    return model, data, bf.denoise(model, data, segments=3)


@pytest.mark.slow
def test_windows_share_a_coefficient_and_resume_from_any_run(windowed, tmp_path, monkeypatch):
    from batchfit.ensemble.runner import Runner

    (model, data, whole), real = windowed, Runner.out_of_time
    assert abs(whole.parameters["speed"] - 1) < 3 * whole.errors["speed"]
    assert twins.rms(whole.states - drift(data.t[:, None], X)) < 0.015
    for runs in (2, len(whole.route.runs) // 2, len(whole.route.runs) - 1):

        def out_of_time(runner, runs=runs):
            runner.deadline = 0 if len(runner.runs) >= runs else runner.deadline
            return real(runner)

        with monkeypatch.context() as patch:
            patch.setattr(Runner, "out_of_time", out_of_time)
            cut = bf.denoise(model, data, segments=3, checkpoint=tmp_path, time_limit=1e3)
        assert cut.status == "time limit" and np.isfinite(cut.states).all()
    resumed = bf.denoise(model, data, segments=3, checkpoint=tmp_path)
    assert_array_equal(resumed.states, whole.states)
    assert_array_equal(resumed.state_errors, whole.state_errors)


@pytest.mark.long
def test_two_processes_share_the_windows(windowed, tmp_path):
    _, data, alone = windowed
    (tmp_path / "model.py").write_text(GAUGED)
    data.to_pandas().to_csv(tmp_path / "gauges.csv", index=False)
    words = "denoise", tmp_path / "model.py", tmp_path / "gauges.csv", "--segments", 3
    words += "--checkpoint", tmp_path / "checkpoint", "--out", tmp_path / "out"
    for one in [study.command(tmp_path, *words, *flags) for flags in study.two_hosts()]:
        study.finish(one)
    assert list(tmp_path.glob("checkpoint/runs/*/rows-1-*.npz"))
    assert_allclose(bf.load(tmp_path / "out").states, alone.states, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("case", ["missing_source", "shaken_plate"])
def test_intervals_allow_for_a_model_that_errs(case):
    rows = [twin_fits.scores(case, seed) for seed in range(3)]
    assert all(row["model error"] and abs(row.get("d z", 0)) < 3.5 for row in rows)
    assert 0.85 < np.mean([row["covered"] for row in rows]) < 0.995


@pytest.mark.long
def test_a_complex_field_from_its_intensity_and_one_of_its_parts_under_outliers():
    x, t = 20 * np.arange(64) / 64, np.linspace(0, 1, 10)
    truth = np.exp(0.5j * t)[:, None] / np.cosh(x - 10)
    observe = {
        "intensity": bf.Sensor(lambda t, u, grid, p: jnp.real(u * jnp.conj(u))),
        "probe": bf.Sensor("u", at=x[::4]),
    }
    noise = 0.02 * np.random.default_rng(0).normal(size=(3, *truth.shape))
    noise[0, 2::3, ::9] = 5
    probe = (truth + noise[1] + 1j * noise[2])[:, ::4]
    data = bf.Data(t, {"intensity": np.abs(truth) ** 2 + noise[0], "probe": probe}, sd=0.02)
    model = bf.models.nonlinear_schrodinger(64, nonlinearity=P(0.8), observe=observe)
    result = bf.denoise(model, data, objective=bf.RKConsistency(loss="cauchy"))
    assert result.converged and twins.rms(result.states - truth) < 0.02
    assert abs(result.parameters["nonlinearity"] - 1) < 3 * result.errors["nonlinearity"]
    assert result.readings["probe"].shape == probe.shape
