"""Where a generated source is built and run: on a card, on the CPU, or nowhere.

Builds are kept on disk, under the digest of their source, their compiler and its options.
"""

import atexit
import contextlib
import ctypes
import functools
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

from batchfit.cache import cache_folder, entry_in, read_entry, write_entry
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

        def build() -> bytes:
            return nvrtc.compile_for(self.target, source.text).cubin

        with cached(f"{nvrtc.version()} {nvrtc.OPTIONS} {self.target}", source, build) as cubin:
            return Loaded(*driver.load(cubin, source.kernels))


@dataclass(frozen=True)
class OnHost:
    name: str = "cuda-host"

    def load(self, source: Source) -> Loaded:
        try:
            built = ctypes.CDLL(str(host_build(source)))
        except OSError as error:
            raise UnavailableError(str(error)) from None
        launch, *kernels = (driver.address(built[name]) for name in ("launch", *source.kernels))
        return Loaded(launch, kernels)


def host_build(source: Source) -> Path:
    """A shared library of the source, in a folder of this process's own."""
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *HOST_OPTIONS]
    if not shutil.which(command[0]):
        raise UnavailableError(f"There is no C++ compiler {command[0]}. Install one, or set CXX.")

    compiler = f"{command} {os.uname().machine} {header('host')}"
    path = entry_in(_temporary(), compiler + source.text).with_suffix(".so")

    def build() -> bytes:
        words = [*command, "-x", "c++", "-", "-o", str(path)]
        run = subprocess.run(
            words, input=header("host") + source.text, capture_output=True, text=True
        )
        if run.returncode:
            raise UnavailableError(f"{command[0]} could not build a kernel: {run.stderr[:1000]}")
        return path.read_bytes()

    if not path.exists():  # writing over a library that is loaded would crash
        with cached(compiler, source, build) as content:
            path.write_bytes(content)
    return path


def register(digest: int, source: Source, loader: Loader) -> None:
    """Build a source, and tell the handler its kernels."""
    with _lock:
        if digest not in _registered:
            library.add_kernels(digest, *loader.load(source))
            _registered.add(digest)


@contextlib.contextmanager
def cached(compiler: str, source: Source, build: Callable[[], bytes]) -> Iterator[bytes]:
    """The build from the disk, or else a new one, which is kept unless using it fails."""
    folder = cache_folder("kernels")
    entry = entry_in(folder or _temporary(), f"{compiler}\n{source.text}")
    kept = read_entry(entry)
    yield (content := kept or build())
    if kept is None:
        write_entry(entry, content)


@functools.cache
def _temporary() -> Path:
    folder = tempfile.mkdtemp(prefix="batchfit-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
