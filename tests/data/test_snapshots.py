"""Fields as other programs store them, laid on a model's grid."""

import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import batchfit as bf
from batchfit.cli.models import load_model
from batchfit.formats.netcdf import extra
from batchfit.problem.measurements import as_experiments, find_channels, to_series

xr = extra("xarray", "This test")

T, X = np.arange(40) / 10, np.linspace(-1, 1, 33)
U = np.sin(np.pi * (X - T[:, None]))
NOISE = np.random.default_rng(0).normal(size=U.shape)


def pde(points=32, length=2, **options):
    return bf.PDE(lambda t, u, grid, p: -u, points=points, length=length, **options)


def laid(model, data):
    (data,) = as_experiments(model, data)
    return model.unflatten(np.column_stack(list(data.values.values()))), " ".join(data.notes)


def labelled(values, x):
    return xr.DataArray(values, {"t": T, "x": x}, name="u")


def test_a_mat_file_as_the_papers_store_it(tmp_path):
    savemat(tmp_path / "a.mat", {"tt": T, "x": X[:, None], "uu": U.T + 1e-9j})
    data = bf.read(tmp_path / "a.mat")
    assert_array_equal(data.coordinates.space[0].values, X)
    values, notes = laid(pde(), data)
    assert_array_equal(values, U[:, :32])
    assert all(word in notes for word in ("no imaginary", "axis 2", "repeats the first", "x = -1"))
    with pytest.warns(bf.BatchfitWarning, match="has both ends.*points=32"):
        assert "has both ends" in laid(pde(33), data)[1]


def test_several_fields_and_a_square_one_in_a_mat_file(tmp_path):
    savemat(tmp_path / "a.mat", {"t": T, "x": X, "v": 2 * U.T, "u": U.T})
    data = bf.read(tmp_path / "a.mat", variable=["v", "u"])
    assert_array_equal(laid(pde(states=["u", "v"]), data)[0][:, 1], 2 * U[:, :32])
    savemat(tmp_path / "a.mat", {"t": T[:33], "x": X, "u": U[:33]})
    data = bf.read(tmp_path / "a.mat")
    assert data.values.shape == (33, 33) and "taken for the time" in data.notes[0]


@pytest.mark.parametrize("noise", [0, 0.01, 1])
def test_a_repeated_end_is_found_without_coordinates(noise):
    values, notes = laid(pde(), bf.Data(T, U + noise * NOISE, sd=np.ones(U.shape)))
    assert_array_equal(values, (U + noise * NOISE)[:, :32])
    assert "repeats the first" in notes


def test_an_end_that_does_not_repeat_is_refused():
    x = np.arange(33) * 2 / 33
    values = np.sin(np.pi * (x - T[:, None]))
    for data in (bf.Data(T, values + 0.01 * NOISE), labelled(values + NOISE, x)):
        with pytest.raises(bf.InputError, match=r"has shape \(40, 33\)"):
            laid(pde(), data)


def test_scattered_pixels_at_the_repeated_end_are_kept():
    values = np.full(U.shape, np.nan)
    values[3, -1], values[4, 0] = 1, 2
    assert_array_equal(laid(pde(), labelled(values, X))[0][3:5, 0], [1, 2])


@pytest.mark.parametrize(
    ("x", "message"),
    [(X[:32] ** 3, "is uneven"), (3 * X[:32], "period of 6.*length is 2.*length=6")],
)
def test_coordinates_that_contradict_the_grid(x, message):
    with pytest.raises(bf.InputError, match=message):
        laid(pde(), labelled(U[:, :32], x))


def test_coordinates_that_count_pixels():
    assert "only numbers the points" in laid(pde(), labelled(U[:, :32], np.arange(32)))[1]


def test_between_walls_both_ends_are_points():
    model = pde(33, boundary="dirichlet")
    assert_array_equal(laid(model, labelled(U, X))[0], U)
    with pytest.raises(bf.InputError, match="Walls lie on the first and last points"):
        laid(model, labelled(U, (np.arange(33) + 0.5) * 2 / 33))
    with pytest.raises(bf.InputError, match="needs snapshots"):
        laid(pde(32, boundary="dirichlet"), labelled(U, X))


def test_x_comes_first_and_positions_rise():
    values = np.random.default_rng(1).normal(size=(3, 4, 4))
    array = xr.DataArray(values, {"t": T[:3], "x": X[:32:8], "y": X[:32:8]})
    stored = array.transpose("y", "t", "x").isel(y=slice(None, None, -1))
    assert_array_equal(laid(pde((4, 4)), stored)[0], values)


def test_a_large_field_is_laid_out_quickly():
    model, data = pde((128, 128)), bf.Data(np.arange(50), np.ones((50, 128, 128)), sd=0.1)
    start = time.process_time()
    experiments = as_experiments(model, data)
    series = to_series(model, find_channels(model, experiments), experiments[0])
    assert series.y.shape == (50, 128**2) and time.process_time() - start < 4


@pytest.mark.parametrize(
    ("data", "settings", "points", "length"),
    [
        (labelled(U, X), [], 32, 2),
        (labelled(U + NOISE, X), ["length=2"], 32, 2),
        (labelled(U[:, :32], X[:32]), [], 32, 2),
        (bf.Data(T, U[:, :32]), ["length=5"], 32, 5),
        (bf.Data(T, U[:, :32]), ["points=16"], 16, 20),
        (bf.Data(T, {f"Re u[{k}]": U[:, k] for k in range(9)}), [], 9, 20),
        (labelled(U, X), ["boundary=dirichlet"], 33, 2),
    ],
)
def test_a_built_in_takes_its_grid_from_the_data(tmp_path, data, settings, points, length):
    if not isinstance(data, bf.Data):
        data.to_netcdf(tmp_path / "a.nc", engine="scipy")
        data = bf.read(tmp_path / "a.nc")
    grid = load_model("nonlinear_schrodinger", settings, [data]).grid
    assert (grid.points, grid.length) == ((points,), (length,))


@pytest.mark.parametrize(
    ("name", "points", "times"), [("burgers_shock", 255, 100), ("KdV", 512, 201), ("AC", 512, 201)]
)
def test_published_fields(data_folder, name, points, times):
    data = bf.read(data_folder / "fields" / f"{name}.mat")
    model = load_model("kuramoto_sivashinsky", [], [data])
    assert laid(model, data)[0].shape == (times, points)
    assert_allclose(model.grid.length, 2)
