"""The host's side of a pool: one worker per core hands out problems and gathers the rows."""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from batchfit.ensemble.pool import EMPTY, Pool, Rows
from batchfit.solvers.member import Case

ENTRY_SECONDS = 0.25  # how long the executable runs before it returns to the host
# Called with what is being done, how many problems are finished, and how many there are.
Listener = Callable[[str, int, int], None]


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Runner:
    """Runs the pools of one verb, one after another."""

    def __init__(self, *, progress: Listener | None = None) -> None:
        self.progress = progress or (lambda label, done, total: None)
        self.compile_seconds = 0.0
        self.solve_seconds = 0.0

    def run(self, pool: Pool, ids: np.ndarray, label: str, shared: Case | None = None) -> Rows:
        """One row for each id, in ascending order of id. `shared` replaces entries of the job's."""
        self.progress(label, 0, len(ids))
        started = time.perf_counter()
        pool.executable  # noqa: B018
        compiled = time.perf_counter()
        self.compile_seconds += compiled - started
        with jax.enable_x64(True):
            on_device = jax.device_put(pool.shared | (shared or {}))
        work = _Work(pool, on_device, ids, lambda done: self.progress(label, done, len(ids)))
        with ThreadPoolExecutor(work.workers) as threads:
            try:
                for future in [threads.submit(work.serve) for _ in range(work.workers)]:
                    future.result()
            finally:
                work.stop.set()
        self.solve_seconds += time.perf_counter() - compiled
        return join_rows(work.pieces)


def join_rows(pieces: list[Rows]) -> Rows:
    order = np.argsort(np.concatenate([piece["id"] for piece in pieces]))
    return {name: np.concatenate([piece[name] for piece in pieces])[order] for name in pieces[0]}


class _Work:
    def __init__(
        self, pool: Pool, shared: Case, ids: np.ndarray, tell: Callable[[int], None]
    ) -> None:
        self.pool, self.shared, self.tell = pool, shared, tell
        self.pending = np.asarray(ids)
        self.workers = min(len(ids), core_count() if jax.default_backend() == "cpu" else 1)
        self.share = math.ceil(len(ids) / self.workers)
        self.pieces: list[Rows] = []
        self.done = 0
        self.lock = threading.Lock()
        self.stop = threading.Event()

    def _draw(self, empty_lanes: int, busy_lanes: int) -> tuple[np.ndarray, bool]:
        """Enough to fill the lanes, and more while that leaves the other workers plenty."""
        with self.lock:
            wanted = max(empty_lanes, len(self.pending) // (2 * self.workers))
            count = min(wanted, self.pool.capacity, self.share - busy_lanes)
            drawn, self.pending = self.pending[:count], self.pending[count:]
            return drawn, not len(self.pending) or self.share <= self.pool.width

    def serve(self) -> None:
        pool, lanes, budget = self.pool, self.pool.empty_lanes(), 1
        try:
            while not self.stop.is_set():
                empty = int(np.sum(np.asarray(lanes.ids) == EMPTY))
                waiting, last = self._draw(empty, pool.width - empty)
                if empty == pool.width and not len(waiting):
                    return
                started = time.perf_counter()
                out = pool.executable(*pool.arguments(self.shared, lanes, waiting, last, budget))
                lanes, finished = out.lanes, int(out.finished)
                if out.iterations.item():
                    rate = out.iterations.item() / (time.perf_counter() - started)
                    budget = max(1, min(8 * budget, int(ENTRY_SECONDS * rate)))
                rows = {name: np.asarray(a)[:finished].copy() for name, a in out.rows.items()}
                with self.lock:
                    self.pending = np.concatenate([waiting[int(out.taken) :], self.pending])
                    self.pieces.append(rows)
                    self.done += finished
                    self.tell(self.done)
        except BaseException:
            self.stop.set()
            raise
