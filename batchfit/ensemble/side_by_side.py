"""Several searches whose members share the runs of a pool.

Each search goes on in a thread until it needs a run. Once all have come so far, one kind of what
they ask for is run for them together. So the runs, and with them a checkpoint, depend on neither
the threads' timing nor their number.
"""

import contextvars
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from batchfit.ensemble.workers import core_count

MOST_ABREAST, MOST_VALUES = 64, 2**22  # searches at a time, and their values between them
Found = TypeVar("Found")
# Given all that is asked, it answers some of it, by their places in that list.
Serve = Callable[[list[Any]], dict[int, Any]]
_asking: contextvars.ContextVar[Callable[[Any], Any] | None]
_asking = contextvars.ContextVar("asking", default=None)


def ask(wish: object, serve: Serve) -> Any:
    """The answer to a wish: at once, or when the other searches wait too."""
    asking = _asking.get()
    return serve([wish])[0] if asking is None else asking(wish)


def side_by_side(searches: Sequence[Callable[[], Found]], serve: Serve, size: int) -> list[Found]:
    """What each returns. Whatever they `ask` goes to `serve`, in this thread.

    `size` is the most values that a search estimates.
    """
    if len(searches) == 1 or _asking.get():  # within one of them, they take turns
        return [search() for search in searches]
    abreast = min(max(MOST_VALUES // size, 2), MOST_ABREAST)
    groups = (searches[k : k + abreast] for k in range(0, len(searches), abreast))
    return [found for group in groups for found in _together(group, serve)]


def _together(searches: Sequence[Callable[[], Found]], serve: Serve) -> list[Found]:
    news: queue.SimpleQueue[tuple[int, Any, Future | None]] = queue.SimpleQueue()
    cores, stopped = threading.Semaphore(core_count()), threading.Event()

    def search(number: int) -> Found:
        def asking(wish: object) -> Any:
            news.put((number, wish, answer := Future[Any]()))
            cores.release()
            try:
                return answer.result()
            finally:
                cores.acquire()

        _asking.set(asking)
        try:
            with cores:
                return searches[number]() if not stopped.is_set() else None  # type: ignore[return-value]
        finally:
            news.put((number, None, None))

    waiting: dict[int, tuple[Any, Future]] = {}
    alive = set(range(len(searches)))

    def hear() -> int:
        number, wish, answer = news.get()
        if answer is None:
            alive.remove(number)
        else:
            waiting[number] = wish, answer
        return number

    with ThreadPoolExecutor(len(searches)) as threads:
        ends = [threads.submit(contextvars.copy_context().run, search, k) for k in sorted(alive)]
        try:
            while alive:
                if len(waiting) < len(alive):
                    if (number := hear()) not in alive:
                        ends[number].result()  # an error ends them all
                    continue
                order = sorted(waiting)
                for place, found in serve([waiting[k][0] for k in order]).items():
                    waiting.pop(order[place])[1].set_result(found)
        finally:
            stopped.set()
            while alive:
                while waiting:
                    waiting.popitem()[1][1].cancel()
                hear()
    return [end.result() for end in ends]
