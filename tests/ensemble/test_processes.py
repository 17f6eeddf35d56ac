"""Real processes: killed, on several devices, and sharing a study."""

import json
import signal

import numpy as np
import pytest

import batchfit as bf
from batchfit import slurm
from experiments.survival import study

GUESSES, ENDLESS = 700, 100_000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("processes")


@pytest.mark.long
def test_a_study_survives_a_kill_other_devices_and_two_processes(folder):
    checkpoint, out = folder / "checkpoint", folder / "out"
    saving = "--checkpoint", checkpoint, "--checkpoint-every", 0.02, "--out", out

    process = study.launch(folder, ENDLESS, *saving)
    study.wait_until(lambda: study.snapshots(checkpoint) and study.is_saving(checkpoint), process)
    process.kill()
    study.finish(process, -signal.SIGKILL)
    assert bf.load(checkpoint).to_dict()["unfinished"] > 0

    before = study.snapshots(checkpoint)
    process = study.launch(folder, ENDLESS, *saving, devices=3)
    study.wait_until(lambda: set(study.snapshots(checkpoint)) - set(before), process)
    study.wait_until(lambda: len(study.saved_ids(checkpoint)), process)
    process.send_signal(signal.SIGTERM)
    assert "resumes from" in study.finish(process, 128 + signal.SIGTERM)[1]

    done = study.saved_ids(checkpoint)
    saved, guesses = len(done), int(done.max()) // study.OPTIONS["trajectories"] + GUESSES
    reference = study.run(guesses)
    printed = [study.finish(one)[0] for one in study.launch_two(folder, guesses, *saving)]
    assert 0 < saved == json.loads(printed[0])["resumed"] < reference.problems
    assert printed[1] == ""
    assert list(checkpoint.glob("runs/*/rows-1-*.npz"))
    np.testing.assert_array_equal(study.saved_ids(checkpoint), range(reference.problems))
    found = bf.load(out)
    assert found.provenance["device"]["processes"] == 2
    assert study.identical(found, reference)


@pytest.mark.slow
def test_two_processes_share_a_sweep(tmp_path):
    words = "--sweep", "noise=0.1,0.2", "--sweep", "steps=50,200", "--out", tmp_path / "out"
    for one in study.launch_two(tmp_path, 4, *words, "--checkpoint", tmp_path / "study"):
        study.finish(one)
    alone = study.run(4, sweep={"noise": [0.1, 0.2], "steps": [50, 200]})
    assert all(study.identical(bf.load(tmp_path / name), alone) for name in ("out", "study"))


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("a1", "a1"), ("a1,b2", "a1"), ("gpu[03-05,9],b2", "gpu03"), ("r[1,2]-n[07-09]", "r1-n07")],
)
def test_slurm_names_the_coordinator(nodes, first):
    names = {"STEP_NODELIST": nodes, "STEP_NUM_TASKS": "4", "PROCID": "3", "JOB_ID": "1"}
    variables = {f"SLURM_{name}": value for name, value in names.items()}
    assert slurm.step(variables) == (f"{first}:61061", 4, 3)
    del variables["SLURM_STEP_NUM_TASKS"]  # a batch script's own shell, outside srun
    assert slurm.step(variables) == (None, None, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((None, 2, 0), "need --coordinator"),
        (("127.0.0.1:61000", 2, 2), "from 0 to 1"),
        (("127.0.0.1", 2, 0), "HOST:PORT"),
    ],
)
def test_bad_options_connect_to_nothing(options, message, monkeypatch):
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS", raising=False)
    monkeypatch.setattr("jax.distributed.initialize", pytest.fail)
    with pytest.raises(bf.InputError, match=message):
        bf.connect(*options)


@pytest.mark.slow
def test_two_processes_share_a_stack(tmp_path):
    t, random = np.linspace(0, 3, 15), np.random.default_rng(0)
    y = random.normal(np.exp(-random.uniform(1, 2, (9, 7, 1)) * t), 0.02)
    text = 'import batchfit as bf\nmodel = bf.Curve(lambda t, p: 2 ** (-p["k"] * t), '
    (tmp_path / "m.py").write_text(text + 'parameters={"k": bf.Parameter(1.0)})')
    np.savez(tmp_path / "y.npz", t=t, y=y)
    words = "fit", tmp_path / "m.py", tmp_path / "y.npz", "--each", "--out"
    for one in [study.command(tmp_path, *words, tmp_path / "two", *f) for f in study.two_hosts()]:
        study.finish(one)
    study.finish(study.command(tmp_path, *words, tmp_path / "one"))
    assert bf.load(tmp_path / "two").provenance["device"]["processes"] == 2
    assert bf.load(tmp_path / "two").to_xarray().equals(bf.load(tmp_path / "one").to_xarray())
