"""One interface to the linear algebra, and the choice among its back ends."""

import os
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from jaxtyping import Array, Float

from batchfit import device
from batchfit.errors import check_choice
from batchfit.linalg.blocked import solve_blocked
from batchfit.linalg.cyclic import solve_cyclic
from batchfit.linalg.matrix_free import MatrixFreeBackend
from batchfit.linalg.memory import check_memory, memory_at_hand, room_for_pools
from batchfit.linalg.native import NativeBackend
from batchfit.linalg.normal import LARGEST_SMALL_BLOCK
from batchfit.linalg.program import count_products
from batchfit.linalg.streamed import StreamedBackend
from batchfit.linalg.term import Point, Sides, Step, Term, WindowFunction
from batchfit.linalg.walks.walk import Integration, Walked
from batchfit.linalg.xla import XLABackend
from batchfit.tapes.library import load_kernel

LARGEST_SMALL_BORDER = 64  # beyond it, LAPACK on one member beats one member per SIMD lane
# The kernel also takes larger blocks, up to this many unknowns in a window and products in its J'J.
LARGEST_SPARSE_WINDOW, MOST_SPARSE_PRODUCTS = 170, 50_000
LARGEST_FACTORISED_BLOCK = 400
LARGEST_FACTORISED_FIELD = 100  # in pixels, whose conjugate gradients have a preconditioner
# Copies of a member's factor that a step, or the selected inverse after it, keeps at once.
FACTOR_COPIES = 6
VECTOR_COPIES = 100  # the same of a member's unknowns, in a matrix-free step
POINT_COPIES = 40  # and in a lane of the kernel's pool, with its data, trial steps and rows
XLA_FACTOR_COPIES = 12  # Jacobians, the matrix and the levels of its reduction
SMALL_CHAIN_BYTES = 2**15  # below it, XLA's overhead per iteration matters more than the cache
BACKENDS = ("auto", "native", "xla", "blocked", "matrix-free", "cuda", "cuda-host")
CPU_POOL_BYTES = 2**29
WALKED_WIDTH, WALKED_COPIES, WALKED_POOL_BYTES = 64, 3, 2**28


class Backend(Protocol):
    """Each method is written for one member, and is meant to run under `jax.vmap`.

    `mode` is IDLE, SINGLE (a factorisation or a walk may be in float32) or DOUBLE.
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

    def gradient(self, terms: Sequence[Term], point: Point, mode: Array) -> tuple[Array, Point]:
        """The cost and its gradient."""

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        """The damped Gauss-Newton step. `sides` says which unknowns are on a bound."""

    def walk(self, walk: Integration, mode: Array) -> Walked: ...


class Shape(NamedTuple):
    """The sizes of a chain."""

    nodes: int
    block: int
    border: int
    span: int  # of its widest term

    @property
    def point_bytes(self) -> int:
        return 8 * self.nodes * self.block

    @property
    def factor_bytes(self) -> int:
        """The memory of one member's Cholesky factor, in float64."""
        return 8 * self.nodes * self.block * (self.span * self.block + self.border + 1)


class PreconditionedShape(Shape):
    """Of a chain that brings a preconditioner good enough to beat a factorisation."""


class SweptShape(Shape):
    """Of a chain whose terms add up their own normal equations, which no tape can follow."""


class WideShape(Shape):
    """Of a chain whose Jacobian costs too much to form."""


class FieldShape(WideShape):
    """Of a field's waves, whose cost and gradient are one simulation and its adjoint."""


class WalkedShape(Shape):
    """Of a chain whose nodes a walk gives. Its block counts a point's states and residuals."""

    @property
    def factor_bytes(self) -> int:
        """Of their derivatives, which take a factor's place."""
        return 8 * self.nodes * self.block * (self.border + 1)


def has_sparse_blocks(shape: Shape, terms: Sequence[Term], point: Point) -> bool:
    """Whether blocks that are not small still suit the kernel, which skips structural zeros."""
    window = shape.span * shape.block + shape.border
    if isinstance(shape, SweptShape | WideShape | WalkedShape):
        return False
    if shape.block <= LARGEST_SMALL_BLOCK or window > LARGEST_SPARSE_WINDOW:
        return False
    return count_products(terms, point) <= MOST_SPARSE_PRODUCTS


