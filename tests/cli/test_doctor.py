import json
import os
import subprocess
import sys

from batchfit.tasks import doctor


def run(tmp_path, **environment):
    command = [sys.executable, "-m", "batchfit", "doctor", "--json"]
    environment = os.environ | {"BATCHFIT_CACHE": str(tmp_path)} | environment
    child = subprocess.run(command, env=environment, capture_output=True, text=True)
    return child.returncode, json.loads(child.stdout)["checks"]


def test_this_installation_runs_at_full_speed(tmp_path):
    status, checks = run(tmp_path)
    assert (status, {check["state"] for check in checks.values()}) == (0, {"ok"}), checks
    assert "native" in checks["self-check"]["found"]


def test_each_fault_gets_its_cure(tmp_path):
    status, checks = run(tmp_path, BATCHFIT_KERNEL="absent.so", BATCHFIT_BACKEND="fast")
    assert status == 1
    assert (checks["kernel"]["state"], checks["back ends"]["state"]) == ("slow", "FAILED")
    assert "absent.so" in checks["kernel"]["found"] and "GCC" in checks["kernel"]["cure"]
    assert "must be one of" in checks["back ends"]["found"]
    assert checks["checkpoints"]["state"] == "ok"


def test_the_summary_ends_with_a_verdict():
    slow = doctor.Diagnosis({"kernel": doctor.Finding(doctor.SLOW, "absent", "Build it.")})
    words = "kernel slow absent Build it. batchfit works, but could be faster."
    assert slow.summary().split() == words.split()
