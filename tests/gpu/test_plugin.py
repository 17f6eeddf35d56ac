"""Every verb under JAX's real CUDA plugin, over a mock driver with one card or two."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from gpu.mock.build import build

pytestmark = pytest.mark.gpu
MOCK = Path(__file__).with_name("mock")
POOLED = ["basin", "fit", "fit_many", "stack", "denoise"]
WHOLE = ["identify", "simulate", "log_likelihood", "nudge", "observability"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = build(tmp_path_factory.mktemp("mock"))

    def verbs(cards, *names, platforms=""):
        variables = {"JAX_PLATFORMS": platforms, "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
        variables["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_command_buffer="
        command = [sys.executable, MOCK / "verbs.py", folder, str(cards), *names]
        child = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
        assert child.returncode == 0, child.stderr[-3000:]
        return json.loads(child.stdout.splitlines()[-1])

    return verbs


@pytest.mark.parametrize("cards", [pytest.param(1, marks=pytest.mark.long), 2])
def test_no_verb_crashes_or_falls_back(run, cards):
    rows = run(cards, *POOLED, *WHOLE)
    assert {name: row["device"] for name, row in rows.items()} == dict.fromkeys(rows, "gpu")
    for name in POOLED:
        assert all(rows[name]["launched"]) and not rows[name]["astray"], name
        assert set(rows[name]["programs"]) == {"tried", "program"}, name  # errors and checks stay
    assert all(rows[name]["programs"] for name in WHOLE)


def test_jax_platforms_need_not_name_the_cpu(run):
    row = run(1, "basin", platforms="cuda")["basin"]
    assert row["launched"][0] and row["widths"] == [[90, 128]]


@pytest.mark.long
def test_a_fields_simulations_and_descents_compile_for_the_cards(run):
    row = run(2, "field")["field"]
    assert row["device"] == "gpu" and set(row["programs"]) > {"program"}