def choose_backend(shape: Shape, platform: str | None = None, sparse: bool = False) -> Backend:
    """The fastest back end for a chain on a platform, unless BATCHFIT_BACKEND names another.

    Generated kernels are no choice of this function's: see ensemble/placement.py.
    """
    platform = platform or device.cpus()[0].platform
    name, small = _wanted(), shape.block <= LARGEST_SMALL_BLOCK
    if isinstance(shape, WalkedShape):
        return _walking(shape, platform)
    if needs_matrix_free(shape):
        needed = VECTOR_COPIES * shape.point_bytes
        check_memory(needed, f"A chain of {shape.nodes:,} times and {shape.block:,} states")
        fitting = max(1, min(64, memory_at_hand() // 2 // needed))
        return MatrixFreeBackend(1 if platform == "cpu" else fitting)
    if isinstance(shape, SweptShape):
        return StreamedBackend(1)
    suited = (small or sparse) and shape.border <= LARGEST_SMALL_BORDER
    if platform == "cpu" and (name == "native" or (name == "auto" and suited)) and load_kernel():
        return _native(shape, load_kernel())
    width = _members_that_fit(shape, platform)
    if name == "xla" or (name != "blocked" and platform != "cpu"):
        return XLABackend("xla", width, solve_cyclic, mixed=small)
    if small:
        return XLABackend("blocked", width, solve_blocked)
    if platform != "cpu":
        return StreamedBackend(width)
    lanes = load_kernel() if name == "auto" else 0
    return StreamedBackend(1, NativeBackend(lanes) if lanes else None)


def _walking(shape: Shape, platform: str) -> Backend:
    """The lanes take legs as they come free, so the more members there are, the fewer wait."""
    check_memory(WALKED_COPIES * shape.factor_bytes, f"A simulation of {shape.nodes:,} times")
    if platform == "cpu" and _wanted() in ("auto", "native") and load_kernel():
        room = min(WALKED_POOL_BYTES, room_for_pools()) // (WALKED_COPIES * shape.factor_bytes)
        return NativeBackend(min(WALKED_WIDTH, max(1, room)))
    return XLABackend("xla", _members_that_fit(shape, platform), solve_cyclic)


def needs_matrix_free(shape: Shape) -> bool:
    """Whether a factorisation would take too long, or too much of the memory."""
    if isinstance(shape, SweptShape | WideShape):
        return isinstance(shape, WideShape)
    if _wanted() != "auto":
        return _wanted() == "matrix-free"
    crowded = FACTOR_COPIES * shape.factor_bytes > memory_at_hand()
    field = isinstance(shape, PreconditionedShape)
    largest = LARGEST_FACTORISED_FIELD if field else LARGEST_FACTORISED_BLOCK
    return shape.block > largest or (crowded and shape.block > LARGEST_SMALL_BLOCK)


def _wanted() -> str:
    return "auto" if forced_backend().startswith("cuda") else forced_backend()


def forced_backend() -> str:
    name = os.environ.get("BATCHFIT_BACKEND") or "auto"
    check_choice("BATCHFIT_BACKEND", name, BACKENDS)
    return name


def pool_bytes(backend: Backend, shape: Shape, width: int) -> int:
    """About the most that one worker's pool needs on a CPU."""
    if isinstance(shape, WalkedShape):
        return width * WALKED_COPIES * shape.factor_bytes
    if isinstance(backend, NativeBackend):  # its workspace has all the lanes, even for one member
        return backend.lanes * shape.factor_bytes // 2 + width * POINT_COPIES * shape.point_bytes
    if isinstance(backend, MatrixFreeBackend):
        return width * VECTOR_COPIES * shape.point_bytes
    copies = FACTOR_COPIES if isinstance(backend, StreamedBackend) else XLA_FACTOR_COPIES
    return width * copies * shape.factor_bytes


def _native(shape: Shape, lanes: int) -> NativeBackend:
    backend = NativeBackend(4 * lanes if shape.factor_bytes < SMALL_CHAIN_BYTES else lanes)
    check_memory(lanes * shape.factor_bytes // 8, f"A chain of {shape.nodes:,} times")
    room = room_for_pools()
    while backend.width > 1 and pool_bytes(backend, shape, backend.width) > room:
        backend = NativeBackend(backend.width // 2)
    if pool_bytes(backend, shape, backend.width) > room:
        backend = NativeBackend(backend.width, narrow=True)
    return backend


def _members_that_fit(shape: Shape, platform: str) -> int:
    member = XLA_FACTOR_COPIES * shape.factor_bytes
    if platform == "cpu":
        return max(1, min(8, min(CPU_POOL_BYTES, room_for_pools()) // member))
    return max(1, memory_at_hand() // 2 // member)
