"""The folder in which compiled programs and kernels outlive a process.

An entry holds machine code, so it is read only if it is whole and no other user could have written
it. The folder may hold other files too. Those are never read, counted or removed.
"""

import contextlib
import hashlib
import os
import re
import tempfile
from pathlib import Path

NO = "0", "false", "no", "off"
MOST_BYTES = 2**30  # of entries in one subfolder; beyond them, what was used longest ago goes
SUFFIX = ".batchfit"
_OURS = re.compile(rf"[0-9a-f]{{64}}\w*\{SUFFIX}")  # an entry, or a draft that a crash left
_CHECKSUM = hashlib.sha256().digest_size


def switched_off() -> str | None:
    """The variable that switches the cache off, if one does."""
    names = "BATCHFIT_CACHE", "JAX_ENABLE_COMPILATION_CACHE"
    return next((name for name in names if os.environ.get(name, "").lower() in NO), None)


def cache_home() -> Path:
    own, jaxs = (os.environ.get(name) for name in ("BATCHFIT_CACHE", "JAX_COMPILATION_CACHE_DIR"))
    if own or jaxs and "://" not in jaxs:
        return Path(own or str(jaxs)).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "batchfit")


def cache_folder(name: str) -> Path | None:
    """A subfolder, made if need be. None unless the cache is on, and only we can write there."""
    if switched_off():
        return None
    try:
        (folder := cache_home() / name).mkdir(0o700, parents=True, exist_ok=True)
        return folder if os.access(folder, os.W_OK) and _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # the second, for a user who has no home
        return None


def entry_in(folder: Path, key: str) -> Path:
    """The path of the entry that `key` names."""
    return folder / (hashlib.sha256(key.encode()).hexdigest() + SUFFIX)


def read_entry(entry: Path) -> bytes | None:
    """An entry's content, or None if it is absent, damaged, or open to other users' writing."""
    with contextlib.suppress(OSError), entry.open("rb") as file:
        if _is_private(os.fstat(file.fileno())):
            checksum, content = file.read(_CHECKSUM), file.read()
            if checksum == hashlib.sha256(content).digest():
                os.utime(entry)
                return content
    return None


def write_entry(entry: Path, content: bytes) -> None:
    """Store an entry whole, for our eyes only, and make room for it. A failure does no harm."""
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(SUFFIX, entry.stem, entry.parent)
        with os.fdopen(handle, "wb") as file:
            file.write(hashlib.sha256(content).digest() + content)
        Path(draft).replace(entry)
        _make_room(entry.parent)


def _make_room(folder: Path) -> None:
    ours = [(path.lstat(), path) for path in folder.iterdir() if _OURS.fullmatch(path.name)]
    total = 0
    for facts, path in sorted(ours, key=lambda pair: -pair[0].st_mtime):
        if (total := total + facts.st_size) > MOST_BYTES:
            path.unlink()


def _is_private(facts: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or facts.st_uid == os.getuid() and not facts.st_mode & 0o022
