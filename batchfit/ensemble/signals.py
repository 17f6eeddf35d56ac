"""Ctrl-C and SIGTERM wait until the study is saved."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def postponed_signals() -> Iterator[threading.Event]:
    """The event is set when one comes. It takes effect after the block; a second Ctrl-C, at once.

    SIGTERM then raises SystemExit, unless the program has its own handler, which is called first.
    """
    arrived = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield arrived
        return
    numbers: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in numbers:
            raise KeyboardInterrupt
        numbers.append(number)
        arrived.set()

    before = {int(kind): signal.signal(kind, note) for kind in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield arrived
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    for number in numbers[:1]:
        if callable(handler := before[number]):
            handler(number, None)
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
