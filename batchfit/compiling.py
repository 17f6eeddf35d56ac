"""Compilation that follows a user's edits, and never repeats.

A cache keyed on function objects would miss an edited global in a user's model. So a function is
traced afresh on every call, and executables are keyed on the lowered program. Arrays that it
closes over are copied and passed as arguments: new values then compile nothing, and JAX cannot
confuse their float64 buffers with float32 ones that it made outside `jax.enable_x64`.
"""

import contextlib
import functools
import gc
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from batchfit.lapack import in_pieces

MOST_EXECUTABLES = 64
# A threaded FFT can deadlock in the same way as LAPACK, and the older emitters compile in half
# the time.
CPU_OPTIONS = {"xla_cpu_multi_thread_eigen": False, "xla_cpu_use_fusion_emitters": False}
_executables: OrderedDict[bytes, Any] = OrderedDict()
_lock = threading.Lock()


def compile_function(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function`, compiled in float64 for arguments shaped like `examples`.

    The result may be called from any thread.
    """
    with jax.enable_x64(True), _no_collection():
        closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
        if jax.default_backend() == "cpu":
            closed = in_pieces(closed)
        constants = [np.array(constant) for constant in closed.consts]

        def program(constants: list, arguments: list) -> list:
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *arguments)

        program.__name__ = getattr(function, "__name__", "program")
        lowered = jax.jit(program).lower(constants, jax.tree.leaves(examples))
        executable = _cached(lowered)
    structure = jax.tree.structure(shapes)

    def call(*args: Any) -> Any:
        with jax.enable_x64(True):
            return jax.tree.unflatten(structure, executable(constants, jax.tree.leaves(args)))

    return call


def evaluate(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, compiled in float64, as NumPy arrays."""
    return jax.tree.map(np.asarray, compile_function(function, *args)(*args))


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Tracing makes many small objects, and the collector would keep scanning them in vain."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    known = {}
    for name, value in CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


def _cached(lowered: Any) -> Any:
    text = lowered.as_text()
    if "callback" in text:  # the text does not say which Python function is called
        return lowered.compile(_options())
    signature = str(jax.tree.map(lambda info: (info.shape, info.dtype), lowered.args_info))
    key = hashlib.sha256((text + signature).encode()).digest()
    with _lock:
        if key not in _executables:
            _executables[key] = lowered.compile(_options())
            if len(_executables) > MOST_EXECUTABLES:
                _executables.popitem(last=False)
        _executables.move_to_end(key)
        return _executables[key]
