"""`make gpu-check`'s driver: it needs a GPU, and a fault costs one row of a rehearsal."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.gpu
RUN = Path(__file__).parents[2] / "experiments" / "gpu_check" / "run.py"


def run(folder, *words):
    command = [sys.executable, RUN, "--report", folder, *words]
    variables = os.environ | {"JAX_PLATFORMS": "cpu"}
    return subprocess.run(command, env=variables, capture_output=True, text=True)


def test_without_a_gpu_it_fails_and_says_so(tmp_path):
    child = run(tmp_path)
    assert child.returncode == 1 and "sees no GPU" in child.stderr
    assert "no part typo" in run(tmp_path, "--only", "typo").stderr


def test_a_planted_fault_fails_its_row_alone(tmp_path):
    parts = "thread_kernels,double_kernels"
    child = run(tmp_path, "--rehearsal", "--only", parts, "--fault", "double_kernels")
    rows = {
        row["part"]: row for row in json.loads((tmp_path / "gpu-check.json").read_text())["rows"]
    }
    assert child.returncode == 1 and "failed its check" in rows["double_kernels"]["text"]
    assert [rows[name]["state"] for name in parts.split(",")] == ["ok", "FAILED"]
    assert (tmp_path / "gpu-check.md").read_text() == child.stdout
