import json

import jax
import numpy as np
import pytest
from scipy.optimize import curve_fit
from typer.testing import CliRunner

import batchfit as bf
from batchfit.cli.app import app
from batchfit.formats.write import write_csv
from batchfit.search import grouping
from batchfit.store.encoding import plain

MODEL = """
import batchfit as bf

model = bf.ODE(lambda t, x, p: -p["k"] * x, states=["x"], parameters={"k": bf.Parameter(1.0)})
"""
OPTIONS = {"starts": 2, "objective": bf.Strong4DVar(substeps=4)}


@pytest.fixture(scope="module")
def model():
    names = {}
    exec(MODEL, names)
    return names["model"]


@pytest.fixture(scope="module")
def records():
    random, made = np.random.default_rng(0), []
    for length in [20, *random.integers(8, 21, 149)]:
        t = np.linspace(0, random.uniform(2, 3), length)
        exact = random.uniform(1, 9) * np.exp(-random.uniform(0.3, 1.5) * t)
        made.append(bf.Data(t, {"x": exact + 0.02 * random.standard_normal(length)}))
    return made


@pytest.fixture(scope="module")
def results(model, records):
    return bf.fit_many(model, records, **OPTIONS)


def test_each_record_gets_scipys_answer(records, results):
    assert len(results) == len(records) and results.converged
    for number, (data, result) in enumerate(zip(records, results, strict=True)):
        best, covariance = curve_fit(lambda t, k, a: a * np.exp(-k * t), data.t, data["x"])
        assert results.parameters["k"][number] == result.parameters["k"]
        assert result.parameters["k"] == pytest.approx(best[0], rel=1e-4)
        assert results.errors["k"][number] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.01)
        assert result.states.shape == (len(data.t), 1)
    assert results["record 7"] is results[7] is results[5:9][2] is results[-143]
    assert "150 of 150 records" in results.summary()
    assert len(results.plot().axes) == 2


def test_it_resumes_and_can_be_read_meanwhile(model, records, results, tmp_path, monkeypatch):
    def interrupt(label, done, total):
        if done:
            raise KeyboardInterrupt

    monkeypatch.setattr("batchfit.ensemble.runner.LONGEST_ENTRY", 1e-5)
    with pytest.raises(KeyboardInterrupt):
        bf.fit_many(model, records, **OPTIONS, checkpoint=tmp_path, progress=interrupt)
    partial = bf.load(tmp_path)
    assert 0 < partial.to_dict()["unfinished"] < 300 and "of 300 problems" in partial.summary()
    for name, k in zip(partial.rows["record"], partial.rows["p:k"], strict=True):
        assert k in [member.parameters["k"] for member in results[name].members]
    resumed = bf.fit_many(model, records, **OPTIONS, checkpoint=tmp_path)
    for found in (resumed, bf.load(tmp_path)):
        assert plain(found.to_dict()) == plain(results.to_dict())


def test_each_file_on_its_own(records, results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bf, "Strong4DVar", lambda **_: OPTIONS["objective"], raising=False)
    (tmp_path / "decay.py").write_text(MODEL)
    names = ["=a.csv", "b.csv", "c.csv"]
    for name, data in zip(names, records, strict=False):
        write_csv(name, {"t": data.t} | data.values)
    words = ["fit", "decay.py", *names, "--each", "--starts", "2", "--json", "--out", "saved"]
    printed = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)
    found = [one["parameters"]["k"] for one in printed["fits"]]
    np.testing.assert_allclose(found, results.parameters["k"][:3], rtol=1e-6)
    assert "\n'=a" in (tmp_path / "saved" / "fits.csv").read_text()
    assert "+/-" in bf.load("saved").summary()


def test_groups_weigh_padding_against_compilation():
    def groups(lengths, starts):
        made = {n: bf.Data(np.arange(n), np.ones(n)) for n in np.unique(np.hstack(lengths))}
        records = [[made[n] for n in np.atleast_1d(entry)] for entry in lengths]
        return [group.tolist() for group in grouping.group_records(records, starts)]

    assert groups([10, 500, 20], 8) == [[0, 1, 2]]
    assert groups([5000, *[10, 30] * 100], 8) == [[*range(1, 201)], [0]]
    assert groups([10, [10, 10], 10], 8) == [[0, 2], [1]]


def test_bad_records_are_named_before_any_work(model, records, monkeypatch):
    monkeypatch.setattr("batchfit.ensemble.runner.Runner.run", pytest.fail)
    for bad in (records[0], [], "cells.csv"):
        with pytest.raises(bf.InputError, match="list of Data"):
            bf.fit_many(model, bad)
    other = bf.Data(np.arange(9000), {"z": np.ones(9000)})
    with pytest.raises(bf.InputError, match="no finite measurement of x in record 150"):
        bf.fit_many(model, [*records, other])
    with pytest.raises(bf.InputError, match="in left"):
        bf.fit_many(model, {"right": records[0], "left": other})


@pytest.mark.parametrize("calls_back", [False, True])
def test_results_do_not_change_with_the_model_or_the_data(calls_back):
    setting, t = {"gain": 3.0}, np.arange(8.0)

    def f(t, x, p):
        gain = setting["gain"]
        if calls_back:
            gain = jax.pure_callback(lambda: np.float64(setting["gain"]), np.zeros(()))
        return p["a"] / gain * x

    model = bf.Map(f, states=["x"], parameters={"a": bf.Parameter(2.0)})
    data = bf.Data(t, {"x": 0.8**t + 0.01 * np.sin(7 * t)}, name="cells")
    results = bf.fit_many(model, [data] * 2, starts=2)
    expected = plain([results[0].to_dict(), results[0].state_errors, results[0].t])
    setting["gain"], model.initial["x"], data.t[:], data["x"][:] = 30.0, 5.0, 0, 0
    assert plain([results[1].to_dict(), results[1].state_errors, results[1].t]) == expected
    if not calls_back:
        with pytest.warns(bf.BatchfitWarning, match="changed after the fit"):
            results[1].predict([8])
