"""The threads that keep a run's pools busy: one for each core, or one for all accelerators.

Between two entries a worker hands in its rows and publishes its lanes. JAX arrays never change, so
a checkpoint can be written from those while the workers go on.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor

import jax
import numpy as np

from batchfit import limits
from batchfit.ensemble.devices import OneDevice
from batchfit.ensemble.pool import EMPTY, Lanes, Pool
from batchfit.ensemble.snapshots import Table, leaf_names
from batchfit.ensemble.supply import Offer, Supply
from batchfit.hints import Rows
from batchfit.linalg.memory import room_for_pools

# Each entry maps XLA's scratch memory afresh, which costs a large chain about one iteration.
ENTRY_SECONDS, ENTRY_ITERATIONS = 0.25, 24


def core_count() -> int:
    return limits.cores().amount


def worker_count(pool: Pool) -> int:
    """One for each core, as far as their pools fit in memory."""
    if pool.on_gpu or pool.devices[0].platform != "cpu":
        return 1
    return max(1, min(core_count(), room_for_pools() // pool.bytes))


def as_table(lanes: Lanes) -> Table:
    """The members of some lanes, with their ids."""
    busy = np.asarray(lanes.ids) != EMPTY
    names, leaves = leaf_names(lanes.members), jax.tree.leaves(lanes.members)
    columns = zip(["id", *names], [lanes.ids, *leaves], strict=True)
    return {name: np.asarray(column)[busy] for name, column in columns if column.size}


class Workers:
    """`parked` members, from a checkpoint, go into lanes before any of the `fresh` ids."""

    def __init__(
        self,
        devices: OneDevice,
        fresh: np.ndarray,
        parked: Table,
        longest_entry: float,
        tell: Callable[[int], None],
    ) -> None:
        self.devices, self.pool = devices, devices.pool
        self.longest_entry, self.tell = longest_entry, tell
        self.fresh, self.parked = fresh, parked
        self.filler = int(np.concatenate([fresh[:1], parked["id"]])[0])
        total = len(fresh) + len(parked["id"])
        groups = math.ceil(total / self.pool.abreast)
        self.count = max(1, min(groups, worker_count(self.pool)) // devices.count)
        self.share = math.ceil(total / (self.count * devices.count))  # of one pool
        self.pieces: list[Rows] = []
        self.done = 0
        self.lanes: dict[int, Lanes] = {}
        self.lock = threading.Lock()
        self.stop = threading.Event()

    def state(self, since: int) -> tuple[list[Rows], list[Table]]:
        """At one moment, the pieces of rows from number `since` on, and the unfinished members."""
        with self.lock:
            pieces, lanes, parked = self.pieces[since:], list(self.lanes.values()), self.parked
        return pieces, [parked, *map(as_table, lanes)]

    def serve(self, worker: int) -> None:
        try:
            with ThreadPoolExecutor(1) as helper:
                self._serve(worker, helper)
        except BaseException:
            self.stop.set()
            raise

    def _serve(self, worker: int, helper: Executor) -> None:
        devices, pool = self.devices, self.pool
        supplies = [Supply(devices, k, self.filler, self._draw) for k in range(devices.count)]
        lanes, tickets, budget = devices.empty_lanes(), None, 1
        while not self.stop.is_set():
            with self.lock:
                tickets = None if len(self.parked["id"]) else tickets
                self.lanes[worker] = lanes = self._unpark(lanes)
            busy = self._busy(lanes).sum(axis=1).tolist()
            queues = [own.queue(count) for own, count in zip(supplies, busy, strict=True)]
            if not any(busy) and all(queue.taken == queue.length for queue in queues):
                return
            if tickets is None:
                tickets = pool.tickets(np.asarray(lanes.ids), self.filler)
            if pool.away and self.share > pool.width and not len(self.parked["id"]):
                for own in supplies:
                    own.prepare(helper)
            started = time.perf_counter()
            out = devices.executable(*devices.arguments(lanes, tickets, queues, budget))
            lanes, tickets, exits = out.lanes, out.tickets, devices.exits(out)
            if iterations := max(int(own.iterations) for own in exits):
                rate = iterations / (time.perf_counter() - started)
                wanted = max(ENTRY_SECONDS * rate, ENTRY_ITERATIONS)
                budget = max(1, int(min(8 * budget, wanted, self.longest_entry * rate)))
            for supply, left in zip(supplies, exits, strict=True):
                supply.taken = int(left.taken)
            pieces: list = [own.rows for own in exits if own.rows]
            with self.lock:
                self.lanes[worker] = lanes
                self.pieces += pieces
                self.done += sum(len(piece["id"]) for piece in pieces)
                self.tell(self.done)

    def _busy(self, lanes: Lanes) -> np.ndarray:
        return np.asarray(lanes.ids).reshape(self.devices.count, -1) != EMPTY

    def _unpark(self, lanes: Lanes) -> Lanes:
        if not len(self.parked["id"]):
            return lanes
        busy = self._busy(lanes)
        room = np.cumsum(~busy, axis=1) <= self.share - busy.sum(axis=1, keepdims=True)
        free = np.flatnonzero(~busy & room)[: len(self.parked["id"])]
        if not len(free):
            return lanes
        lanes = jax.tree.map(np.array, lanes)
        names, leaves = leaf_names(lanes.members), jax.tree.leaves(lanes.members)
        for name, column in zip(["id", *names], [lanes.ids, *leaves], strict=True):
            if column.size:
                column[free] = self.parked[name][: len(free)]
        self.parked = {name: column[len(free) :] for name, column in self.parked.items()}
        return lanes

    def _draw(self, busy: int) -> Offer:
        """Enough to fill one pool's lanes, and more while that leaves the other pools plenty."""
        width, small = self.pool.width, self.share <= self.pool.width
        with self.lock:
            if len(self.parked["id"]) and busy == width:  # return as soon as a lane is free for one
                return self.fresh[:0], False
            pending = len(self.fresh)
            wanted = max(width - busy, pending // (2 * self.count * self.devices.count))
            count = min(wanted, self.pool.capacity, self.share - busy, pending)
            drawn, self.fresh = np.split(self.fresh, [count])
        return drawn, small or count == pending
