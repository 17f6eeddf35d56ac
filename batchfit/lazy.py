"""Exports that are imported on first use, so that `batchfit --help` does not wait for JAX."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from batchfit.collector import no_collection


def lazy_exports(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module-level `__getattr__`. A name whose home is the name itself is a subpackage."""

    def fetch(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with no_collection():
            module = import_module(f"{package}.{homes[name]}")
        return module if homes[name] == name else getattr(module, name)

    return fetch
