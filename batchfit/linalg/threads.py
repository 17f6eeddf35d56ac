"""One thread for each LAPACK call.

OpenBLAS splits even an 80 x 80 block among threads that then spin, while XLA and the pool's workers
want the same cores. On two cores that makes a blocked step eight times slower.
"""

import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Callable, Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restorers: list[Callable[[], None]] = []  # one for each caller that is inside, in order


@functools.cache
def _controller(has_scipy: bool) -> ThreadpoolController:
    """JAX calls the LAPACK of scipy.linalg, which it imports once a program needs it."""
    return ThreadpoolController()


@contextlib.contextmanager
def single_blas_thread(compiled: bool = False) -> Iterator[None]:
    """The limit is global to the process, and is lifted when the last caller leaves.

    It reaches only the libraries that are loaded. A caller whose programs are all `compiled` has
    what they need, and is spared an import.
    """
    if not compiled:
        importlib.import_module("scipy.linalg")
    with _lock:
        controller = _controller("scipy.linalg" in sys.modules)
        _restorers.append(controller.limit(limits=1, user_api="blas").restore_original_limits)
    try:
        yield
    finally:
        with _lock:
            _restorers.pop()()
