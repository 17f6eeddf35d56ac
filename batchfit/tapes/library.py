"""Find the compiled kernel and register it with JAX, or say once why the slower path is used."""

import ctypes
import functools
import os
import warnings
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import jax

from batchfit.errors import BatchfitWarning, UnavailableError, check_choice
from batchfit.tapes.tape import OPCODES

INSTRUCTION_SETS = ["baseline", "avx2", "avx512"]
CURE = (
    "For full speed, install batchfit again from a wheel, or with GCC 8 or later or Clang as CXX. "
    "`pip install -v` shows why a build fails."
)
LAUNCH = "batchfit_launch"  # the target that runs generated kernels
_NAME = "libbatchfit_kernel.so"


@functools.cache
def _open() -> ctypes.CDLL | str:
    """The kernel, or why there is none."""
    jax.devices()  # registering before the back end starts would let a mismatch break all of JAX
    try:
        library = ctypes.CDLL(str(_find()))
        if getattr(library, "batchfit_opcodes", int)() != len(OPCODES):
            raise OSError("it was built from another version of batchfit")
        for job in ("step", "evaluate", "walk", "gradient", "turn"):
            capsule = jax.ffi.pycapsule(getattr(library, target := f"batchfit_{job}"))
            jax.ffi.register_ffi_target(target, capsule, platform="cpu")
    except (OSError, RuntimeError, AttributeError) as error:
        warnings.warn(
            f"batchfit's C++ kernel is not available ({error}), so the slower XLA path is used. "
            + CURE,
            BatchfitWarning,
            stacklevel=2,
        )
        return str(error)
    return library


def failure() -> str | None:
    return opened if isinstance(opened := _open(), str) else None


@functools.cache
def launcher() -> ctypes.CDLL:
    """The library, with its handlers for generated kernels registered."""
    if isinstance(library := _open(), str):
        raise UnavailableError(f"batchfit's C++ library is not available ({library}). {CURE}")
    for platform in ("cpu", "CUDA"):
        capsule = jax.ffi.pycapsule(library[f"{LAUNCH}_{platform.lower()}"])
        jax.ffi.register_ffi_target(LAUNCH, capsule, platform=platform)
    return library


def add_kernels(digest: int, launch: int, kernels: Sequence[int]) -> None:
    """`launch` and `kernels` are addresses."""
    handles = (ctypes.c_void_p * len(kernels))(*kernels)
    arguments = ctypes.c_int64(digest), ctypes.c_void_p(launch), handles, len(kernels)
    launcher().batchfit_add_kernels(*arguments)


def _find() -> Path:
    if named := os.environ.get("BATCHFIT_KERNEL"):
        return Path(named)
    if (beside := Path(__file__).with_name(_NAME)).exists():
        return beside
    # An editable install keeps the sources in the checkout and the kernel in site-packages.
    for distribution in metadata.distributions(name="batchfit"):
        path = Path(str(distribution.locate_file(f"batchfit/tapes/{_NAME}")))
        if path.exists():
            return path
    raise OSError("it was not built at install time")


def instruction_sets() -> tuple[int, int]:
    """The one in use, which BATCHFIT_ISA may lower, and the best that the processor has."""
    library = _open()
    assert not isinstance(library, str)
    name = os.environ.get("BATCHFIT_ISA") or INSTRUCTION_SETS[-1]
    check_choice("BATCHFIT_ISA", name, INSTRUCTION_SETS)
    best = library.batchfit_instruction_set()
    return min(INSTRUCTION_SETS.index(name), best), best


def instruction_set() -> int:
    return instruction_sets()[0]


def load_kernel() -> int:
    """How many float32 lanes the kernel has; 0 if there is no kernel."""
    return 0 if failure() else 4 << instruction_set()
