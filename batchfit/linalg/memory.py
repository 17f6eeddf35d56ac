"""How much memory the work may count on."""

from batchfit import device, limits
from batchfit.errors import InputError

RESERVED_BYTES = 2**29  # for Python, JAX and the compiler


def memory_at_hand() -> int:
    """In bytes: the current GPU's, or else what this process may use of the machine's."""
    if limit := (device.current().memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    return limits.memory().amount


def room_for_pools() -> int:
    """On a CPU, for all workers together. The rest is for finished rows and snapshots."""
    return max(memory_at_hand() - RESERVED_BYTES, 0) // 2


def check_memory(needed: float, what: str) -> None:
    if needed > (available := memory_at_hand()):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, but there are "
            f"{available / 1e9:.3g} GB. Use fewer times or a coarser grid, or cut the record into "
            "pieces, as denoise does with segments=."
        )
