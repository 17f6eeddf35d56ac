"""One thread for each LAPACK call.

OpenBLAS splits even an 80 x 80 block among threads that then spin, while XLA and the pool's workers
want the same cores. On two cores that makes a blocked step eight times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []  # one for each caller that is inside; the first holds the original


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls the LAPACK that this loads
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def single_blas_thread() -> Iterator[None]:
    """The limit is global to the process, and is lifted when the last caller leaves."""
    with _lock:
        _limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
