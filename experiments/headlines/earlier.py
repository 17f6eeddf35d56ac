"""Long jobs that have no peer, against the first release. It is built from the clone's history."""

import json
import os
import site
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from small import Row, middle_turn, seconds

ROOT = Path(__file__).parents[2]
RELEASE = "5511f82"
FOLDER = ROOT / "build" / RELEASE


def _release() -> Path:
    """A Python that has the release, over this one's packages."""
    python, done = FOLDER / "venv" / "bin" / "python", FOLDER / "installed"
    if not done.exists():
        (source := FOLDER / "source").mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
        venv.create(FOLDER / "venv", clear=True, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-deps", source], check=True)
        (packages,) = FOLDER.glob("venv/lib/*/site-packages")
        (packages / "main.pth").write_text(site.getsitepackages()[0])
        done.touch()
    return python


def _run(python: Path | str, job: str, **variables: str) -> dict:
    command = [python, Path(__file__).with_name("jobs.py"), job]
    return json.loads(subprocess.check_output(command, env=os.environ | variables))


def _row(job: str, ours: dict, theirs: dict) -> Row:
    cells = (f"{seconds(side['seconds'])}{side.get('found', '')}" for side in (ours, theirs))
    return job, next(cells), next(cells), f"{theirs['seconds'] / ours['seconds']:.1f} times as fast"


def _both(job: str, name: str, turns: int = 1, **variables: str) -> Row:
    pythons = sys.executable, _release()
    pairs = [[_run(python, name, **variables) for python in pythons] for _ in range(turns)]
    return _row(job, *middle_turn(pairs, lambda side: side["seconds"]))


def study() -> list[Row]:
    job = "5,400 solves of the study's 15 sets, held to AVX2, against the first release"
    return [_both(job, "study", turns=3, BATCHFIT_ISA="avx2")]


def splicing() -> list[Row]:
    return [
        _both("Splicing 40 states from every fifth, per record, against the first release", "wide"),
        _both("A `fit` that splices 9 states from x1, the median of 9, against the same", "single"),
    ]


def neuron() -> list[Row]:
    if not os.environ.get("BATCHFIT_DATA"):
        print("The neuron is left out: BATCHFIT_DATA names no folder.", file=sys.stderr)
        return []
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (_run(sys.executable, "neuron", BATCHFIT_CACHE=folder) for _ in range(2))
    theirs = _run(_release(), "neuron")
    return [
        _row("The neuron's whole `fit`, with compilation, against the first release", cold, theirs),
        _row("the same, with our programs on disk", warm, theirs),
    ]
