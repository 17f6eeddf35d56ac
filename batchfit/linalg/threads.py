"""One thread for each LAPACK call.

OpenBLAS splits even an 80 x 80 block among threads that then spin, while XLA and the pool's workers
want the same cores. On two cores that makes a blocked step eight times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restorers: list[Callable[[], None]] = []  # one for each caller that is inside, in order


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls the LAPACK that this loads

    return ThreadpoolController()


@contextlib.contextmanager
def single_blas_thread() -> Iterator[None]:
    """The limit is global to the process, and is lifted when the last caller leaves."""
    with _lock:
        _restorers.append(_controller().limit(limits=1, user_api="blas").restore_original_limits)
    try:
        yield
    finally:
        with _lock:
            _restorers.pop()()
