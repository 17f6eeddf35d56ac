import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from rigs_of_stacks import T, curve, decay, image
from scipy import optimize, signal
from typer.testing import CliRunner

import batchfit as bf
from batchfit.cli.app import app
from batchfit.data import stack as stack_module


def assert_like_scipy(maps, y, places, **options):
    for at in places:
        own = y[at] == y[at]
        best, covariance = optimize.curve_fit(decay, T[own], y[at][own], [2, 1, 0.3], **options)
        np.testing.assert_allclose([m[at] for m in maps.parameters.values()], best, rtol=2e-5)
        errors = [m[at] for m in maps.errors.values()]
        np.testing.assert_allclose(errors, np.diag(covariance) ** 0.5, rtol=1e-3)


def test_maps_have_scipys_answers_and_bad_records_harm_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(stack_module, "BLOCK", 7 * len(T))
    y, mask = image(4, 5)[0], np.ones((4, 5), bool)
    y[0, 0], y[0, 1, 3], y[1, 1, ::3], mask[3] = np.nan, np.inf, np.nan, False
    y[0, 2] = 1e200
    np.save(tmp_path / "y.npy", y)
    maps = bf.fit_many(curve(), bf.Stack(T, np.load(tmp_path / "y.npy", "r"), mask=mask))
    assert maps.status[0, :3].tolist() == ["no data", "invalid data", "non-finite"]
    assert set(maps.status[3]) == {"masked"} and set(maps.status[1:3].flat) == {"converged"}
    for own in (*maps.parameters.values(), *maps.errors.values(), maps.sse):
        np.testing.assert_array_equal(np.isfinite(own), maps.status == "converged")
    assert_like_scipy(maps, y, [(0, 3), (1, 1), (2, 4)])
    assert "12 of 15" in maps.summary() and "1 invalid data" in maps.summary()

    opened = maps[1, 1]
    assert opened.parameters["k"] == pytest.approx(maps.parameters["k"][1, 1], rel=1e-6)
    assert opened.errors["k"] == pytest.approx(maps.errors["k"][1, 1], rel=1e-5)
    with pytest.raises(bf.InputError, match="inf"):
        maps[0, 1]
    assert "<img" in maps.report(tmp_path / "page.html").read_text()
    loaded = bf.load(maps.save(tmp_path / "saved"))
    assert loaded.summary() == maps.summary() and loaded.to_xarray().equals(maps.to_xarray())
    with pytest.raises(bf.InputError, match="neither the model nor the data"):
        loaded[1, 1]


def test_intervals_cover_and_starts_stop_when_they_agree():
    y, truth = image(3000, seed=1)
    maps = bf.fit_many(curve(), bf.Stack(T, y))
    for name, true in truth.items():  # Student's quantile for 21 degrees of freedom
        assert 0.935 < np.mean(abs(maps.parameters[name] - true) < 2.08 * maps.errors[name]) < 0.965
    assert sum(run.problems for run in maps.route.runs) < 5 * len(y)
    assert maps.at_noise_level.mean() > 0.99


def test_the_verdict_and_the_widened_errors_are_those_of_a_result():
    random, y = np.random.default_rng(2), image(90, noise=0)[0]
    white = 0.03 * random.normal(size=y.shape)
    y[:30] += white[:30] + 0.3 * np.sin(3 * T) * random.random((30, 1))
    y[30:] += signal.lfilter([1], [1, -0.8], white[30:])
    for sd in (None, 0.05):
        maps = bf.fit_many(curve(), bf.Stack(T, y, sd=sd), starts=1)
        each = bf.fit_many(curve(), [bf.Data(T, {"y": own}, sd=sd) for own in y], starts=1)
        told = np.array([own.verdict["at_noise_level"] for own in each])
        assert 5 < told.sum() < 85 and np.mean(told == maps.at_noise_level) > 0.95
        assert any("autocorrelated" in " ".join(own.uncertainty.notes) for own in each)
        assert np.mean(np.isclose(maps.errors["k"], each.errors["k"], rtol=1e-3)) > 0.95


def test_records_whose_starts_disagree_get_more_and_find_the_frequency():
    random = np.random.default_rng(3)
    w = random.uniform(1, 11, 100)
    y = np.sin(w[:, None] * T) + 0.1 * random.normal(size=(100, len(T)))
    unknown = {"w": bf.Parameter(lower=0.5, upper=12)}
    model = bf.Curve(lambda t, p: jnp.sin(p["w"] * t), parameters=unknown)
    maps = bf.fit_many(model, bf.Stack(T, y), starts=64)
    np.testing.assert_allclose(maps.parameters["w"], w, atol=0.05)


