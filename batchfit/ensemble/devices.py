"""One pool on each local device, all entered by one call.

`shard_map` gives each device its own copy of the pool's loops, so devices meet only when they
return to the host. A sharded `vmap` would make them meet at every iteration.
"""

from functools import partial
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from batchfit.compiling import Compiled, compile_function
from batchfit.ensemble.pool import Exit, Lanes, Pool, Queue
from batchfit.hints import Tree
from batchfit.solvers.member import Entries

WHOLE_BYTES = 2**24  # of rows, which leave a GPU sooner than the finished ones are cut out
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

    def placed(self, queue: Queue, number: int) -> Queue:
        """The queue with its ids and tickets on the device of that number."""
        if self.count == 1 and not self.pool.away:
            return queue
        with jax.enable_x64(True):
            ids, tickets = jax.device_put(queue[:2], self.pool.devices[number])
        return queue._replace(ids=ids, tickets=tickets)

    def arguments(self, lanes: Lanes, tickets: Entries, queues: list[Queue], budget: int) -> tuple:
        """What the executable takes, for a placed queue on each device."""
        return self.shared, lanes, tickets, queues[0], np.int64(budget)

    def exits(self, out: Exit) -> list[Exit]:
        """Each device's exit, with its finished rows on the host."""
        return [self._fetched(out)]

    def _fetched(self, out: Exit) -> Exit:
        count, rows = int(out.finished), out.rows
        if not count:
            return out._replace(rows={})
        if self.pool.on_gpu and sum(own.nbytes for own in rows.values()) > WHOLE_BYTES:
            with jax.enable_x64(True):
                starts = range(0, count, length := self.pool.batch)
                pieces = jax.device_get([_cut(rows, start, length) for start in starts])
            rows = jax.tree.map(lambda *own: np.concatenate(own), *pieces)
        rows = {name: own[:count].copy() for name, own in jax.device_get(rows).items()}
        return out._replace(rows=rows)


@partial(jax.jit, static_argnums=2)
def _cut(rows: dict[str, Array], start: int, length: int) -> dict[str, Array]:
    """One program serves every count of rows."""
    places = start + jnp.arange(length)
    return {name: own.at[places].get(mode="clip") for name, own in rows.items()}


class ManyDevices(OneDevice):
    def __init__(self, pool: Pool, shared: Entries) -> None:
        self.pool, self.count = pool, len(pool.devices)
        mesh = Mesh(np.array(pool.devices), ("pools",))
        self.whole, self.split = (NamedSharding(mesh, PartitionSpec(*s)) for s in ([], ["pools"]))
        with jax.enable_x64(True):
            self.shared = jax.device_put(shared, self.whole)
        if pool not in _executables:
            _, lanes, tickets, queue, budget = pool.example_arguments()
            examples = pool.shared, *map(self._repeated, (lanes, tickets, queue)), budget
            make = partial(compile_function, self.program, *examples)
            _executables[pool] = pool.compiled("on each device", make)
        self.executable = _executables[pool]

    def program(
        self, shared: Entries, lanes: Lanes, tickets: Entries, queue: Queue, budget: Array
    ) -> Exit:
        """The pool's program, with the devices' arrays end to end, and a number from each."""

        def on_one(
            shared: Entries, lanes: Lanes, tickets: Entries, queue: Queue, budget: Array
        ) -> Exit:
            queue = Queue(*queue[:2], *(own[0] for own in queue[2:]))  # type: ignore[call-arg]
            return jax.tree.map(
                jnp.atleast_1d, self.pool.program(shared, lanes, tickets, queue, budget)
            )

        layout = self.whole, self.split, self.split, self.split, self.whole
        on_all = jax.shard_map(
            on_one,
            mesh=self.split.mesh,
            in_specs=tuple(sharding.spec for sharding in layout),
            out_specs=self.split.spec,
            check_vma=False,
        )
        given = shared, lanes, tickets, queue, budget
        return on_all(*jax.lax.with_sharding_constraint(given, layout))

    def _repeated(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda a: np.concatenate([np.atleast_1d(a)] * self.count), tree)

    def empty_lanes(self) -> Lanes:
        return self._repeated(self.pool.empty_lanes())

    def arguments(self, lanes: Lanes, tickets: Entries, queues: list[Queue], budget: int) -> tuple:
        def joined(*parts: Array) -> Array | np.ndarray:
            if not parts[0].ndim:
                return np.array(parts)
            shape = self.count * len(parts[0]), *parts[0].shape[1:]
            return jax.make_array_from_single_device_arrays(shape, self.split, list(parts))

        with jax.enable_x64(True):
            found = super().arguments(lanes, tickets, [jax.tree.map(joined, *queues)], budget)
        # XLA takes an empty array to be replicated, whatever it was asked.
        return jax.tree.map(lambda a: a if np.size(a) else np.zeros(a.shape, a.dtype), found)

    def exits(self, out: Exit) -> list[Exit]:
        exits = []
        for k, own in enumerate(self.pool.devices):
            rows = {
                name: next(shard.data for shard in column.addressable_shards if shard.device == own)
                for name, column in out.rows.items()
            }
            counts = (np.asarray(a)[k] for a in (out.finished, out.taken, out.iterations))
            exits.append(self._fetched(Exit(out.lanes, rows, *counts)))
        return exits


def local_devices(pool: Pool, shared: Entries) -> OneDevice:
    """Compiles the pool, unless that is done."""
    return (OneDevice if len(pool.devices) == 1 else ManyDevices)(pool, shared)
