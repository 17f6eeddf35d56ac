"""Run one part in this process, and print its row as JSON: python part.py MODULE NAME [FLAGS]."""

import importlib
import json
import sys
import warnings

from sides import Absent, Mismatch


def plant_fault() -> None:
    """Double the damping in the generated step, and the tangents in the generated walk."""
    from batchfit.cuda import emit, walks

    header = emit.header
    changes = {"(c, c, c) + damping": "(c, c, c) + 2 * damping", "to[seed] = 1": "to[seed] = 2"}

    def faulty(name: str) -> str:
        text = header(name)
        for old, new in changes.items():
            text = text.replace(old, new)
        return text

    emit.header = walks.header = faulty


def main(module: str, name: str, *flags: str) -> None:
    warnings.filterwarnings("error", "The GPU path is not used|batchfit's C\\+\\+ kernel")
    if "faulty" in flags:
        plant_fault()
    try:
        found = getattr(importlib.import_module(module), name)("small" in flags)
        text, figures = (found, {}) if isinstance(found, str) else found
        row = {"state": "ok", "text": text, "figures": figures}
    except (Absent, Mismatch) as error:
        row = {"state": "absent" if isinstance(error, Absent) else "FAILED", "text": str(error)}
    print(json.dumps(row))


if __name__ == "__main__":
    main(*sys.argv[1:])
