"""Choose a pool's device, back end and width, and retreat if they fail.

A verb makes its pools for the CPU, and decides by those alone. So its runs are the same on every
device, and a checkpoint moves between them.
"""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np

from batchfit import device, limits
from batchfit.cuda import nvrtc
from batchfit.cuda.backend import CudaBackend
from batchfit.cuda.emit import TooLargeError, team_for
from batchfit.cuda.loaders import OnCard, OnHost
from batchfit.ensemble.devices import OneDevice, local_devices
from batchfit.ensemble.first_use import check_kernels
from batchfit.ensemble.pool import Pool
from batchfit.errors import BatchfitWarning, InputError, UnavailableError
from batchfit.linalg.backend import (
    Backend,
    FieldShape,
    Shape,
    SweptShape,
    WalkedShape,
    WideShape,
    choose_backend,
    forced_backend,
)
from batchfit.linalg.memory import memory_at_hand, room_for_pools
from batchfit.solvers.member import Entries
from batchfit.tapes.assembly import Front

# For each core, what makes a job worth a GPU and its compilation: problems, and the operations of
# one iteration of them all. A GPU takes some 15 s longer to compile and to drain: see docs/gpu.md.
MANY_PROBLEMS, MANY_OPERATIONS = 100, 6e9
LARGE_FIELD = 2**19  # unknowns, from which one matrix-free chain fills a GPU
LARGE_GRID = 2**14  # pixels, from which a core's transform takes longer than a GPU's launch
WIDEST, WIDEST_ON_HOST = 2**16, 64  # the first is more threads than a card runs at once
GPU_SHARE = 0.8  # of the memory that JAX may use
FAILURES = jax.errors.JaxRuntimeError, MemoryError


class Place(NamedTuple):
    """Of a pool that has left the CPU."""

    backend: Backend
    width: int
    devices: tuple
    settled: bool


