"""The runner and its checkpoint, on one small pool that is compiled once."""

import contextlib
import errno
import os
import signal
import time

import jax
import numpy as np
import pytest

import batchfit as bf
from batchfit.ensemble import runner as running
from batchfit.ensemble import snapshots, workers
from batchfit.ensemble.checkpoint import Checkpoint
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.route import Run
from batchfit.tasks.basin.design import Design
from batchfit.tasks.basin.setting import Setting
from experiments.survival import study

IDS = np.arange(400)


@pytest.fixture(scope="module")
def pool():
    design = Design(study.model(), Setting(dt=0.05, steps=200, horizon=5), "1", 3)
    return Pool(design.studies(running.Runner())[0].job())


@pytest.fixture(scope="module")
def expected(pool):
    return running.Runner().run(pool, IDS, Run("solving"))


@pytest.fixture(autouse=True)
def one_iteration_per_entry(monkeypatch):
    monkeypatch.setattr(running, "LONGEST_ENTRY", 1e-3)


@contextlib.contextmanager
def opened(folder, progress=None, every=60):
    with Checkpoint.open(folder, every, {}, lambda old: None) as checkpoint:
        yield running.Runner(progress=progress, checkpoint=checkpoint)


def stop_at(pool, folder, count):
    def progress(label, done, total):
        if done >= count:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), opened(folder, progress) as runner:
        runner.run(pool, IDS, Run("solving"))


def assert_resumes(pool, folder, expected):
    with opened(folder) as runner:
        rows = runner.run(pool, IDS, Run("solving"))
    assert {k: a.tobytes() for k, a in rows.items()} == {
        k: a.tobytes() for k, a in expected.items()
    }
    np.testing.assert_array_equal(study.saved_ids(folder), IDS)
    assert not list(folder.glob("runs/*/members-*"))
    return runner


def test_each_row_is_written_once_and_two_snapshots_are_kept(pool, expected, tmp_path):
    for count in (20, 120, 220):
        stop_at(pool, tmp_path, count)
    assert len(study.snapshots(tmp_path)) == 2
    assert 220 <= assert_resumes(pool, tmp_path, expected).resumed < len(IDS)
    assert assert_resumes(pool, tmp_path, expected).compile_seconds == 0


@pytest.mark.parametrize(("before", "after"), [(3, 1), (1, 3)])
def test_members_go_on_where_they_were_in_any_lane(
    pool, expected, tmp_path, monkeypatch, before, after
):
    """Their counts of iterations are raised in the snapshot, and the rows must show it."""
    monkeypatch.setattr(workers, "core_count", lambda: before)
    stop_at(pool, tmp_path, 10)
    (path,) = study.snapshots(tmp_path)
    table = snapshots.read_snapshot(path)
    assert table["point-x"].shape == (len(table["id"]), 201, 2)
    assert table["point-x"].dtype == np.float64 and not jax.config.jax_enable_x64
    marked = table | {"iterations": table["iterations"] + 100}
    snapshots.write_snapshot(path.with_name("members-0-000009"), marked)
    monkeypatch.setattr(workers, "core_count", lambda: after)
    counts = expected["iterations"] + np.int32(100) * np.isin(IDS, table["id"])
    assert_resumes(pool, tmp_path, expected | {"iterations": counts})


def test_a_damaged_snapshot_falls_back_to_the_one_before(pool, expected, tmp_path):
    stop_at(pool, tmp_path, 20)
    stop_at(pool, tmp_path, 120)
    older, newest = study.snapshots(tmp_path)
    (chunk,) = (newest / "state" / "point-x").glob("0*")
    chunk.write_bytes(bytes(chunk.stat().st_size))
    with pytest.warns(bf.BatchfitWarning, match=f"damaged.*the one before, {older.name}"):
        assert_resumes(pool, tmp_path, expected)


@pytest.mark.parametrize("spoil", [lambda b: b[:999], lambda b: b[:200] + b"junk" + b[204:]])
def test_the_rows_of_a_damaged_shard_are_solved_again(pool, expected, tmp_path, spoil):
    stop_at(pool, tmp_path, 100)
    (shard,) = tmp_path.glob("runs/*/rows-*")
    shard.write_bytes(spoil(shard.read_bytes()))
    with pytest.warns(bf.BatchfitWarning, match="is damaged. Its problems"):
        assert assert_resumes(pool, tmp_path, expected).resumed == 0


def test_members_of_another_layout_start_again(pool, expected, tmp_path):
    stop_at(pool, tmp_path, 20)
    (path,) = study.snapshots(tmp_path)
    table = snapshots.read_snapshot(path)
    snapshots.write_snapshot(path.with_name("members-0-000009"), table | {"new": table["id"]})
    with pytest.warns(bf.BatchfitWarning, match="start again"):
        assert assert_resumes(pool, tmp_path, expected).resumed >= 20


def test_a_full_disk_keeps_the_last_good_checkpoint(pool, expected, tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    stop_at(pool, tmp_path, 20)
    good, limits = study.snapshots(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))  # a shard fits, the states not
    try:
        with pytest.raises(bf.InputError, match="Free some space. The last good checkpoint"):
            stop_at(pool, tmp_path, 80)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(tmp_path.glob("runs/*/members-*")) == good

    def refuse(descriptor):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", refuse)
        with pytest.raises(bf.InputError, match="Read-only.*folder that you can write to"):
            stop_at(pool, tmp_path, 200)
    assert_resumes(pool, tmp_path, expected)


@pytest.mark.parametrize(
    ("number", "ending"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_signals_save_and_exit(pool, expected, tmp_path, number, ending):
    unsent, handler = [number], signal.getsignal(number)

    def progress(label, done, total):
        if done and unsent:
            os.kill(os.getpid(), unsent.pop())
            time.sleep(4 * running.POLL)  # or this short study would end before the signal is seen

    with pytest.raises(ending), opened(tmp_path, progress) as runner:
        runner.run(pool, IDS, Run("solving"))
    assert signal.getsignal(number) is handler and study.snapshots(tmp_path)
    assert 0 < assert_resumes(pool, tmp_path, expected).resumed < len(IDS)


def test_a_later_run_is_reused_only_after_the_same_rows(pool, tmp_path):
    def resumed(first):
        with opened(tmp_path) as runner:
            runner.run(pool, IDS[:first], Run("first"))
            runner.run(pool, IDS[:7], Run("second"), {"seed": np.int64(first)})
        return runner.resumed

    assert [resumed(3), resumed(3), resumed(5)] == [0, 3 + 7, 3]


def test_a_folder_in_use_is_refused(tmp_path):
    with opened(tmp_path), pytest.raises(bf.InputError, match="in use"), opened(tmp_path):
        pass
    with opened(tmp_path):
        pass


@pytest.mark.parametrize("name", ["checkpoint.json", "runs"])
def test_files_of_others_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(bf.InputError, match="untouched"), opened(tmp_path):
        pass
    with pytest.raises(bf.InputError, match="Cannot write"), opened(tmp_path / name / "inner"):
        pass
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]
