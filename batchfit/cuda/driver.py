"""NVIDIA's driver, opened at run time, so that nothing of CUDA is needed to build batchfit.

A kernel from cuLibraryGetKernel belongs to no context. cuLaunchKernel takes the context from XLA's
stream, so one load serves every card.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

from batchfit.errors import UnavailableError

LIBRARY = "libcuda.so.1"
_CAPABILITY = 75, 76  # the attributes of a device for its major and minor number
_images: list[bytes] = []  # the driver may read them as late as the first launch


def _library() -> ctypes.CDLL:
    try:
        return ctypes.CDLL(LIBRARY)
    except OSError:
        raise UnavailableError(
            f"NVIDIA's driver ({LIBRARY}) is not installed. Install it, or in a container, "
            "pass the GPU in."
        ) from None


def _call(name: str, *arguments: object) -> None:
    if status := _library()[name](*arguments):
        raise UnavailableError(f"NVIDIA's driver gave error {status} in {name}. Try nvidia-smi.")


def _number(name: str, *arguments: object) -> int:
    value = ctypes.c_int()
    _call(name, ctypes.byref(value), *arguments)
    return value.value


def version() -> tuple[int, int]:
    """The newest CUDA that it runs."""
    return divmod(_number("cuDriverGetVersion") // 10, 100)


def cards() -> int:
    """How many it has, whether or not JAX sees them."""
    try:
        _call("cuInit", 0)
        return _number("cuDeviceGetCount")
    except UnavailableError:
        return 0


def target(ordinal: int) -> str:
    """A card's architecture, such as sm_89."""
    _call("cuInit", 0)
    card = _number("cuDeviceGet", ordinal)
    return "sm_{}{}".format(*(_number("cuDeviceGetAttribute", k, card) for k in _CAPABILITY))


def load(cubin: bytes, names: Sequence[str]) -> tuple[int, list[int]]:
    """The addresses of cuLaunchKernel, and of the named kernels."""
    module, kernels = ctypes.c_void_p(), [ctypes.c_void_p() for _ in names]
    _images.append(cubin)
    _call("cuLibraryLoadData", ctypes.byref(module), cubin, None, None, 0, None, None, 0)
    for kernel, name in zip(kernels, names, strict=True):
        _call("cuLibraryGetKernel", ctypes.byref(kernel), module, name.encode())
    return address(_library().cuLaunchKernel), [*map(address, kernels)]


def address(pointer: Any) -> int:
    return ctypes.cast(pointer, ctypes.c_void_p).value or 0
