"""What a release stored opens whole and resumes, and each study still gives what it gave then."""

import json
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures.studies import STUDIES, STUDY, decay, outcome

import batchfit as bf
from batchfit.ensemble import checkpoint, runner
from batchfit.store import storage
from batchfit.store.encoding import STORED, plain

FIXTURES = Path(__file__).parent / "fixtures"
SAVED = sorted(FIXTURES.glob("result-*/*"))
STOPPED = sorted(FIXTURES.glob("interrupted-*/*.zip"))


def header(folder):
    return json.loads((folder / "result.json").read_text())


def assert_holds(new, old, path=""):
    """Everything in `old` is in `new`, which may have gained keys."""
    if isinstance(old, dict):
        for key, entry in old.items():
            assert key in new, f"{path}.{key}"
            assert_holds(new[key], entry, f"{path}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), path
        for index, (ours, entry) in enumerate(zip(new, old, strict=True)):
            assert_holds(ours, entry, f"{path}[{index}]")
    else:  # some figures are worked out afresh, by another NumPy
        assert new == (pytest.approx(old, rel=1e-11) if isinstance(old, float) else old), path


def test_every_format_version_and_stored_class_has_a_fixture():
    assert all((FIXTURES / f"result-{k + 1}").is_dir() for k in range(storage.VERSION))
    assert all((FIXTURES / f"interrupted-{k + 1}").is_dir() for k in range(checkpoint.VERSION))
    text = "".join((folder / "result.json").read_text() for folder in SAVED)
    missing = {name.rpartition(".")[2] for name in STORED if f'"$class": "{name}"' not in text}
    assert missing == {"Route", "Run", "Anchors", "Belief", "Draws", "Maps"}  # new since then
    assert {path.stem for path in STOPPED} == {n for n, (_, label) in STUDIES.items() if label}


@pytest.mark.parametrize("folder", SAVED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_saved_result_opens_whole(folder, tmp_path):
    old, result = header(folder), bf.load(folder)
    assert old["figures"]
    assert_holds(plain(result.to_dict()), old["figures"])
    new = header(result.save(tmp_path))
    assert new["provenance"] == old["provenance"]
    assert_holds(new["content"], old["content"])
    with np.load(folder / "arrays.npz") as before, np.load(tmp_path / "arrays.npz") as after:
        for name in before:
            np.testing.assert_array_equal(after[name], before[name])
    for table in folder.glob("*.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / table.name), pd.read_csv(table))
    assert bf.load(tmp_path).summary() == result.summary()


@pytest.fixture
def parked(monkeypatch):
    """For each checkpointed run that had work to do, how many members the checkpoint gave it."""
    found, make = [], runner.Runner._workers

    def watched(own, *args):
        workers = make(own, *args)
        if own.checkpoint is not None:
            found.append(len(workers.parked["id"]))
        return workers

    monkeypatch.setattr(runner.Runner, "_workers", watched)
    return found


def rows_in(folder):
    """By run, the id of every saved row."""
    found = defaultdict(list)
    for path in sorted(folder.glob("runs/*/rows-*.npz")):
        with np.load(path) as arrays:
            found[path.parent.name] += arrays["rows.id"].tolist()
    return found


def test_a_study_that_leaves_saved_runs_unread_says_so(tmp_path):
    study = STUDIES["simulated"][0]
    study(checkpoint=tmp_path)
    last = max(path for path in (tmp_path / "runs").glob("0*"))
    last.rename(last.with_name("0001-another"))
    with pytest.warns(bf.BatchfitWarning, match="1 of its saved runs were not used"):
        study(checkpoint=tmp_path)
    study(checkpoint=tmp_path)  # which solves nothing, and so loses nothing


def test_a_stopped_basin_study_resumes(tmp_path, parked):
    copy = shutil.copytree(FIXTURES / "checkpoint-1", tmp_path / "copy")
    partial = bf.load(copy)
    resumed = bf.basin(decay(), **STUDY, checkpoint=copy)
    assert (resumed.resumed, resumed.problems) == (partial.problems, 300)
    assert partial.unfinished > 0 and parked[0] > 0
    for trajectory in range(2):  # old rows, old members and new ones all find the one minimum
        costs = resumed.rows["cost"][resumed.rows["trajectory"] == trajectory]
        np.testing.assert_allclose(costs, np.median(costs), rtol=0.01)


# The iterations of studies that now begin on another path: by single shooting, by 4D-Var on waves
# or, in "refined", counting both of its rounds. Resumed from a release's checkpoint, they keep to
# its path.
ITERATIONS = {"strong": 45, "robust": 1120, "refined": 419, "stiff": 66, "dense": 29}
ITERATIONS |= {"experiments": 74, "many": 67, "waves-denoised": 44}
# These keep to the release's path, but end their stages sooner. Resumed, they lie between the two.
SOONER = {"weak": 45, "central": 34, "alpha": 37, "delay-weak": 47}
SOONER |= {"basin-spliced": 29, "basin-tube": 90}


# Rounding decides which of these studies' starts leave a plateau, and how long they crawl at the
# limit of float64. So their best answers are compared, and not their members.
BY_ROUNDING = {"revived", "growth"}


def assert_as_recorded(name, result, iterations=None):
    """Another processor rounds otherwise, and a few members then take other paths."""
    found, old = outcome(result), json.loads((FIXTURES / "record-1" / f"{name}.json").read_text())
    if name == "dense":  # its noise is correlated, for which the release's errors did not allow
        own = result.residuals["x"]
        rho = own[1:] @ own[:-1] / (own @ own)
        old["best"][1] *= np.sqrt((1 + rho) / (1 - rho))
    if name == "delay":  # the release's SSE was 2% below what its parameters give
        np.testing.assert_allclose(found["best"], old["best"], rtol=0.02)
        assert result.sse == pytest.approx(result.check["sse"], rel=2e-3)
        return
    np.testing.assert_allclose(found["best"], old["best"], rtol=1e-4)
    if name in BY_ROUNDING:
        return
    assert np.mean(np.isclose(found["costs"], old["costs"], 1e-3, 1e-6, equal_nan=True)) >= 0.75
    most = iterations or sum(old["iterations"])
    assert 0.8 * SOONER.get(name, most) <= sum(found["iterations"]) <= 1.2 * most


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_gives_the_recorded_costs_and_its_checkpoint_resumes(name, tmp_path, parked):
    study = STUDIES[name][0]
    if name == "waves":  # a new one has another prior, and so another misfit
        new, old = study(), bf.load(FIXTURES / "result-1" / name)
        assert new.errors["nu"] == pytest.approx(old.errors["nu"], rel=0.02)
        assert new.parameters["nu"] == pytest.approx(old.parameters["nu"], abs=old.errors["nu"] / 4)
    else:
        assert_as_recorded(name, study(), (ITERATIONS | SOONER).get(name))
    for archive in (path for path in STOPPED if path.stem == name):
        folder = tmp_path / archive.parent.name
        shutil.unpack_archive(archive, folder)
        parked.clear()
        held = {path.name for path in folder.glob("runs/0*")}
        assert_as_recorded(name, study(checkpoint=folder))
        # Had a label or a column changed, an earlier run would have been solved again, from
        # nothing.
        assert parked[0] > 0
        saved = rows_in(folder)
        assert held == {*sorted(saved)[: len(held)]}
        assert all(len(ids) == len(set(ids)) for ids in saved.values())
