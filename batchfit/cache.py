"""The folder in which compiled programs outlive a process."""

import os
from pathlib import Path


def cache_folder(*parts: str) -> Path | None:
    """It is made if need be. None if it cannot be written."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "batchfit", *parts)
    try:
        home.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return home if os.access(home, os.W_OK) else None
