"""Where a generated source is built and run: on a card, on the CPU, or nowhere.

Builds are kept on disk, under the digest of their source, their compiler and its options.
"""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from batchfit.cache import cache_folder
from batchfit.cuda import driver, nvrtc
from batchfit.cuda.emit import Source, header
from batchfit.errors import UnavailableError
from batchfit.tapes import library

HOST_OPTIONS = "-std=c++17", "-O1", "-fpeel-loops", "-fno-strict-aliasing", "-fPIC", "-shared"
_registered: set[int] = set()
_lock = threading.Lock()


class Loaded(NamedTuple):
    launch: int  # the address of cuLaunchKernel, or of what stands for it
    kernels: list[int]


class Loader(Protocol):
    @property
    def name(self) -> str: ...

    def load(self, source: Source) -> Loaded: ...


@dataclass(frozen=True)
class OnCard:
    target: str  # such as sm_89
    name: str = "cuda"

    def load(self, source: Source) -> Loaded:
        """A cubin, because a driver rejects PTX from a compiler that is newer than itself."""

        def build(path: Path) -> None:
            path.write_bytes(nvrtc.compile_for(self.target, source.text).cubin)

        path = cached(f"{nvrtc.version()} {nvrtc.OPTIONS} {self.target}", source, ".cubin", build)
        with _unless_damaged(path):
            return Loaded(*driver.load(path.read_bytes(), source.kernels))


@dataclass(frozen=True)
class OnHost:
    name: str = "cuda-host"

    def load(self, source: Source) -> Loaded:
        with _unless_damaged(path := host_build(source)):
            built = ctypes.CDLL(str(path))
        launch, *kernels = (driver.address(built[name]) for name in ("launch", *source.kernels))
        return Loaded(launch, kernels)


@contextlib.contextmanager
def _unless_damaged(path: Path) -> Iterator[None]:
    """A build that does not load is made afresh next time."""
    try:
        yield
    except (OSError, UnavailableError) as error:
        path.unlink(missing_ok=True)
        raise UnavailableError(str(error)) from None


def host_build(source: Source) -> Path:
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *HOST_OPTIONS]
    if not shutil.which(command[0]):
        raise UnavailableError(f"There is no C++ compiler {command[0]}. Install one, or set CXX.")

    def build(path: Path) -> None:
        words = [*command, "-x", "c++", "-", "-o", str(path)]
        run = subprocess.run(
            words, input=header("host") + source.text, capture_output=True, text=True
        )
        if run.returncode:
            raise UnavailableError(f"{command[0]} could not build a kernel: {run.stderr[:1000]}")

    return cached(f"{command} {os.uname().machine} {header('host')}", source, ".so", build)


def register(digest: int, source: Source, loader: Loader) -> None:
    """Build a source, and tell the handler its kernels."""
    with _lock:
        if digest not in _registered:
            library.add_kernels(digest, *loader.load(source))
            _registered.add(digest)


def cached(compiler: str, source: Source, suffix: str, build: Callable[[Path], None]) -> Path:
    name = hashlib.sha256(f"{compiler}\n{source.text}".encode()).hexdigest()[:32]
    path = (cache_folder("kernels") or _temporary()) / f"{name}{suffix}"
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=path.parent) as draft:  # no reader sees half a file
            build(Path(draft) / path.name)
            (Path(draft) / path.name).replace(path)
    return path


@functools.cache
def _temporary() -> Path:
    folder = tempfile.mkdtemp(prefix="batchfit-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
