"""How much memory the work may count on."""

import contextlib
import os
from pathlib import Path

import jax

from batchfit.errors import InputError

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
ASSUMED_BYTES = 2**33


def memory_at_hand() -> int:
    """In bytes: the device's, or else the machine's or its container's.

    What is free at the moment is left out of account, so that a rerun takes the same path.
    """
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=ASSUMED_BYTES)


def check_memory(needed: float, what: str) -> None:
    if needed > (available := memory_at_hand()):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, but there are "
            f"{available / 1e9:.3g} GB. Use fewer times or a coarser grid, or cut the record into "
            "pieces, as denoise does with segments=."
        )
