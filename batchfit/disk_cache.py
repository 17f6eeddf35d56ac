"""Compiled programs on disk, found by their keys, so that a new process need not even trace them.

An entry that cannot be loaded is made again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Hashable, Iterator
from pathlib import Path

import jax
import jaxlib
import numpy as np

from batchfit import device
from batchfit.cache import cache_folder, entry_in, read_entry, write_entry

VARIABLES = "BATCHFIT_BACKEND", "BATCHFIT_ISA", "BATCHFIT_KERNEL", "XLA_FLAGS"


def programs_folder() -> Path | None:
    """None if JAX has split the CPU into several devices, or runs a GPU's kernels on it."""
    if len(device.cpus()) > 1 or os.environ.get("BATCHFIT_BACKEND") == "cuda-host":
        return None
    return cache_folder("programs")


def place_of(parts: Hashable) -> Path | None:
    if (folder := programs_folder()) is None:
        return None
    settings = {name: repr(own) for name, own in jax.config.values.items() if "cache" not in name}
    own = device.current()
    hardware = own, own.device_kind, own.client.platform_version
    around = _installation(), settings, [*map(os.environ.get, VARIABLES)], hardware
    return entry_in(folder, repr((parts, around)))


def take(place: Path) -> tuple:
    """The stored value as a tuple of one, or else an empty tuple."""
    with contextlib.suppress(Exception):
        if (content := read_entry(place)) is not None:
            return (pickle.loads(content),)
    return ()


def put(place: Path, value: object) -> None:
    """Store a value, if it can be pickled."""
    with contextlib.suppress(Exception):
        write_entry(place, pickle.dumps(value))


@functools.cache
def _installation() -> str:
    """The package's files, the libraries, and the processor, as hosts may share a home."""
    files = [
        (own.path, own.stat().st_size, own.stat().st_mtime_ns)
        for own in _sources(str(Path(__file__).parent))
    ]
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [sys.version, *(module.__version__ for module in (jax, jaxlib, np))]
    return hashlib.sha256(repr((sorted(files), versions, processor)).encode()).hexdigest()


def _sources(folder: str) -> Iterator[os.DirEntry]:
    with os.scandir(folder) as entries:
        for own in entries:
            if own.name != "__pycache__":
                yield from _sources(own.path) if own.is_dir() else [own]