def test_each_form_of_sd_and_unsorted_times():
    y, random = image(3)[0], np.random.default_rng(0)
    sd, order = random.uniform(0.02, 0.05, y.shape), random.permutation(len(T))
    for given, whole in (
        (sd[:, order], sd),
        (sd[0, order], sd[[0, 0]]),
        (sd[:, 0], sd[:, [0] * 24]),
    ):
        maps = bf.fit_many(curve(), bf.Stack(T[order], y[:, order], sd=given), starts=1)
        assert_like_scipy(maps, y, [1], sigma=whole[1], absolute_sigma=True)


def tank(**options):
    return bf.ODE(
        lambda t, x, p: p["gain"] * p["u"] - p["k"] * x,
        states=["x"],
        parameters={"k": bf.Parameter(1.0, log=True), "gain": 1.0},
        inputs={"u": "hold"},
        **options,
    )


def filling(k, gain, first=0.0):
    k, gain = k[..., None], gain[..., None]
    noise = 1 + 0.01 * np.random.default_rng(0).normal(size=(*k.shape[:-1], len(T)))
    return noise * (gain / k + (first - gain / k) * np.exp(-k * T))


def test_a_dataset_with_constants_an_input_and_stiff_records_keeps_its_coordinates():
    k = np.array([[0.5, 1, 2], [3, 4e4, 1.5]])
    gain = k * np.array([1, 2, 3])
    dims, coords = ("well", "depth"), {"well": ["A", "B"], "depth": [0.1, 0.2, 0.4], "time": T}
    variables = {"x": (("time", *dims), np.moveaxis(filling(k, gain), -1, 0))}
    variables |= {"u": ("time", np.ones(len(T))), "gain": (dims[::-1], gain.T)}
    maps = bf.fit_many(tank(initial={"x": 0}), xr.Dataset(variables, coords), starts=1)
    assert not maps.obstacle and not maps.maps["alone"].any()
    assert "simulating implicitly" in [run.label for run in maps.route.runs]
    found = maps.to_xarray()
    np.testing.assert_allclose(found.k, k, rtol=0.02)
    assert found.k_error.sel(well="B", depth=0.2) == pytest.approx(maps[1, 1].errors["k"], rel=1e-3)


@pytest.mark.slow
def test_an_unknown_first_state_is_a_map_and_own_inputs_or_a_log_scale_change_no_answer():
    k, gain = np.array([0.5, 1, 2]), np.array([1.0, 2, 3])
    y, u = filling(k, gain, 5.0), gain[:, None] * np.ones(len(T))
    model = tank(observe={"x": bf.Observation("x", scale="log")})
    each = bf.fit_many(model, [bf.Data(T, {"x": a, "u": b}) for a, b in zip(y, u, strict=True)])
    shared = bf.Stack(T, {"x": y, "u": np.ones(len(T))}, constants={"gain": gain})
    for stack in (shared, bf.Stack(T, {"x": y, "u": u})):
        maps = bf.fit_many(model, stack)
        np.testing.assert_allclose(maps.parameters["k"], each.parameters["k"], rtol=1e-5)
        np.testing.assert_allclose(maps.errors["k"], each.errors["k"], rtol=1e-3)
        np.testing.assert_allclose(maps.parameters["x(0)"], 5, rtol=0.03)


NOISES = {
    "poisson": {"distribution": "poisson"},
    "overdispersed": {"distribution": "negative-binomial", "dispersion": 30.0},
    "auto": {"sd": "auto", "scale": "log"},
    "relative": {"sd": lambda m, p: 0.1 * m},
    "laplace": {"distribution": "laplace", "sd": 3.0},
    "censored": {"sd": 3.0, "limits": (12, None)},
}


@pytest.mark.parametrize(
    "noise", [pytest.param(name, marks=[pytest.mark.slow] * (name != "poisson")) for name in NOISES]
)
def test_a_likelihood_gives_what_it_does_for_a_list(noise):
    counts = np.random.default_rng(0).poisson(40 * image(21, noise=0)[0]).astype(float)
    counts[0, 0], counts[1, 5] = (
        np.inf if noise in ("relative", "laplace", "censored") else -1,
        np.nan,
    )
    model = curve(observe={"n": bf.Observation("n", **NOISES[noise])})
    maps = bf.fit_many(model, bf.Stack(T, counts))
    each = bf.fit_many(model, [bf.Data(T, own) for own in counts[1:]])
    assert bool(maps.obstacle) == (noise == "censored")
    assert maps.status.tolist() == ["invalid data", *["converged"] * 20]
    apart = (maps.parameters["k"][1:] - each.parameters["k"]) / each.errors["k"]
    assert np.abs(apart).max() < (0.2 if noise == "laplace" else 0.01)
    np.testing.assert_allclose(
        maps.errors["k"][1:], each.errors["k"], 0.05 if noise == "laplace" else 2e-3
    )
    assert np.mean(maps.at_noise_level[1:] == [own.verdict["at_noise_level"] for own in each]) > 0.9
    for name, own in each.noise.items():
        np.testing.assert_allclose(maps.noise[name][1:], own, rtol=1e-3)


