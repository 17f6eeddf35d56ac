"""The two sides of a part: the GPU, or in a rehearsal its kernels on the host; and the CPU."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np


class Mismatch(Exception):
    """A part ran, but not as it should."""


class Absent(Exception):
    """A part needs an optional package that is not installed."""


class Side(NamedTuple):
    """Where to compute. `small` is set in a rehearsal."""

    gpu: bool
    small: bool

    @property
    def device(self) -> str:
        return "gpu" if self.gpu and not self.small else "cpu"

    def size(self, real: Any, rehearsed: Any) -> Any:
        return rehearsed if self.small else real

    def environment(self, backend: str) -> dict[str, str]:
        """The variables under which the GPU's side takes `backend`. The CPU's chooses its own."""
        if self.gpu and backend == "cuda":
            return {"BATCHFIT_BACKEND": self.size("auto", "cuda-host")}
        return {"BATCHFIT_BACKEND": backend if self.gpu or backend == "matrix-free" else "auto"}

    @contextlib.contextmanager
    def taking(self, backend: str) -> Iterator[None]:
        before = dict(os.environ)
        os.environ.update(self.environment(backend))
        try:
            yield
        finally:
            os.environ.clear()
            os.environ.update(before)

    def verify(self, result: Any, backend: str | None) -> None:
        """Raise unless the result was computed on this side, and by that back end alone."""
        if result.device != self.device:
            raise Mismatch(f"it ran on the {result.device.upper()}")
        if self.gpu and backend is not None:
            wanted = self.size(backend, backend.replace("cuda", "cuda-host"))
            if (found := result.provenance["path"]["backend"]) != wanted:
                raise Mismatch(f"it took the back end {found}, and not {wanted} alone")


class Run(NamedTuple):
    """One side's result, and the seconds that it took, with compilation."""

    result: Any
    seconds: float


def on_both(
    small: bool, job: Callable[[Side], Any], backend: str | None = "cuda"
) -> tuple[Run, Run]:
    """A job on the GPU and on the CPU. `backend` is None for a verb without a pool."""
    runs = []
    for side in (Side(True, small), Side(False, small)):
        with side.taking(backend or "auto"):
            started = time.perf_counter()
            runs.append(Run(job(side), time.perf_counter() - started))
        side.verify(runs[-1].result, backend)
    return runs[0], runs[1]


def agreement(what: str, found: Any, wanted: Any, tolerance: float, share: float = 1.0) -> str:
    """Words for how well the GPU's numbers agree with the CPU's. It raises if too few do.

    Each is relative to the CPU's, or to a thousandth of the largest of those.
    """
    found, wanted = np.ravel(found), np.ravel(wanted)
    size = np.maximum(np.abs(wanted), 1e-3 * np.nanmax(np.abs(wanted)))
    near = np.abs(found - wanted) <= tolerance * size
    text = f"{near.sum():,} of {near.size:,} {what} agree to {tolerance:g}"
    if not near.mean() >= share:
        raise Mismatch(f"only {text}")
    return text
