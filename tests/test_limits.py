"""Cgroups and SLURM, as their files and variables show them."""

import os

import jax
import numpy as np
import pytest

import batchfit as bf
from batchfit import limits, slurm
from batchfit.ensemble import runner
from batchfit.linalg.backend import Shape, choose_backend, pool_bytes

GB = 10**9
STEP = {"STEP_NODELIST": "127.0.0.1", "STEP_NUM_TASKS": 4, "PROCID": 1, "JOB_ID": 1, "LOCALID": 1}
LAYOUTS = {
    "nested version 2": {
        "proc/self/cgroup": "0::/slurm/job 7/step/task\n",
        "sys/fs/cgroup/slurm/memory.max": 8 * GB,
        "sys/fs/cgroup/slurm/job 7/memory.max": 2 * GB,
        "sys/fs/cgroup/slurm/job 7/cpu.max": "50000 100000\n",
        "sys/fs/cgroup/slurm/job 7/step/task/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job 7/step/task/cpu.max": "max 100000\n",
        "sys/fs/cgroup/slurm/job 8/memory.max": GB,
    },
    "container with its own root": {
        "proc/self/cgroup": "0::/\n",
        "sys/fs/cgroup/memory.high": 2 * GB,
        "sys/fs/cgroup/cpu.max": "100000 100000\n",
    },
    "nested version 1": {
        "proc/self/cgroup": "4:memory:/job/step\n2:cpu,cpuacct:/job\n0::/\n",
        "proc/self/mountinfo": "1 2 0:3 / /c/cpu,cpuacct rw shared:5 - cgroup x rw,cpu,cpuacct\n",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 2 * GB,
        "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes": 9223372036854771712,
        "c/cpu,cpuacct/cpu.cfs_quota_us": -1,
        "c/cpu,cpuacct/cpu.cfs_period_us": 100000,
        "c/cpu,cpuacct/job/cpu.cfs_quota_us": 100000,
        "c/cpu,cpuacct/job/cpu.cfs_period_us": 100000,
    },
    "container that sees part of the tree": {
        "proc/self/cgroup": "0::/docker/abc/inner\n",
        "proc/self/mountinfo": "1 2 0:3 /docker/abc /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n",
        "sys/fs/cgroup/inner/memory.max": 2 * GB,
        "sys/fs/cgroup/cpu.max": "100000 100000\n",
    },
}


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """64 cores and 512 GB, under the given files and SLURM's variables."""

    def configure(files=(), **variables):
        for name, text in dict(files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        limits._cgroups.cache_clear()  # a process looks for its cgroups once
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    for name in [*os.environ]:
        if name.startswith("SLURM_") or name.endswith("_VISIBLE_DEVICES"):
            monkeypatch.delenv(name)
    sizes, real = {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 512 * GB // 1000}, os.sysconf
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(os, "sysconf", lambda name: sizes.get(name) or real(name))
    return configure


def amounts():
    return limits.cores().amount, limits.memory().amount


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_least_limit_above_the_process_counts(machine, layout):
    assert amounts() == (64, 512 * GB)
    machine(LAYOUTS[layout])
    assert amounts() == (1, 2 * GB)


def test_odd_files_limit_nothing(machine):
    machine({"proc/self/cgroup": "?\n0::/../x\n", "sys/fs/cgroup/cpu.max": "5\n"})
    machine({"proc/self/mountinfo": "\n- cgroup\n", "sys/fs/cgroup/memory.max": ""})
    assert amounts() == (64, 512 * GB)


def test_tasks_keep_to_what_slurm_granted(machine):
    machine(CPUS_ON_NODE=8, MEM_PER_CPU=1000)
    assert amounts() == (8, 8000 * 2**20)
    machine(**STEP | {"STEP_NUM_TASKS": 10}, STEP_TASKS_PER_NODE="3(x2),4", NODEID=2)
    assert amounts() == (2, 2000 * 2**20)


def test_one_core_and_two_gigabytes_get_one_worker_and_a_pool_that_fits(machine, monkeypatch):
    long = Shape(100_001, 9, 1, 2)
    wide = choose_backend(long)
    assert pool_bytes(wide, long, wide.width) > 1.2 * GB
    machine(LAYOUTS["nested version 2"])
    narrow = choose_backend(long)
    assert narrow.width < wide.width
    assert pool_bytes(narrow, long, narrow.width) < 1.2 * GB
    with pytest.raises(bf.InputError, match="needs about .* GB of memory"):
        choose_backend(Shape(10**7, 9, 1, 2))

    counts, watch = [], runner.Runner._watch
    monkeypatch.setattr(
        runner.Runner, "_watch", lambda r, w, *rest: counts.append(w.count) or watch(r, w, *rest)
    )
    study = bf.basin(bf.models.lorenz96(), observe="1,2,4", trajectories=2, guesses=40, steps=20)
    assert (counts, study.problems) == ([1], 80)
    assert study.provenance["path"]["off_tape"] == {}


@pytest.mark.parametrize(
    ("variables", "own"),
    [
        ({"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, [1]),
        ({"SLURM_GPUS_ON_NODE": "8"}, [1, 5]),
        ({"CUDA_VISIBLE_DEVICES": "GPU-8f2e"}, [0]),
        ({}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": "2"}, None),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_STEP_TASKS_PER_NODE": "1(x4)"}, None),
    ],
)
def test_tasks_on_a_node_share_out_its_gpus(machine, monkeypatch, capsys, variables, own):
    machine(**STEP)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append((a, k)))
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    bf.connect()
    ((where, options),) = calls
    assert where == ("127.0.0.1:61061", 4, 1)
    assert (options["local_device_ids"], options["coordinator_bind_address"]) == (own, where[0])
    assert "waits" in capsys.readouterr().err


def test_an_interactive_shell_waits_for_nobody(machine, monkeypatch, capsys):
    machine(**STEP | {"PROCID": 0}, PTY_PORT=1, CPUS_ON_NODE=4, CPUS_PER_TASK=1)
    monkeypatch.setattr(jax.distributed, "initialize", pytest.fail)
    bf.connect()
    assert "works alone" in capsys.readouterr().err
    assert slurm.own_gpus(os.environ) is None
    np.testing.assert_equal(amounts(), (4, 512 * GB))
    machine(PROCID=2)
    with pytest.raises(SystemExit, match="^0$"):
        bf.connect()