def test_an_interrupted_stack_resumes_and_other_data_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(stack_module, "BLOCK", 10 * len(T))
    y, options = image(30)[0], {"checkpoint": tmp_path, "starts": 1}

    def interrupt(label, done, total):
        if done >= 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bf.fit_many(curve(), bf.Stack(T, y), progress=interrupt, **options)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*/rows-*")}
    resumed = bf.fit_many(curve(), bf.Stack(T, y), **options)
    assert len(before) == 2 and len([*tmp_path.glob("runs/*/rows-*")]) == 3
    whole = bf.fit_many(curve(), bf.Stack(T, y), starts=1)
    assert resumed.to_xarray().equals(whole.to_xarray())
    assert bf.load(tmp_path).summary() == whole.summary()
    y[17, 3] += 1e-6
    with pytest.raises(bf.InputError, match="another study"):
        bf.fit_many(curve(), bf.Stack(T, y), **options)


def test_a_time_limit_leaves_nan():
    maps = bf.fit_many(curve(), bf.Stack(T, image(5)[0]), time_limit=1e-6)
    assert set(maps.status) == {"time limit"} and np.isnan(maps.parameters["k"]).all()


@pytest.mark.parametrize("name", ["image.nc", "image.npz", "image.npy"])
def test_the_command_line(name, tmp_path):
    y, path = image(3, 4)[0], tmp_path / name
    (tmp_path / "m.py").write_text("from rigs_of_stacks import curve\nmodel = curve()")
    cube = xr.DataArray(y, dims=("row", "column", "time"), coords={"time": T}, name="signal")
    cube.transpose("time", ...).to_netcdf(tmp_path / "image.nc")
    np.savez(tmp_path / "image.npz", t=T, signal=y, mask=np.ones((3, 4)))
    np.save(tmp_path / "image.npy", y)
    words = ["fit", tmp_path / "m.py", path, "--each", "--json", "--write", tmp_path / "maps.nc"]
    run = CliRunner().invoke(app, [*map(str, words + ["--dt", T[1]] * name.endswith("npy"))])
    assert run.exit_code == 0, (run.output, run.exception)
    assert json.loads(run.stdout)["converged"] == 12
    found = xr.load_dataset(tmp_path / "maps.nc").k[2, 1]
    assert found == pytest.approx(optimize.curve_fit(decay, T, y[2, 1])[0][1], rel=1e-5)


Y = np.ones((3, 4, len(T)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bf.Stack(T, np.moveaxis(Y, -1, 0)), "np.moveaxis"),
        (lambda: bf.Stack(T, Y[0, 0]), "use Data and fit"),
        (lambda: bf.Stack(T, Y[:0]), "must hold some records"),
        (lambda: bf.Stack(T, {"y": Y, "z": Y[0]}), "in one shape"),
        (lambda: bf.Stack(T, Y.astype(str)), "real numbers"),
        (lambda: bf.Stack(T, Y, mask=np.ones((4, 3))), "mask must have"),
        (lambda: bf.Stack(T, Y, mask=np.zeros((3, 4))), "leaves no record"),
        (lambda: bf.Stack(T, Y, sd=np.ones(5)), "sd must be a number"),
        (lambda: bf.Stack(T, Y, sd=0), "above zero"),
        (lambda: bf.Stack(T, np.ones((24, 24)), sd=np.ones(24)), "as many records as times"),
        (lambda: bf.Stack(T, {"u": Y, "v": Y}), "The model observes y"),
        (lambda: bf.Stack(T, Y, constants={"b": 1}), '"b"'),
    ],
)
def test_a_stack_that_cannot_be_read_is_refused(make, words):
    with pytest.raises(bf.InputError, match=words):
        bf.fit_many(curve(), make())


def test_a_dataarray_of_records_still_reads_as_a_list_of_results():
    records = xr.DataArray(image(3)[0], dims=("run", "time"), coords={"time": T}, name="y")
    found, listed = (bf.fit_many(curve(), own) for own in (records, [*records]))
    assert len(found) == len(found[:]) == 3 and listed.rows.keys() <= found.rows.keys()
    assert found["record 2"].sse == pytest.approx(listed[2].sse)
    np.testing.assert_allclose(found.log_likelihood, listed.log_likelihood)


def test_a_blank_background_gets_no_further_starts():
    y = np.zeros((50, len(T)))
    maps = bf.fit_many(tank(initial={"x": 0}), bf.Stack(T, {"x": y + 1, "u": np.ones(len(T))}))
    assert set(maps.status) == {"converged"} and not maps.maps["alone"].any()
    assert sum(run.problems for run in maps.route.runs) < 5 * len(y)


def test_a_damaged_array_gets_the_readers_error(tmp_path):
    np.save(path := tmp_path / "cut.npy", Y)
    path.write_bytes(path.read_bytes()[:200])
    run = CliRunner().invoke(app, ["fit", "lorenz63", str(path), "--each", "--dt", "1"])
    assert isinstance(run.exception, bf.InputError) and "cut.npy" in str(run.exception)
