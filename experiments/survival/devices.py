"""The same rows from 1, 2 and 3 devices and from 2 processes, and what a killed process loses.

python experiments/survival/devices.py
"""

import json
import signal
import tempfile
import time
from pathlib import Path

import numpy as np
import study

import batchfit as bf

GUESSES, LONGER, EVERY = 1000, 30_000, 1.0


def compare(name: str, folder: Path, reference: object) -> None:
    found = bf.load(folder)
    costs = found.rows["cost"] / reference.rows["cost"]
    print(
        f"{name}: {found.problems} rows, {found.resumed} resumed, largest relative difference in "
        f"cost {np.nanmax(np.abs(costs - 1)):.1e}, identical: {study.identical(found, reference)}",
        flush=True,
    )


def device_counts(folder: Path) -> None:
    reference, out = study.run(GUESSES), folder / "out"
    for devices in (1, 2, 3):
        study.finish(study.launch(folder, GUESSES, "--out", out, devices=devices))
        compare(f"{devices} device(s)", out, reference)
    for process in study.launch_two(folder, GUESSES, "--out", out):
        study.finish(process)
    compare("2 processes", out, reference)

    saving = "--checkpoint", folder / "moved", "--checkpoint-every", 0.05, "--out", out
    process = study.launch(folder, GUESSES, *saving, devices=3)
    study.wait_until(lambda: study.snapshots(folder / "moved"), process)
    process.terminate()
    study.finish(process, 128 + signal.SIGTERM)
    study.finish(study.launch(folder, GUESSES, *saving, devices=2))
    compare("stopped on 3 devices, resumed on 2", out, reference)


def killed_process(folder: Path) -> None:
    checkpoint, out = folder / "shared", folder / "out"
    saving = "--checkpoint", checkpoint, "--checkpoint-every", EVERY, "--out", out
    first, second = study.launch_two(folder, LONGER, *saving)
    study.wait_until(lambda: len(study.snapshots(checkpoint, 1)) == 2, second)
    time.sleep(0.7 * EVERY)
    second.kill()
    killed = time.time()
    study.finish(second, -signal.SIGKILL)
    age = killed - max(p.stat().st_mtime for p in checkpoint.glob("runs/*/rows-1-*.npz"))
    first.kill()  # as a scheduler would
    study.finish(first, -signal.SIGKILL)
    saved = len(study.saved_ids(checkpoint))
    print(f"The killed process had saved {age:.2f} s before, with an interval of {EVERY} s.")
    printed = [study.finish(process)[0] for process in study.launch_two(folder, LONGER, *saving)]
    assert json.loads(printed[0])["resumed"] == saved
    compare("one of 2 processes killed, both restarted", out, study.run(LONGER))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        device_counts(Path(name))
        killed_process(Path(name))
