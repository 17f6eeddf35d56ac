"""One interface to the linear algebra, and the choice among its back ends."""

import os
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
from jaxtyping import Array, Float

from batchfit.errors import check_choice
from batchfit.linalg.blocked import solve_blocked
from batchfit.linalg.cyclic import solve_cyclic
from batchfit.linalg.library import load_kernel
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.term import Point, Sides, Step, Term, WindowFunction
from batchfit.linalg.xla import XLABackend

# Beyond these, LAPACK on one member's blocks beats one member per SIMD lane.
LARGEST_SMALL_BLOCK = 32
LARGEST_SMALL_BORDER = 64
CPU_POOL_BYTES = 2**29


class Backend(Protocol):
    """Each method is written for one member, and is meant to run under `jax.vmap`.

    `mode` is IDLE, SINGLE (the factorisation may be in float32) or DOUBLE.
    """

    @property
    def name(self) -> str: ...

    @property
    def width(self) -> int:
        """How many members it likes to work on at once."""

    def map(
        self, term: Term, function: WindowFunction, point: Point, mode: Array
    ) -> Float[Array, "count ..."]:
        """An array-valued function at each of the term's windows."""

    def cost(self, terms: Sequence[Term], point: Point, mode: Array) -> Float[Array, ""]: ...

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        """The damped Gauss-Newton step. `sides` says which unknowns are on a bound."""


class Shape(NamedTuple):
    """The sizes of a chain."""

    nodes: int
    block: int
    border: int
    span: int  # of its widest term

    @property
    def factor_bytes(self) -> int:
        """The memory of one member's Cholesky factor, in float64."""
        return 8 * self.nodes * self.block * (self.span * self.block + self.border + 1)


def choose_backend(shape: Shape, platform: str | None = None) -> Backend:
    """The fastest back end for a chain on a platform, unless BATCHFIT_BACKEND names another."""
    platform = platform or jax.default_backend()
    name = os.environ.get("BATCHFIT_BACKEND") or "auto"
    check_choice("BATCHFIT_BACKEND", name, ["auto", "native", "xla", "blocked"])
    small = shape.block <= LARGEST_SMALL_BLOCK
    thin = shape.border <= LARGEST_SMALL_BORDER
    if platform == "cpu" and (name == "native" or (name == "auto" and small and thin)):
        lanes = load_kernel()
        if lanes:
            return NativeBackend(lanes)
    width = _members_that_fit(shape, platform)
    if small and (name == "xla" or (name != "blocked" and platform != "cpu")):
        return XLABackend("xla", width, solve_cyclic)
    return XLABackend("blocked", width, solve_blocked)


def _members_that_fit(shape: Shape, platform: str) -> int:
    member = 12 * shape.factor_bytes  # Jacobians, the matrix and the levels of its reduction
    if platform == "cpu":
        return max(1, min(8, CPU_POOL_BYTES // member))
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**33)
    return max(1, min(4096, memory // 2 // member))
