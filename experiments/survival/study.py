"""A small basin study, and ways to run it in other processes and to stop them."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import batchfit as bf

MODEL = """
import jax.numpy as jnp
import batchfit as bf

def van_der_pol(t, x, p):
    return jnp.array([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0]])

model = bf.ODE(van_der_pol, states=["x", "v"], parameters={"mu": bf.Parameter(1.0)}, guess=(-3, 3))
"""
OPTIONS = {"observe": "1", "trajectories": 3, "dt": 0.05, "steps": 200, "horizon": 5}
PATIENCE = 240  # seconds


def model(source: str = MODEL) -> Any:
    names: dict[str, Any] = {}
    exec(source, names)
    return names["model"]


def run(guesses: int, source: str = MODEL, **options: Any) -> Any:
    return bf.basin(model(source), guesses=guesses, **(OPTIONS | {"observe": ["1"]} | options))


def launch(
    folder: Path, guesses: int, *words: Any, devices: int = 1, prefix: Sequence[str] = ()
) -> subprocess.Popen:
    """The same study from the command line. `folder` keeps the model and the compile cache."""
    path = folder / "van_der_pol.py"
    if not path.exists():
        path.write_text(MODEL)
    options = [f"--{name}={value}" for name, value in (OPTIONS | {"guesses": guesses}).items()]
    words = "basin", path, *options, "--json", *words
    return command(folder, *words, devices=devices, prefix=prefix)


def command(
    folder: Path, *words: Any, devices: int = 1, prefix: Sequence[str] = ()
) -> subprocess.Popen:
    variables = {name: value for name, value in os.environ.items() if "SLURM" not in name}
    variables["BATCHFIT_CACHE"] = str(folder / "cache")
    variables |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    variables["PYTHONPATH"] = str(Path(bf.__file__).parent.parent)
    line = [*prefix, sys.executable, "-m", "batchfit", *words]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*map(str, line)], env=variables, text=True, **pipes)


def two_hosts() -> list[tuple]:
    """The flags of two processes that share a study, with the coordinator on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [("--coordinator", address, "--processes", 2, "--process-id", k) for k in range(2)]


def launch_two(folder: Path, guesses: int, *words: Any) -> list[subprocess.Popen]:
    return [launch(folder, guesses, *words, *flags) for flags in two_hosts()]


def finish(process: subprocess.Popen, status: int = 0) -> tuple[str, str]:
    """Its standard output and error, once it has ended with `status`."""
    try:
        out, err = process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    assert process.returncode == status, f"exit status {process.returncode}: {err}"
    return out, err


def wait_until(condition: Callable[[], Any], process: subprocess.Popen) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            raise RuntimeError(f"The moment never came: {process.communicate()}")
        time.sleep(0.002)


def snapshots(checkpoint: Path, process: int = 0) -> list[Path]:
    """The complete ones, the oldest first."""
    return sorted(p.parent for p in checkpoint.glob(f"runs/*/members-{process}-*/manifest.json"))


def is_saving(checkpoint: Path) -> bool:
    """Whether a save has begun and not ended."""
    begun = sorted(checkpoint.glob("runs/*/members-*"))[-1:]
    partial = any(checkpoint.glob("runs/*/.*partial"))
    return partial or any(not (path / "manifest.json").exists() for path in begun)


def saved_ids(checkpoint: Path) -> np.ndarray:
    """Of every shard, read without batchfit."""
    ids = []
    for path in checkpoint.glob("runs/*/rows-*.npz"):
        with np.load(path) as shard:
            ids += shard["rows.id"].tolist()
    return np.sort(ids)


def identical(first: Any, second: Any) -> bool:
    """Whether two studies have the same rows, bit for bit."""
    same = first.rows.keys() == second.rows.keys()
    return same and all(first.rows[k].tobytes() == second.rows[k].tobytes() for k in first.rows)
