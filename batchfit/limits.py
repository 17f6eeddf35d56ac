"""The cores and the memory that this process may use.

They are the least of what the machine has, what its cgroup and each one above it allow (version 1
or 2), and what SLURM has granted. What is free at the moment is left out of account, so that a
rerun takes the same path.
"""

import contextlib
import functools
import math
import os
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from batchfit import slurm

ROOT = Path("/")
ASSUMED_BYTES = 2**33  # where the system does not say
MEMORY_FILES = "memory.max", "memory.high", "memory.limit_in_bytes"


class Limit(NamedTuple):
    amount: int
    source: str


def cores() -> Limit:
    """A quota of part of a core is rounded up."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    limits = [Limit(count, "the machine")]
    for folder in _cgroups(ROOT, "cpu"):
        older = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        if len(quota := _numbers(folder / "cpu.max") or older) == 2 and min(quota) > 0:
            limits.append(Limit(math.ceil(quota[0] / quota[1]), f"the cgroup {folder}"))
    if granted := slurm.cores(os.environ):
        limits.append(Limit(granted, "SLURM"))
    return min(limits, key=lambda limit: limit.amount)


def memory() -> Limit:
    """In bytes. The tasks of a SLURM step that share a node get equal parts."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(
            Limit(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine")
        )
    limits = limits or [Limit(ASSUMED_BYTES, "assumed")]
    for folder in _cgroups(ROOT, "memory"):
        amounts = [amount for name in MEMORY_FILES for amount in _numbers(folder / name)]
        limits += [Limit(amount, f"the cgroup {folder}") for amount in amounts if amount > 0]
    if granted := slurm.memory(os.environ):
        limits.append(Limit(granted, "SLURM"))
    least, tasks = min(limits, key=lambda limit: limit.amount), slurm.tasks_here(os.environ)
    return (
        least if tasks == 1 else Limit(least.amount // tasks, f"{least.source}, over {tasks} tasks")
    )


def _words(path: Path) -> list[list[str]]:
    try:
        return [line.split() for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return []


def _numbers(path: Path) -> list[int]:
    """None if the file is absent or says "max"."""
    try:
        return [int(word) for line in _words(path) for word in line]
    except ValueError:
        return []


@functools.cache
def _cgroups(root: Path, controller: str) -> list[Path]:
    """The folders of this process's cgroups and of all that are above them."""
    folders = []
    own = {"": PurePosixPath("/"), controller: PurePosixPath("/")}  # "" is version 2
    for line in _words(root / "proc/self/cgroup"):
        _, names, path = [*" ".join(line).split(":", 2), "", ""][:3]
        own |= {name: PurePosixPath(path) for name in names.split(",") if name in own and path}
    mounts = [(name, "/", f"/sys/fs/cgroup/{name}") for name in own]
    for line in _words(root / "proc/self/mountinfo"):
        if len(line) > 6 and line[-3] == "cgroup2":
            mounts.append(("", line[3], line[4]))
        elif len(line) > 6 and line[-3] == "cgroup" and controller in line[-1].split(","):
            mounts.append((controller, line[3], line[4]))
    for name, top, place in mounts:
        # A container sees only the part of the tree from `top` down.
        visible = own[name].is_relative_to(top) and ".." not in own[name].parts
        below = own[name].relative_to(top) if visible else PurePosixPath()
        folders += [root / place.lstrip("/") / part for part in (below, *below.parents)]
    return [folder for folder in dict.fromkeys(folders) if os.access(folder, os.X_OK)]
