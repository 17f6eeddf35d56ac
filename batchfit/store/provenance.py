"""What produced a result, as plain JSON values."""

import dataclasses
import hashlib
import math
import platform
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import jax
import jaxlib
import numpy as np

from batchfit import __version__
from batchfit.data.data import Data
from batchfit.device import current, current_name
from batchfit.hints import Json
from batchfit.models.model import Model

MOST_LISTED = 32  # numbers of an array; a longer one is known by its hash


class Described(dict):
    """A description, and the defaults that stand for the entries which an older one lacks."""

    def __init__(self, entries: Mapping[str, object], defaults: Mapping[str, object]) -> None:
        super().__init__(describe(entries))
        self.defaults = describe(defaults)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


def environment() -> Json:
    versions = {"batchfit": __version__, "python": platform.python_version()}
    versions |= {module.__name__: module.__version__ for module in (jax, jaxlib, np)}
    device = {"platform": current_name(), "kind": current().device_kind}
    device |= {"machine": platform.machine(), "system": platform.system()}
    counts = {"devices": jax.device_count(), "processes": jax.process_count()}
    return {"versions": versions, "device": device | counts}


def digest(*parts: object) -> str:
    """Of nested arrays, numbers and text. It is the same on any machine."""
    hasher = hashlib.sha256()

    def feed(part: object) -> None:
        if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
            hasher.update(str(part.shape).encode())
            numbers = part.astype("<f8")
            numbers[numbers != numbers] = np.nan  # which has many forms
            hasher.update(numbers.tobytes())
        elif isinstance(part, dict):
            for key in sorted(part):
                hasher.update(repr(key).encode())
                feed(part[key])
        else:
            hasher.update(b"None" if part is None else repr(describe(part)).encode())

    for part in parts:
        feed(part)
    return hasher.hexdigest()[:16]


def describe(value: object) -> Any:
    """Equal settings give equal descriptions, in any process."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else repr(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(entry) for entry in value]
    if isinstance(value, set | frozenset):
        return sorted(map(describe, value), key=str)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.size <= MOST_LISTED or array.dtype.kind not in "biuf":
            return describe(array.tolist())
        return f"an array of shape {array.shape} with hash {digest(array)}"
    return _describe_object(value)


def _describe_object(value: object) -> str | Json:
    kind = {"kind": type(value).__name__}
    if isinstance(value, Data):
        return _of_data(value)
    if isinstance(value, Model):
        return Described(kind | value.identity(), _defaults(value, value.IDENTITY))
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if _counts(field, value)]
        entries = {name: getattr(value, name, None) for name in names}
        return Described(kind | entries, _defaults(value, names))
    leaves = jax.tree.leaves(value)
    if len(leaves) != 1 or leaves[0] is not value:
        return kind | {"leaves": describe(leaves)}
    return "a function" if callable(value) else kind


def _counts(field: dataclasses.Field, value: object) -> bool:
    """Whether a field is described. One that a release lacked must not change a hash of its."""
    if field.metadata.get("described") == "unless default":
        return getattr(value, field.name) != field.default
    return field.compare


def _of_data(data: Data) -> str:
    parts = data.t, data.values, data.sd, data.constants, data.initial
    return digest(*parts, *filter(None, [data.extras]))


def _defaults(value: object, names: Sequence[str]) -> dict[str, object]:
    """A dataclass's defaults are attributes of its class, and so are a model's."""
    return {name: getattr(type(value), name, None) for name in names}


def describe_data(data: Sequence[Data]) -> Json:
    hashes = [*map(_of_data, data)]
    names = [one.name for one in data[:MOST_LISTED]]
    return {"experiments": len(data), "names": names, "hash": digest(hashes), "hashes": hashes}
