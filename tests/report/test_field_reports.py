"""Error bars and fields in summaries, tables, plots, pages and NetCDF files."""

import dataclasses
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import batchfit as bf
from batchfit.cli.app import app
from batchfit.formats.netcdf import extra
from batchfit.problem.measurements import as_experiments
from batchfit.results.denoise import Denoised, WeightTrial

xr = extra("xarray", "This test")

T, X = np.arange(6) / 2, np.linspace(1, -1, 9)
DATES = np.datetime64("2020-01-01", "ns") + np.arange(6) * np.timedelta64(12, "h")
HOSTILE = r"<b>$\frac$"


def wave(t=DATES, unit=1):
    values = unit * np.exp(-0.1 * np.pi**2 * T[:, None]) * np.sin(np.pi * X.round(9) % (2 * np.pi))
    values[:, 0] = values[:, -1]
    coordinates = {"when": t, "depth": ("depth", X, {"units": HOSTILE})}
    return xr.DataArray(values, coordinates, ("when", "depth"), "heat", {"units": "K"}).T


def denoised(source, **options):
    """As if the estimate were half of the data."""
    options = {"points": 8, "length": 2} | options
    model = bf.PDE(lambda t, u, grid, p: -u, **options)
    (data,) = as_experiments(model, source)
    y = model.unflatten(np.column_stack(list(data.values.values())))
    return Denoised(
        *(data.t, y / 2, {"nu": 0.1234567, "c": np.ones(2)}, {"u": 0.1}, 0.0, {}, np.inf),
        *([WeightTrial(np.inf, 1.0, 0.01, 1.0)], "converged", 5, "etdrk4", 2, "blocked", ()),
        *({"text": "At the noise level.", "windows": []}, False, None, None),
        *(model.fields, model.fields, y, y / 2, model.grid.length),
        errors={"nu": 0.002, "c": np.array([0.5, np.nan])},
        state_errors=np.full(y.shape, 0.03 + 0.04j if model.grid.complex else 0.05),
        check={"agrees": True, "text": "A finer grid agrees."},
        waves=5,
        points=(16,),
        notes=data.notes,
        coordinates=data.coordinates,
    )


def test_an_exact_fit_says_so_with_its_error_bars(tmp_path):
    result = denoised(wave())
    for words in (
        "the model holds exactly",
        "0.123457 ± 0.002",
        "16 points; 5 waves in the first state",
        "typical standard error u 0.05",
        "A finer grid agrees.",
        "repeats the first",
    ):
        assert words in result.summary()
    loaded = bf.load(result.save(tmp_path))
    assert loaded.summary() == result.summary()
    xr.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    figures = json.loads((tmp_path / "result.json").read_text())["figures"]
    assert (figures["weight"], figures["exact"], figures["errors"]["nu"]) == (None, True, 0.002)
    assert "nu,0.1234567,0.002" in (tmp_path / "parameters.csv").read_text()
    assert bf.read(tmp_path / "state_errors.csv")["u[3]"][0] == 0.05


def test_an_unconfirmed_answer_leads_its_page_and_text_stays_text(tmp_path):
    check = {"agrees": False, "text": f"A finer grid differs. {HOSTILE}"}
    result = dataclasses.replace(denoised(wave()), status="unconfirmed", check=check)
    assert result.contradicted and not result.converged
    assert "noise level" not in result.summary()
    page = result.report(tmp_path / "a.html").read_text()
    assert '"caution">A finer grid differs. &lt;b&gt;' in page and "<b>" not in page
    panels = result.plot().axes
    assert panels[3].get_title() == "standard error"
    assert panels[0].get_xlabel() == "when (d since 2020-01-01)"


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("calendar", [None, "360_day"])
def test_netcdf_comes_back_on_the_coordinates_of_the_data(tmp_path, unit, calendar):
    dates = xr.date_range("2020-02-29", periods=6, freq="12h", calendar=calendar or "standard")
    source = wave(dates, unit)
    result = denoised(source, complex=unit != 1)
    dataset = bf.load(result.save(tmp_path / "saved")).to_xarray()
    xr.testing.assert_identical(dataset["heat"], source.copy(data=source.values / 2).T)
    assert dataset["nu_error"] == 0.002 and dataset["heat_error"].attrs["units"] == "K"
    result.write(tmp_path / "a.nc")
    again = bf.read(tmp_path / "a.nc", variable="heat_data")
    assert_array_equal(again.t, T)
    assert_array_equal(again.values, source.T)


def test_a_plane_returns_in_the_order_of_its_source(tmp_path):
    values = np.random.default_rng(0).normal(size=(6, 4, 8))
    source = xr.DataArray(values, {"t": T, "y": X[1::2], "x": X[:0:-1]}, name="a/b")
    result = denoised(source, points=(8, 4))
    xr.testing.assert_equal(result.to_xarray()["a/b_data"], source)
    result.write(tmp_path / "a.nc")
    assert_array_equal(bf.read(tmp_path / "a.nc", variable="a_b").values, values / 2)


@pytest.mark.slow
def test_a_fit_of_a_field_is_drawn_as_images(tmp_path):
    model = bf.PDE(
        lambda t, u, grid, p: 0.0,
        points=8,
        length=2,
        linear=lambda k, p: -p["nu"] * k**2,
        parameters={"nu": bf.Parameter(0.2, lower=0.01, upper=1)},
    )
    source = wave() + 1e-3 * np.random.default_rng(0).normal(size=(9, 6))
    result = bf.load(bf.fit(model, source, starts=1).save(tmp_path))
    dataset = result.to_xarray()
    assert_allclose(dataset["nu"], 0.1, rtol=0.02)
    assert abs(dataset["heat"] - wave()).max() < 3e-3
    assert [axes.get_title() for axes in result.plot().axes[:2]] == ["data", "estimate"]


def test_an_ode_takes_and_gives_a_dataset():
    model = bf.ODE(
        lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": bf.Parameter(0.5, lower=0)}
    )
    values = np.exp(-T) + 1e-3 * np.random.default_rng(0).normal(size=6)
    source = xr.Dataset({"x": ("time", values, {"units": "g"})}, {"time": DATES})
    dataset = bf.fit(model, source, starts=1).to_xarray()
    assert set(dataset) == {"x", "x_error", "x_data", "k", "k_error"}
    assert_array_equal(dataset["time"], DATES)
    assert_allclose(dataset["k"], 1, atol=4 * float(dataset["k_error"]))
    assert dataset["x"].attrs == {"units": "g"}


def test_the_command_writes_netcdf_and_fails_on_an_unconfirmed_answer(tmp_path, monkeypatch):
    def denoise(model, data, **options):
        assert (model.grid.points, model.grid.length) == ((8,), (2,))
        check = {"agrees": False, "text": "A finer grid differs."}
        return dataclasses.replace(denoised(data), status="unconfirmed", check=check)

    monkeypatch.setattr(bf, "denoise", denoise)
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"heat": wave(), "other": wave()}).to_netcdf("a.nc")
    words = "denoise kuramoto_sivashinsky a.nc --variable heat --write b.nc"
    run = CliRunner().invoke(app, words.split())
    assert run.exit_code == 1 and "A finer grid differs." in run.output
    assert xr.load_dataset("b.nc").attrs["batchfit_status"] == "unconfirmed"
