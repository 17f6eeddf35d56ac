"""The queues of one pool. Each is built once, and stays on the pool's device until it is dry."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass

import numpy as np

from batchfit.ensemble.devices import OneDevice
from batchfit.ensemble.pool import Queue

Offer = tuple[np.ndarray, bool]  # ids for a pool, and whether they are its last


@dataclass
class Supply:
    devices: OneDevice
    number: int  # of its device
    filler: int  # an id of the run
    draw: Callable[[int], Offer]  # for a pool with so many busy lanes
    taken: int = 0  # from the present queue
    _present: Queue | None = None
    _next: Future[Queue] | None = None

    def queue(self, busy: int) -> Queue:
        """The queue for the next entry."""
        present = self._present
        if present is None or self.taken == present.length:
            if self._next is not None:
                present, self._next, self.taken = self._next.result(), None, 0
            elif len((offer := self.draw(busy))[0]) or present is None:
                present, self.taken = self._built(offer), 0
            else:
                present = present._replace(last=np.bool_(offer[1]))  # type: ignore[arg-type]
        self._present = present
        return present._replace(taken=np.int64(self.taken))  # type: ignore[arg-type]

    def prepare(self, helper: Executor) -> None:
        """Build the queue after the present one, while the device works."""
        pool = self.devices.pool
        if self._next is None and len((offer := self.draw(pool.width - pool.batch))[0]):
            self._next = helper.submit(self._built, offer)

    def _built(self, offer: Offer) -> Queue:
        return self.devices.placed(self.devices.pool.queue(*offer, self.filler), self.number)
