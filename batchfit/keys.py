"""Find a compiled program again without tracing it.

A key is a digest of all that decides a program: the static fields of a problem's parts, and the
user's functions as they trace now. So an edited global gives another key.
"""

import contextvars
import dataclasses
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from batchfit import device, disk_cache

MOST_KEPT = 192  # entries, of which a fit takes several
Made = TypeVar("Made")
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
_making = contextvars.ContextVar("making", default=False)  # something whose parts need not last


class Key(NamedTuple):
    parts: tuple[Hashable, ...] | None = None  # None finds nothing
    holds: Callable[[], bool] = lambda: True  # whether the functions still trace as they did
    lasting: bool = True  # whether it means the same in another process

    @classmethod
    def fresh(cls) -> "Key":
        """A key that equals no other, for programs that only its holder will look for."""
        return cls((object(),), lasting=False)

    def and_also(self, *parts: Hashable) -> "Key":
        return self if self.parts is None else self._replace(parts=(*self.parts, *parts))

    def and_key(self, other: "Key") -> "Key":
        return Key() if other.parts is None else self.and_also(*other.parts)

    def and_fields(self, *objects: object) -> "Key":
        """With the compared fields of batchfit's own objects, at any depth."""
        if not all(map(is_own, objects)):
            return Key()
        return self.and_also(hashlib.sha256(b"\0".join(_leaves(objects))).digest())

    def and_shapes(self, *trees: object) -> "Key":
        leaves, structure = jax.tree.flatten(trees)
        return self.and_also(structure, *((np.shape(a), np.result_type(a)) for a in leaves))

    def recall(self, make: Callable[[], Made], lasting: bool = True, traced: bool = False) -> Made:
        """What `make` gave under an equal key, for the same device, or else what it gives now.

        What is `lasting` may come from another process, so `make` must have no other effect. A
        GPU loads its kernels as a program is traced, so there only what is `traced` already lasts.
        """
        entry = self.parts, device.current()
        with _lock:
            if entry in _kept:
                _kept.move_to_end(entry)
                return _kept[entry]
        lasting &= self.lasting and self.parts is not None and not _making.get()
        lasting &= traced or device.current_name() == "cpu"
        place = disk_cache.place_of(self.parts) if lasting else None
        if found := place and disk_cache.take(place):
            made = found[0]
        else:
            token = _making.set(_making.get() or place is not None)
            try:
                made = make()
            finally:
                _making.reset(token)
            if self.parts is None or not self.holds():  # a result may be built long after its fit
                return made
            if place is not None:
                disk_cache.put(place, made)
        with _lock:
            _kept[entry] = made
            if len(_kept) > MOST_KEPT:
                _kept.popitem(last=False)
        return made


def is_own(value: object) -> bool:
    """Nothing says what decides the behaviour of a user's class."""
    return type(value).__module__.startswith("batchfit.")


def _leaves(value: object) -> Iterator[bytes]:
    """A user's function or pytree acts only through the traced functions, so it only keeps
    its place."""
    if value is None or isinstance(value, int | float | complex | str | slice | range):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        yield f"{value.dtype}{value.shape}".encode() + np.asarray(value).tobytes()
    elif isinstance(value, set | frozenset):
        yield from _leaves(sorted(value, key=repr))
    elif isinstance(value, list | tuple | Mapping):
        yield b"%d entries" % len(value)
        for entry in value.items() if isinstance(value, Mapping) else value:
            yield from _leaves(entry)
    elif dataclasses.is_dataclass(value) and is_own(value):
        compared = [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
        yield from _leaves([type(value).__name__, *compared])
    elif is_own(value):
        yield from _leaves([type(value).__name__, vars(value)])
    else:
        yield b"traced"
