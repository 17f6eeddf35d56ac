"""The progress of a long call that has no listener, on one line of a terminal or a notebook."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Iterator

from batchfit.ensemble.runner import Listener

SILENCE, EVERY = 10.0, 1.0  # seconds


@contextlib.contextmanager
def ticker(verb: str) -> Iterator[Listener | None]:
    """It has a thread, as nothing else speaks during a compilation."""
    stream = sys.stderr
    if not (stream and stream.isatty()) and not type(stream).__module__.startswith("ipykernel"):
        yield None
        return
    latest, ended, started = ["preparing"], threading.Event(), time.monotonic()

    def listen(label: str, done: int, total: int) -> None:
        latest[0] = f"{done:,} of {total:,}, {label}"

    def show() -> None:
        pause, width = SILENCE, 0
        while not ended.wait(pause):
            line = f"{verb}, {time.monotonic() - started:.0f} s: {latest[0]}"
            pause, width = EVERY, shutil.get_terminal_size().columns - 1
            print("\r" + line[:width].ljust(width), end="", file=stream, flush=True)
        if width:
            print("\r" + " " * width + "\r", end="", file=stream, flush=True)

    (thread := threading.Thread(target=show, daemon=True)).start()
    try:
        yield listen
    finally:
        ended.set()
        thread.join()
