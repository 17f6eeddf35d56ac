"""What waits for its first use: exports, so that `--help` needs no JAX, and dear fields."""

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


class OnFirstUse:
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: object, owner: type | None = None) -> object:
        if result is not None and callable(make := vars(result)[self.name]):
            vars(result)[self.name] = make()
        return self if result is None else vars(result)[self.name]

    def __set__(self, result: object, value: object) -> None:
        vars(result)[self.name] = None if value is self else value
