"""Programs on disk: a new process traces none, sees every edit, and survives any damage."""

import json
import os
import subprocess
import sys

import pytest

from batchfit import cache, disk_cache
from batchfit.cuda import loaders
from batchfit.cuda.emit import Source
from batchfit.keys import Key, _kept

SCRIPT = """
import json, sys
import jax.numpy as jnp, numpy as np
import batchfit as bf
from batchfit import compiling

traced, lower = [], compiling._lower
compiling._lower = lambda f, *rest: traced.append(getattr(f, "__name__", "")) or lower(f, *rest)
FACTOR = float(sys.argv[1])
model = bf.Map(lambda t, x, p: FACTOR * p["a"] * x, states=["x"], parameters={"a": bf.Parameter(1)})
result = bf.fit(model, bf.Data(np.arange(8), {"x": 3 * 0.8 ** np.arange(8)}), starts=2)
root = compiling.evaluate(jnp.linalg.cholesky, 4 * np.eye(3))[0, 0]
print(json.dumps([result.parameters["a"], "program" in traced, root]))
"""


@pytest.mark.long
def test_a_new_process_traces_no_program_unless_the_model_is_edited(tmp_path):
    def run(factor, **variables):
        variables = os.environ | {"BATCHFIT_CACHE": str(tmp_path)} | variables
        command = [sys.executable, "-W", "error", "-c", SCRIPT, str(factor)]
        return json.loads(subprocess.check_output(command, env=variables))

    # What JAX's own cache gives cannot be stored again.
    jaxs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    jaxs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    assert run(1, **jaxs) == [pytest.approx(0.8), True, 2]
    for entry in (tmp_path / "programs").iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert run(1, **jaxs) == [pytest.approx(0.8), True, 2]
    assert run(1) == [pytest.approx(0.8), False, 2]
    assert run(2) == [pytest.approx(0.4), True, 2]


@pytest.fixture
def recall(tmp_path, monkeypatch):
    monkeypatch.setenv("BATCHFIT_CACHE", str(tmp_path))

    def anew(name, value, **options):
        for entry in [entry for entry in _kept if entry[0] == (name,)]:
            del _kept[entry]
        return Key((name,)).recall(lambda: value, **options)

    return anew


def test_a_folder_that_others_can_write_to_is_not_read(recall, tmp_path):
    assert (recall("a", 1), recall("a", 2), recall("a", 3, lasting=False)) == (1, 1, 3)
    (tmp_path / "programs").chmod(0o777)
    assert recall("a", 4) == 4


@pytest.mark.parametrize(
    "setting", ["BATCHFIT_ISA=avx2", "BATCHFIT_CACHE=off", "JAX_ENABLE_COMPILATION_CACHE=false"]
)
def test_another_setting_finds_nothing(recall, monkeypatch, setting):
    monkeypatch.delenv("BATCHFIT_ISA", raising=False)
    recall("b", 1)
    monkeypatch.setenv(*setting.split("="))
    assert recall("b", 2) == 2


def test_what_was_used_longest_ago_makes_room(recall, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for age, name in enumerate("cd"):
        recall(name, bytes(1000))
        os.utime(disk_cache.place_of((name,)), (age, age))
    recall("c", None)
    recall("e", bytes(1000))
    assert [recall(name, None) is not None for name in "cde"] == [True, False, True]


def test_files_that_are_not_ours_are_neither_counted_nor_removed(recall, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    (folder := tmp_path / "programs").mkdir(0o755)
    (folder / "more").mkdir()
    theirs = [folder / name for name in ("analysis.py", "0" * 64, "notes.batchfit", "more/a")]
    for path in theirs:
        path.write_bytes(bytes(5000))
        os.utime(path, (0, 0))
    for name in "fgh":
        recall(name, bytes(1000))
    assert all(path.read_bytes() == bytes(5000) for path in theirs)
    assert len([*folder.iterdir()]) == 4 + 2


def test_an_entry_that_others_can_write_to_is_made_again_and_private(recall):
    mask = os.umask(0)
    try:
        assert (recall("i", 1), recall("i", 2)) == (1, 1)
        disk_cache.place_of(("i",)).chmod(0o666)
        assert (recall("i", 3), recall("i", 4)) == (3, 3)
    finally:
        os.umask(mask)


def test_a_kernel_is_read_only_if_it_is_whole_and_private(recall, tmp_path):
    def kernel(content):
        with loaders.cached("a compiler", Source("text", (), ()), lambda: content) as found:
            return found

    assert (kernel(b"first"), kernel(b"second")) == (b"first", b"first")
    (entry,) = (tmp_path / "kernels").iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert kernel(b"third") == b"third"
    entry.chmod(0o664)
    assert kernel(b"fourth") == b"fourth"
    entry.parent.chmod(0o777)
    assert kernel(b"fifth") == b"fifth"


FORK = """
import multiprocessing, signal, warnings
import jax.numpy as jnp
import batchfit as bf

def work(_):
    signal.alarm(60)
    try:
        return bf.simulate(bf.Map(lambda t, x, p: 2 * x, states=["x"]), [0, 1], initial=[1])["x"][1]
    except bf.InputError as error:
        return error

warnings.simplefilter("ignore")
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map_async(work, [0]).get(70)[0])
    jnp.ones(1)
"""


def test_a_forked_child_works_until_jax_has_started_and_is_then_refused():
    before, after = subprocess.check_output([sys.executable, "-c", FORK], text=True).splitlines()
    assert before == "2.0" and '"spawn"' in after
