"""Find the compiled kernel and register it with JAX, or say once why the slower path is used."""

import ctypes
import functools
import os
import warnings
from importlib import metadata
from pathlib import Path

import jax

from batchfit.errors import BatchfitWarning, check_choice

INSTRUCTION_SETS = ["baseline", "avx2", "avx512"]
_NAME = "libbatchfit_kernel.so"


@functools.cache
def _open() -> ctypes.CDLL | None:
    jax.devices()  # registering before the back end starts would let a mismatch break all of JAX
    try:
        library = ctypes.CDLL(str(_find()))
        for target in ["batchfit_step", "batchfit_evaluate"]:
            capsule = jax.ffi.pycapsule(getattr(library, target))
            jax.ffi.register_ffi_target(target, capsule, platform="cpu")
    except (OSError, RuntimeError, AttributeError) as error:
        warnings.warn(
            f"batchfit's C++ kernel is not available ({error}), so the slower XLA path is used. "
            "Reinstall batchfit with a C++ compiler on the PATH for full speed.",
            BatchfitWarning,
            stacklevel=2,
        )
        return None
    return library


def _find() -> Path:
    if named := os.environ.get("BATCHFIT_KERNEL"):
        return Path(named)
    if (beside := Path(__file__).with_name(_NAME)).exists():
        return beside
    # An editable install keeps the sources in the checkout and the kernel in site-packages.
    for distribution in metadata.distributions(name="batchfit"):
        path = Path(str(distribution.locate_file(f"batchfit/linalg/{_NAME}")))
        if path.exists():
            return path
    raise OSError("it was not built at install time")


def instruction_set() -> int:
    """The best that the processor has, or a lesser one that BATCHFIT_ISA names."""
    library = _open()
    assert library is not None
    name = os.environ.get("BATCHFIT_ISA") or INSTRUCTION_SETS[-1]
    check_choice("BATCHFIT_ISA", name, INSTRUCTION_SETS)
    return min(INSTRUCTION_SETS.index(name), library.batchfit_instruction_set())


def load_kernel() -> int:
    """How many float32 lanes the kernel has; 0 if there is no kernel."""
    return 0 if _open() is None else 4 << instruction_set()
