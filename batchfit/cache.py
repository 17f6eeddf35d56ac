"""The folder in which compiled programs outlive a process."""

import os
from pathlib import Path

NO = "0", "false", "no", "off"


def switched_off() -> str | None:
    """The variable that says so, if one does."""
    names = "BATCHFIT_CACHE", "JAX_ENABLE_COMPILATION_CACHE"
    return next((name for name in names if os.environ.get(name, "").lower() in NO), None)


def cache_home() -> Path:
    own, jaxs = (os.environ.get(name) for name in ("BATCHFIT_CACHE", "JAX_COMPILATION_CACHE_DIR"))
    if own or jaxs and "://" not in jaxs:
        return Path(own or str(jaxs)).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "batchfit")


def cache_folder(*parts: str) -> Path | None:
    """It is made if need be. None if it is switched off, or cannot be written."""
    if switched_off():
        return None
    try:
        (folder := cache_home().joinpath(*parts)).mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # the second, for a user who has no home
        return None
    return folder if os.access(folder, os.W_OK) else None
