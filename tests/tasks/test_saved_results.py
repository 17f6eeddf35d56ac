import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from fixtures.studies import spring, swing

import batchfit as bf
from batchfit.ensemble import files
from batchfit.results.fit_data import Start
from batchfit.store.encoding import Encoder, decode, plain

FIXTURES = Path(__file__).parent.parent / "fixtures"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def result():
    return bf.load(FIXTURES / "result-1" / "fit")


def test_a_fit_can_be_read_without_batchfit(result, tmp_path):
    result.save(tmp_path)
    header = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert header["figures"]["parameters"]["k"] == pytest.approx(0.5, abs=0.02)
    assert header["provenance"]["settings"]["seed"] == 0
    assert header["provenance"]["device"]["platform"] == "cpu"
    with np.load(tmp_path / "arrays.npz", allow_pickle=False) as arrays:
        np.testing.assert_array_equal(arrays["states"], result.states)
    (row,) = csv.DictReader((tmp_path / "parameters.csv").read_text().splitlines())
    assert (row["parameter"], float(row["estimate"])) == ("k", result.parameters["k"])


def test_awkward_values_survive():
    data = bf.Data([0, 1], {"a/b": [1, np.nan]}, sd=0.5, name="=x", constants={"c": 2.0})
    value = {
        "$array": [float("nan"), -float("inf"), None, True, (1, "a"), {"b", "a"}],
        (1, 2): [np.zeros((0, 3)), np.arange(6).reshape(2, 3), np.array(2.5), np.array(["é"])],
        "a/b": [np.ones(2, np.float32), np.ones((2, 2), complex), np.ones(3, np.float32)],
        "a_b": [np.array([True]), Start(1.0, "stalled", 3, {}), data],
    }
    encoder = Encoder()
    text = json.dumps(encoder.encode(value), allow_nan=False)
    back = decode(json.loads(text), files.npz_arrays(files.npz_bytes(encoder.arrays())))
    assert back["$array"].pop() == value["$array"].pop()
    assert repr(back) == repr(value)
    assert vars(back["a_b"][-1]).keys() == vars(data).keys()
    assert back["a_b"][-1].constants == data.constants and back["a_b"][-1].sd == 0.5


def edit(folder, change):
    header = json.loads((folder / "result.json").read_text())
    change(header)
    (folder / "result.json").write_text(json.dumps(header))


def test_fields_may_come_and_go(result, tmp_path):
    result.save(tmp_path)
    edit(tmp_path, lambda header: header["content"].update(gone=header["content"].pop("notes")))
    assert bf.load(tmp_path).notes == ()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(version=99), "newer than this batchfit"),
        (lambda header: header["content"].update({"$class": "pathlib.Path"}), "not a kind of"),
        (lambda header: header["files"]["arrays.npz"].update(sha256=""), "has changed"),
        (lambda header: header.update(format="other"), "holds no result"),
    ],
)
def test_bad_folders_are_explained(result, tmp_path, change, message):
    edit(result.save(tmp_path), change)
    with pytest.raises(bf.InputError, match=message):
        bf.load(tmp_path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        bf.load(tmp_path / "absent")


def test_saving_replaces_only_its_own_files(result, tmp_path):
    (tmp_path / "states.csv").write_text("mine")
    with pytest.warns(bf.BatchfitWarning, match="states-2.csv"):
        result.save(tmp_path)
    result.save(tmp_path)
    (tmp_path / "starts.csv").write_text("edited")
    bf.load(FIXTURES / "result-1" / "basin").save(tmp_path)
    names = {"result.json", "arrays.npz", "rows.csv", "success.csv", "states.csv", "starts.csv"}
    assert {path.name for path in tmp_path.iterdir()} == names | {"rates.csv"}
    assert (tmp_path / "states.csv").read_text() == "mine"

    (tmp_path / "result.json").write_text("{}")
    before = contents(tmp_path)
    for path, message in [(tmp_path, "did not write it"), (tmp_path / "states.csv", "is a file")]:
        with pytest.raises(bf.InputError, match=message):
            result.save(path)
    assert contents(tmp_path) == before


def test_a_full_disk_keeps_the_earlier_result(result, tmp_path):
    resource = pytest.importorskip("resource")
    before, limits = contents(result.save(tmp_path)), resource.getrlimit(resource.RLIMIT_FSIZE)
    large = dataclasses.replace(result, notes=("x" * 2**22,))
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, limits[1]))
    try:
        with pytest.raises(bf.InputError, match="Free some space"):
            large.save(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


def test_a_nudged_run_is_saved_and_can_start_a_fit(tmp_path):
    nudged = bf.nudge(spring(), [swing(), swing(20)], gains=[2.0])
    back = bf.load(nudged.save(tmp_path / "nudged"))
    assert plain(back.to_dict()) == plain(nudged.to_dict()) and back.provenance["verb"] == "nudge"
    np.testing.assert_array_equal(back.states[1], nudged.states[1])
    rows = list(csv.DictReader((tmp_path / "nudged" / "states.csv").read_text().splitlines()))
    assert (len(rows), float(rows[-1]["b"])) == (60, nudged.states[1][-1, 1])
    assert "least out-of-sample error" in back.report(tmp_path / "page.html").read_text()

    objective = bf.Weak4DVar([0.9, 0.5], weights={"model": {"b": 2}}, background=([0, 0], 9))
    result = bf.fit(spring(), [swing(), swing(20)], objective=objective, start=back, starts=1)
    assert result.parameters["w"] == pytest.approx(4, rel=0.1)
    assert bf.load(result.save(tmp_path / "fit")).objective == objective
