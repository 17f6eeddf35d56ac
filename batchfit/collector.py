"""Python's collector scans all of JAX's objects whenever many new ones are made, and in vain."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def no_collection() -> Iterator[None]:
    """For work that makes many small objects and is soon over: tracing, importing, laying out."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
