"""Workbooks, NumPy and MATLAB files, and the published measurements."""

import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from batchfit.errors import InputError
from batchfit.formats import source
from batchfit.formats.read import read

T = np.arange(5) / 2
Y = np.random.default_rng(0).normal(size=(5, 2))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "lab.xlsx")
    return path / "lab.xlsx"


def cells(arrays):
    packed = np.empty(len(arrays), dtype=object)
    for k, array in enumerate(arrays):
        packed[k] = array
    return packed


def test_workbook(tmp_path):
    day = datetime.datetime(2020, 3, 4)
    rows = [["Title"], [], [None, "date", "a", "b"], [None, day, 1.234, "2,5"]]
    rows += [[None, day + datetime.timedelta(hours=36), None, 3]]
    data = read(workbook(tmp_path, notes=[["about"]], run=rows))
    assert_array_equal([data.t, data["a"], data["b"]], [[0, 1.5], [1.234, np.nan], [2.5, 3]])


def test_workbook_clock_times(tmp_path):
    rows = [["time", "a"], [datetime.time(0, 1), 1], [datetime.timedelta(hours=25), 2]]
    assert_array_equal(read(workbook(tmp_path, run=rows)).t, [60, 90000])


def test_several_sheets(tmp_path):
    one, two = ([["t", "a"], [0, k], [1, k]] for k in (1, 2))
    path = workbook(tmp_path, one=one, two=two)
    with pytest.raises(InputError, match="(?s)one, two.*--sheet"):
        read(path)
    assert_array_equal(read(path, sheet="Two")["a"], [2, 2])


@pytest.mark.parametrize(("cell", "message"), [("=1+1", "B3 has no saved"), ("x", 'row 3, .*"a"')])
def test_workbook_cell_without_a_number(tmp_path, cell, message):
    with pytest.raises(InputError, match=message):
        read(workbook(tmp_path, run=[["t", "a"], [0, 1], [1, cell], [2, 3]]))


def test_npy(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.column_stack([T, Y]))
    assert_array_equal(read(path).t, T)
    assert_array_equal(read(path).values, Y)
    assert_array_equal(read(path, columns={"y": "column 3"})["y"], Y[:, 1])
    for field in (Y[:, 0], Y, Y * 1j, np.stack([Y, Y], axis=-1)):
        np.save(path, field)
        assert_array_equal(read(path, dt=0.5).values, field)
        with pytest.raises(InputError, match="--dt"):
            read(path)
    np.save(path, np.rec.fromarrays([Y[:, 0], T], names="a,time"))
    assert_array_equal(read(path)["a"], Y[:, 0])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_variables(tmp_path, suffix):
    def reading(variables, **options):
        path = tmp_path / f"a.{suffix}"
        np.savez(path, **variables) if suffix == "npz" else savemat(path, variables)
        return read(path, **options)

    data = reading({"t": T, "a": Y[:, 0], "b": Y[:, 1:], "gain": 2.0, "about": "text"})
    assert data.columns == ("a", "b")
    assert_array_equal(data["b"], Y[:, 1])
    assert_array_equal(reading({"y": Y.T, "time": T}).values, Y)
    assert reading({"t": T, "y": Y, "u": T}).columns == ("y_1", "y_2", "u")
    assert_array_equal(reading({"t": T, "y": Y}, columns={"a": "y_2"})["a"], Y[:, 1])
    assert_array_equal(reading({"t": T, "y": Y, "e": Y**2}, sd="e").sd, Y**2)
    assert_array_equal(reading({"table": np.column_stack([T, Y])}).values, Y)
    assert len(reading({"t": T, "a": T, "run": [1, 1, 2, 2, 2]}, by="run")) == 2
    coded = {"t": T[:2], "a": np.float32([1, -9.9])}
    assert_array_equal(reading(coded, missing=-9.9)["a"], [1, np.nan])
    field = np.exp(1j * np.outer(T, np.arange(70)))
    assert_array_equal(reading({"t": T, "x": np.arange(70), "u": field}).values, field)
    both = {"t": T, "clean": field.real, "noisy": field.imag}
    assert_array_equal(reading(both, columns="noisy").values, field.imag)
    with pytest.raises(InputError, match="(?s)clean, noisy.*--columns"):
        reading(both)
    with pytest.raises(InputError, match="(?s)--time.*--dt"):
        reading({"a": T, "b": T})
    with pytest.raises(InputError, match="shapes"):
        reading({"t": T, "a": T[1:]})
    with pytest.raises(InputError, match="--columns"):
        reading({"x": np.arange(70), "u": field}, dt=1)


def test_runs_in_cells_and_structs(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"ta": cells([T, T[:4]]), "ya": cells([Y.T, Y[:4].T]), "yb": cells([Y] * 3)})
    runs = read(path, time="ta")
    assert [run.name for run in runs] == ["a.mat, run 1", "a.mat, run 2"]
    assert_array_equal(runs[1].values, Y[:4])
    savemat(path, {"t": T, "y": cells([Y, 2 * Y])})
    assert_array_equal(read(path)[1].values, 2 * Y)
    savemat(path, {"run": {"t": T, "a": Y[:, 0]}})
    assert_array_equal(read(path)["a"], Y[:, 0])
    savemat(path, {"runs": np.array([(T, T), (T, -T)], dtype=[("t", "O"), ("a", "O")])})
    assert_array_equal(read(path)[1]["a"], -T)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_never_opened(tmp_path):
    trap = np.array([Trap(tmp_path / "ran")] * 2)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", t=T, y=trap)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="pickled"):
            read(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_damaged_and_oversized(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", Y)
    savemat(tmp_path / "a.mat", {"t": T, "y": Y})
    for path in (tmp_path / "a.npy", tmp_path / "a.mat", workbook(tmp_path)):
        path.write_bytes(path.read_bytes()[:-30])
        with pytest.raises(InputError, match="the file is damaged"):
            read(path)
    np.savez_compressed(tmp_path / "a.npz", y=np.zeros(10_000))
    monkeypatch.setattr(source, "MOST_ARRAY_BYTES", 10_000)
    with pytest.raises(InputError, match="10,000 bytes unpacked"):
        read(tmp_path / "a.npz", dt=1)


@pytest.mark.parametrize(
    ("name", "options", "rows", "column", "first"),
    [
        ("lynx_hare.csv", {}, [21], "hare", 30),
        ("flu_1978.csv", {}, [14], "reports", 3),
        ("gas_oil.csv", {}, [21], "gas_oil", 1),
        ("alpha_pinene.csv", {}, [8], "dimer", 1.75),
        ("blowflies.csv", {"by": "set"}, [275, 111, 111, 361], "count", 3721),
        ("cascaded_tanks.csv", {"dt": 4}, [1024], "yEst", 5.205),
    ],
)
def test_published_tables(data_folder, name, options, rows, column, first):
    found = read(data_folder / name, **options)
    found = found if isinstance(found, list) else [found]
    assert [len(data.t) for data in found] == rows
    assert found[0][column][0] == first


def test_published_pendulum(data_folder):
    runs = read(data_folder / "pendulum.mat", time="Time_id", columns={"theta": "Y_id_1"})
    assert [len(run["theta"]) for run in runs] == [9167] * 4
    assert abs(runs[3]["theta"].mean() - np.pi) < 0.1
