"""One pool on each local device, all entered by one call.

`shard_map` gives each device its own copy of the pool's loops, so devices meet only when they
return to the host. A sharded `vmap` would make them meet at every iteration.
"""

from functools import partial
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from batchfit.compiling import Compiled, compile_function
from batchfit.ensemble.pool import Exit, Lanes, Pool
from batchfit.solvers.member import Entries

Offer = tuple[np.ndarray, bool]  # the ids that wait for a device, and whether they are its last
_executables: WeakKeyDictionary[Pool, Compiled] = WeakKeyDictionary()


class OneDevice:
    """The host sees `count * pool.width` lanes, device after device."""

    count = 1

    def __init__(self, pool: Pool, shared: Entries) -> None:
        self.pool = pool
        self.executable = pool.executable
        with jax.enable_x64(True):
            self.shared = jax.device_put(shared, pool.devices[0])

    def empty_lanes(self) -> Lanes:
        return self.pool.empty_lanes()

    def enter(self, lanes: Lanes, offers: list[Offer], budget: int) -> tuple[Lanes, list[Exit]]:
        """The new lanes, and each device's exit, with its finished rows on the host."""
        out = self.executable(*self.pool.arguments(self.shared, lanes, *offers[0], budget))
        return out.lanes, [self._fetched(out)]

    def _fetched(self, out: Exit) -> Exit:
        count, rows = int(out.finished), {}
        for name, column in out.rows.items() if count else ():
            if self.pool.on_gpu:  # a power of two, as each length is a program of its own
                with jax.enable_x64(True):
                    column = column[: 1 << (count - 1).bit_length()]
            rows[name] = np.asarray(column)[:count].copy()
        return out._replace(rows=rows)  # type: ignore[arg-type]


class ManyDevices(OneDevice):
    def __init__(self, pool: Pool, shared: Entries) -> None:
        self.pool, self.count = pool, len(pool.devices)
        mesh = Mesh(np.array(pool.devices), ("pools",))
        self.whole, self.split = (NamedSharding(mesh, PartitionSpec(*s)) for s in ([], ["pools"]))
        with jax.enable_x64(True):
            self.shared = jax.device_put(shared, self.whole)
        if pool not in _executables:
            idle = [(np.zeros(0, int), True)] * self.count
            lanes = self.empty_lanes()
            examples = pool.shared, lanes, self._queues(lanes, idle, 0)
            make = partial(compile_function, self.program, *examples)
            _executables[pool] = pool.compiled("on each device", make)
        self.executable = _executables[pool]

    def program(self, shared: Entries, lanes: Lanes, queues: tuple) -> tuple[Lanes, Exit]:
        def on_one(shared: Entries, lanes: Lanes, queues: tuple) -> tuple[Lanes, Exit]:
            out = self.pool.program(shared, lanes, *jax.tree.map(lambda a: a[0], queues))
            return out.lanes, Exit(None, out.rows, *(count[None] for count in out[2:]))  # type: ignore[arg-type]

        layout = self.whole, self.split, self.split
        on_all = jax.shard_map(
            on_one,
            mesh=self.split.mesh,
            in_specs=tuple(sharding.spec for sharding in layout),
            out_specs=self.split.spec,
            check_vma=False,
        )
        return on_all(*jax.lax.with_sharding_constraint((shared, lanes, queues), layout))

    def empty_lanes(self) -> Lanes:
        return jax.tree.map(lambda a: np.concatenate([a] * self.count), self.pool.empty_lanes())

    def _queues(self, lanes: Lanes, offers: list[Offer], budget: int) -> tuple:
        """The rest of the pool's arguments, with one row for each device."""
        ids: list = np.split(np.asarray(lanes.ids), self.count)
        each = [
            self.pool.arguments({}, lanes._replace(ids=own), *offer, budget)[2:]
            for own, offer in zip(ids, offers, strict=True)
        ]
        return jax.tree.map(lambda *parts: np.stack(parts), *each)

    def enter(self, lanes: Lanes, offers: list[Offer], budget: int) -> tuple[Lanes, list[Exit]]:
        lanes, out = self.executable(self.shared, lanes, self._queues(lanes, offers, budget))
        exits = []
        for k, own in enumerate(self.pool.devices):
            rows = {
                name: next(shard.data for shard in column.addressable_shards if shard.device == own)
                for name, column in out.rows.items()
            }
            exits.append(self._fetched(Exit(lanes, rows, *(np.asarray(a)[k] for a in out[2:]))))
        return lanes, exits


def local_devices(pool: Pool, shared: Entries) -> OneDevice:
    """Compiles the pool, unless that is done."""
    return (OneDevice if len(pool.devices) == 1 else ManyDevices)(pool, shared)