class Placement:
    """What it learns stays with the pool, for its later runs."""

    def __init__(self, pool: Pool, like: Place | None = None) -> None:
        """`like` is where a pool of the same key has run. Its program then serves this one too."""
        self.home = pool
        if like is not None and pool.moved is None and not pool.settled:
            pool.moved, pool.settled = pool.variant(*like[:3], True), like.settled

    @property
    def place(self) -> Place | None:
        pool = self.pool
        return (
            Place(pool.backend, pool.width, pool.devices, self.home.settled) if pool.away else None
        )

    @property
    def pool(self) -> Pool:
        return self.home.placed

    def devices(self, ids: np.ndarray, shared: Entries) -> OneDevice:
        """Compiled for these problems, and within the memory."""
        try:
            if not self.home.settled:
                chosen = self._chosen(ids, shared)
                self.home.moved = None if chosen is self.home else chosen
        except (UnavailableError, TooLargeError, OSError, *FAILURES) as error:
            self._go_home(error)
        while True:
            try:
                devices = local_devices(self.pool, shared)
            except TooLargeError as error:  # of a kernel that the first use did not try
                self._without_kernels(error, len(ids))
                continue
            except (UnavailableError, *FAILURES) as error:
                self.retreat(error)
                continue
            self.pool.bytes = max(self.pool.bytes, devices.executable.bytes)
            excess = devices.executable.bytes / max(room_for(self.pool), 1)
            if excess <= 1 or self.pool.width == 1:
                return devices
            self._narrow(2 ** math.ceil(math.log2(excess)))

    def retreat(self, error: BaseException) -> None:
        """To half the lanes if memory ran out, or else to the CPU. Otherwise it raises."""
        short = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
        if short and self.pool.width > 1:
            self._narrow(2)
            _warn(f"The memory ran out, so the work goes on in {self.pool.width:,} lanes.")
        elif self.pool.away:
            self._go_home(error)
        elif short:
            raise InputError(
                "The memory ran out with one member at a time. Use fewer times or a coarser grid, "
                "or cut the record into pieces, as denoise does with segments=."
            ) from error
        else:
            raise error

    def _narrow(self, factor: int) -> None:
        pool, self.home.settled = self.pool, True
        width = max(1, pool.width // factor)
        self.home.moved = self.home.variant(pool.backend, width, pool.devices, pool.away)

    def _go_home(self, error: BaseException) -> None:
        cause = str(error).strip()[:400].rstrip(".")
        if not isinstance(error, TooLargeError):
            _warn(f"The GPU path is not used. {cause}. The work goes on, on the CPU.")
        elif _insists():
            _warn(f"The GPU path is not used for {cause}. That work is done on the CPU.")
        self.home.moved, self.home.settled = None, True

    def _without_kernels(self, error: TooLargeError, problems: int) -> None:
        if _takes_xla():
            self.home.moved, self.home.settled = self._portable(self.pool.devices, problems), True
        else:
            self._go_home(error)

    def _portable(self, devices: tuple, problems: int) -> Pool:
        """The pool on these GPUs, without generated kernels."""
        with device.on(devices[0]):
            backend = choose_backend(self.home.shape, "gpu")
        width = self._width(-(-problems // len(devices)), backend.width)
        return self.home.variant(backend, width, devices, True)

    def _chosen(self, ids: np.ndarray, shared: Entries) -> Pool:
        home, forced = self.home, forced_backend()
        _check_agreement(forced)
        if not (_insists() or self.pool.away or (forced != "native" and _worth_it(home, len(ids)))):
            return home
        if isinstance(home.shape, SweptShape | WideShape) and type(home.shape) is not FieldShape:
            raise TooLargeError("a field's one solution, which is a long run of small steps")
        devices = device.cpus() if forced == "cuda-host" else device.gpus()
        if not devices:
            raise UnavailableError(device.NO_GPU)
        portable = self._portable(devices, len(ids))
        generated = forced in ("cuda", "cuda-host") or (
            forced == "auto" and portable.backend.name != "matrix-free" and _is_nvidia(devices[0])
        )
        try:
            if generated:
                return self._with_kernels(devices, -(-len(ids) // len(devices)), ids, shared)
        except TooLargeError:
            if not _takes_xla():
                raise
        return portable

    def _with_kernels(self, devices: tuple, each: int, ids: np.ndarray, shared: Entries) -> Pool:
        on_host, shape = forced_backend() == "cuda-host", self.home.shape
        walked = isinstance(shape, WalkedShape)
        team = team_for(Front(1, 1, 0) if walked else Front(shape.block, shape.span, shape.border))
        loader = OnHost() if on_host else OnCard(nvrtc.target_of(devices[0].local_hardware_id or 0))
        with device.on(devices[0]):
            most = lanes_that_fit(shape, GPU_SHARE * memory_at_hand())
        width = self._width(each, min(most, WIDEST_ON_HOST) if on_host else most)
        pool = self.home.variant(CudaBackend(width, team, loader), width, devices, True)
        if not self.pool.away:  # its kernels are the same at every width
            check_kernels(pool, ids, shared)
        return pool

    def _width(self, problems: int, most: int) -> int:
        """A power of two that does not fall from run to run, so that few programs are compiled."""
        enough = max(1 << (problems - 1).bit_length(), self.pool.width * self.pool.away)
        most = min(1 << most.bit_length() - 1, self.home.job.width or most)
        return self.home.given_width or min(enough, most)


def lanes_that_fit(shape: Shape, room: float) -> int:
    """A first guess. The compiled program has the last word."""
    factor = 3 * shape.factor_bytes if isinstance(shape, WalkedShape) else shape.factor_bytes // 4
    fitting = int(room // (8 * shape.point_bytes + factor))
    return min(WIDEST, 1 << max(fitting, 1).bit_length() - 1)


def room_for(pool: Pool) -> float:
    with device.on(pool.devices[0]):
        return GPU_SHARE * memory_at_hand() if pool.on_gpu else room_for_pools()


def _takes_xla() -> bool:
    """Whether what is beyond the generated kernels still goes to the GPU."""
    return forced_backend() == "auto" and device.wanted() != "auto"


def _insists() -> bool:
    return device.wanted() == "gpu" or forced_backend() in ("cuda", "cuda-host")


def _worth_it(pool: Pool, problems: int) -> bool:
    if device.wanted() == "cpu" or not device.gpus():
        return False
    if isinstance(pool.shape, FieldShape):
        return pool.shape.block >= LARGE_GRID
    if pool.backend.name == "matrix-free":
        return problems * pool.shape.nodes * pool.shape.block >= LARGE_FIELD
    if (each := problems / limits.cores().amount) < MANY_PROBLEMS:
        return False
    # An iteration does at least one operation for each entry of a factor, which needs no tracing.
    least = pool.shape.factor_bytes / 8
    return each * least >= MANY_OPERATIONS or each * max(least, pool.operations) >= MANY_OPERATIONS


def _is_nvidia(card: device.Device) -> bool:
    return "rocm" not in card.client.platform_version.lower() and card.platform != "tpu"


def _check_agreement(forced: str) -> None:
    home = {"native": "cpu", "cuda-host": "cpu", "cuda": "gpu"}.get(forced)
    if home and device.wanted() not in ("auto", home):
        raise InputError(
            f"BATCHFIT_BACKEND={forced} runs on a {home.upper()}, but the device "
            f'"{device.wanted()}" was asked for. Unset it, or use the device "{home}".'
        )


def _warn(message: str) -> None:
    warnings.warn(message, BatchfitWarning, stacklevel=2)
