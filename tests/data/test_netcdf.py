"""NetCDF files and xarray's objects, as data."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import batchfit as bf
from batchfit.formats.netcdf import extra
from batchfit.problem.measurements import as_experiments

xr, netCDF4 = extra("xarray", "This test"), extra("netCDF4", "This test")

T, X = np.arange(5) / 2, np.arange(8) / 4
U = np.random.default_rng(0).normal(size=(5, 8))
DATES = np.datetime64("2020-02-28T06") + np.arange(5) * np.timedelta64(12, "h")


def field(values=U, t=T, name="u"):
    coordinates = {"time": t, "x": ("x", X, {"units": "m"})}
    return xr.DataArray(values, coordinates, ("time", "x"), name, {"units": "K"})


@pytest.fixture
def reading(tmp_path):
    def write_and_read(source, kind="NETCDF4", encoding=None, **options):
        source.to_netcdf(tmp_path / "a.nc", format=kind, engine="netcdf4", encoding=encoding)
        return bf.read(tmp_path / "a.nc", **options)

    return write_and_read


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_a_packed_field_with_time_last(reading, kind):
    gappy = np.where(U > 1, np.nan, U)
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": -32768}
    data = reading(field(gappy).T.to_dataset().assign_attrs(title="run"), kind, {"u": packing})
    assert_array_equal(data.t, T)
    assert_allclose(data.values, gappy, atol=1e-3)
    where = data.coordinates
    assert_array_equal(where.space[0].values, X)
    assert (where.space[0].label, where.label("u")) == ("x (m)", "u (K)")
    assert where.attributes == {"title": "run"}


def test_dates_are_counted_as_in_a_table(reading, tmp_path):
    rows = "".join(f"{date.astype('M8[s]')},1\n" for date in DATES)
    (tmp_path / "a.csv").write_text("time,u\n" + rows)
    for options in ({}, {"time_unit": "h"}, {"origin": "2020-01-01"}):
        data = reading(field(t=DATES), **options)
        assert_array_equal(data.t, bf.read(tmp_path / "a.csv", **options).t)
        assert "Time is in" in data.notes[0]
    with pytest.raises(bf.InputError, match="plain numbers"):
        reading(field(), time_unit="h")


def test_other_calendars_and_units(reading):
    days = ("time", 58 + T * 2, {"units": "days since 2001-01-01", "calendar": "360_day"})
    assert_allclose(reading(field(t=days)).t, T * 2)
    assert_allclose(reading(field(t=days), origin="2001-02-30", time_unit="h").t, 48 * T - 24)
    assert_allclose(reading(field(t=("time", T, {"units": "months since 1960-01-01"}))).t, T)
    assert_allclose(reading(field(t=("time", T, {"units": "hours"}))).t, T)


def test_choosing_variables(reading):
    both = xr.Dataset({"u": field(), "v": field(2 * U).T, "e": field(U**2), "depth": ("x", X)})
    with pytest.raises(bf.InputError, match="(?s)any of u, v, e.*--variable"):
        reading(both)
    with pytest.raises(bf.InputError, match='no variable "depth" over time'):
        reading(both, variable="depth")
    assert_array_equal(reading(both, variable="V").values, 2 * U)
    assert_array_equal(reading(both, variable=["v", "u"]).values, np.stack([2 * U, U], axis=1))
    assert_array_equal(reading(both[["u", "e"]], sd="e").sd, U**2)


def test_series_are_columns(reading):
    series = {"hare": ("obs", U[:, 0]), "lynx": ("obs", U[:, 1]), "year": ("obs", T)}
    data = reading(xr.Dataset(series), missing=U[2, 0])
    assert data.columns == ("hare", "lynx") and np.isnan(data["hare"][2])
    assert_array_equal([data.t, data["lynx"]], [T, U[:, 1]])
    named = xr.DataArray(U[:, :2], {"t": T, "species": ["hare", "lynx"]}, name="count")
    assert_array_equal(reading(named)["lynx"], U[:, 1])


def test_experiments_along_a_dimension(reading):
    runs = reading(xr.concat([field(), field(2 * U)], "run"), by="run")
    assert [run.name for run in runs] == ["a.nc, run=0", "a.nc, run=1"]
    assert_array_equal(runs[1].values, 2 * U)


def test_a_file_without_times(reading):
    bare = xr.DataArray(U.T, dims=("x", "time"), name="u")
    with pytest.raises(bf.InputError, match="has no times.*--dt"):
        reading(bare)
    assert_array_equal(reading(bare, dt=0.5).values, U)
    with pytest.raises(bf.InputError, match="clearly the time.*--time"):
        reading(field().rename(time="step"))
    assert_array_equal(reading(field().rename(time="step"), time="step").t, T)


def test_what_was_never_written_is_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 5)
        file.createVariable("time", "f8", "time")[:] = T
        file.createVariable("u", "f4", "time")[:3] = 1
    assert_array_equal(bf.read(tmp_path / "a.nc")["u"], [1, 1, 1, np.nan, np.nan])


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_cut_short(tmp_path, kind):
    path = tmp_path / "a.nc"
    field().to_netcdf(path, format=kind, engine="netcdf4")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(bf.InputError, match="the file is damaged"):
        bf.read(path)


@pytest.mark.parametrize("module", ["xarray", "netCDF4"])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module):
    field().to_netcdf(tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(bf.InputError, match=rf'{module}.*pip install "batchfit\[netcdf\]"'):
        bf.read(tmp_path / "a.nc")


def test_a_dataset_gives_a_model_the_fields_and_inputs_that_it_names():
    model = bf.PDE(lambda t, u, grid, p: u, points=8, length=2, states=["a", "b"], inputs=["heat"])
    dataset = xr.Dataset({"b": field(2 * U), "other": field(), "a": field(), "heat": ("time", T)})
    (data,) = as_experiments(model, dataset)
    assert_array_equal([data["a[3]"], data["b[3]"], data["heat"]], [U[:, 3], 2 * U[:, 3], T])
    (data,) = as_experiments(model, dataset[["b", "heat"]])
    assert "a[0]" not in data.columns and "not measured" in data.notes[0]


def test_an_array_without_a_name_holds_the_states_in_order():
    array = xr.DataArray(U[:, :3].T, {"time": DATES}, ("state", "time"))
    (data,) = as_experiments(bf.models.lorenz63(), [array])
    assert_array_equal([data.t, data["z"]], [T, U[:, 2]])
    assert data.notes == ("Time is in d since 2020-02-28 06:00:00.",)


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("NETCDF3_CLASSIC", dtype) for dtype in ("i1", "i2", "i4", "f4")]
    + [("NETCDF4", dtype) for dtype in ("u1", "i2", "u2", "u4", "i8", "u8", "f8")],
)
def test_a_packed_value_that_was_never_written_is_missing(tmp_path, kind, dtype):
    with extra("netCDF4", "This test").Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        file.createDimension("time", 3)
        file.createVariable("time", "i4", "time")[:] = range(3)
        packed, plain = (file.createVariable(name, dtype, "time") for name in "yz")
        packed.scale_factor, packed.add_offset, plain[:] = 0.5, 1.0, [1, 2, 3]
        packed[0], packed[2] = 2, 4
    data = bf.read(tmp_path / "a.nc")
    np.testing.assert_array_equal([data["y"], data["z"]], [[2, np.nan, 4], [1, 2, 3]])


@pytest.mark.parametrize(
    ("runs", "times", "options"),
    [(1, 10**9, {}), (10**5, 10**6, {"by": "run"}), (10**5, 10**6, {"by": "run", "columns": "y"})]
    + [(10**8, 2, {"by": "run"})],
)
def test_a_small_file_that_declares_too_much_is_refused(tmp_path, runs, times, options):
    with extra("netCDF4", "This test").Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("run", runs), file.createDimension("time", times)
        t = file.createVariable("time", "f8", "time", zlib=True)
        t[: min(times, 10**6)] = np.arange(min(times, 10**6))
        file.createVariable("y", "f4", ("run", "time"), zlib=True)
    with pytest.raises(bf.InputError, match="the limit is"):
        bf.read(tmp_path / "a.nc", **options)
