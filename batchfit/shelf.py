"""Compiled programs on disk, found by their keys, so that a new process need not even trace them.

An entry holds machine code, so only a folder that no other user can write to is read. An entry that
is damaged, half written or cannot be loaded is made again.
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
from batchfit.cache import cache_folder

MOST_BYTES = 2**30  # beyond them, what was used longest ago goes
VARIABLES = "BATCHFIT_BACKEND", "BATCHFIT_ISA", "BATCHFIT_KERNEL", "XLA_FLAGS"
_CHECKSUM = hashlib.sha256().digest_size


def shelf_folder() -> Path | None:
    """None unless there is one device, a CPU. Generated kernels are loaded as a program is traced,
    so that cannot be skipped."""
    alone = jax.local_device_count() == 1 and not device.gpus()
    if not alone or os.environ.get("BATCHFIT_BACKEND", "").startswith("cuda"):
        return None
    return folder if (folder := cache_folder("programs")) and _is_private(folder) else None


def place_of(parts: Hashable) -> Path | None:
    if (folder := shelf_folder()) is None:
        return None
    settings = {name: repr(own) for name, own in jax.config.values.items() if "cache" not in name}
    around = _installation(), settings, [*map(os.environ.get, VARIABLES)], device.current()
    return folder / hashlib.sha256(repr((parts, around)).encode()).hexdigest()


def take(place: Path) -> tuple:
    """Its one value, or none."""
    with contextlib.suppress(Exception):
        content = place.read_bytes()
        if content[:_CHECKSUM] == hashlib.sha256(content[_CHECKSUM:]).digest():
            value = pickle.loads(content[_CHECKSUM:])
            place.touch()
            return (value,)
    return ()


def put(place: Path, value: object) -> None:
    with contextlib.suppress(Exception):
        content = pickle.dumps(value)
        place.write_bytes(hashlib.sha256(content).digest() + content)
        _make_room(place.parent)


def _make_room(folder: Path) -> None:
    entries = [(own.stat().st_mtime, own.stat().st_size, own.path) for own in os.scandir(folder)]
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            Path(path).unlink()


def _is_private(folder: Path) -> bool:
    found = folder.stat()
    return not hasattr(os, "getuid") or found.st_uid == os.getuid() and not found.st_mode & 0o022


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
