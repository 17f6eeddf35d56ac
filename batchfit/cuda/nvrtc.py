"""NVIDIA's run-time compiler, which needs neither a card nor a driver."""

import ctypes
import functools
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

from batchfit.cuda import driver
from batchfit.errors import UnavailableError

OPTIONS = "--std=c++17", "--ptxas-options=-v", "--disable-warnings"
_USAGE = re.compile(
    r"Function properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
    r"(\d+) bytes spill loads\n.*?Used (\d+) registers"
)


class Usage(NamedTuple):
    """Of one thread."""

    registers: int
    spill_bytes: int  # stored or loaded, whichever is more
    stack_bytes: int


class Compiled(NamedTuple):
    ptx: str
    cubin: bytes
    usage: dict[str, Usage]  # by kernel


def _candidates() -> list[str]:
    """The libraries to try: first those that the driver can run, and of them pip's."""
    folders = [
        Path(entry) / "nvidia" / part for entry in sys.path for part in ("cu13", "cuda_nvrtc")
    ]
    folders.append(Path(os.environ.get("CUDA_HOME") or "/usr/local/cuda"))
    pattern = "lib*/libnvrtc.so.1[2-9]"
    names = [str(path) for own in folders for path in sorted(own.glob(pattern), reverse=True)]
    newest = driver.version()[0] if driver.cards() else 99
    return sorted([*names, "libnvrtc.so.13", "libnvrtc.so.12"], key=lambda n: int(n[-2:]) > newest)


def extra() -> str:
    """The extra of batchfit that suits the installed driver."""
    return "cuda12" if driver.cards() and driver.version()[0] == 12 else "cuda"


@functools.cache
def _library() -> ctypes.CDLL:
    for name in _candidates():
        try:
            for beside in Path(name).parent.glob("libnvrtc-builtins.so.*.*") if "/" in name else ():
                ctypes.CDLL(str(beside))  # NVRTC opens it by its bare name
            return ctypes.CDLL(name)
        except OSError:
            continue
    raise UnavailableError(
        f'NVIDIA\'s compiler NVRTC is not installed. Run: pip install "batchfit[{extra()}]", or on '
        'a machine without a GPU, pip install "batchfit[cuda-compile]"'
    )


def version() -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _library().nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


def target_of(ordinal: int) -> str:
    """A card's architecture, if the driver can run what NVRTC makes for it."""
    if (own := driver.version())[0] < (needed := version()[0]):
        other = f', or run: pip install "batchfit[{extra()}]"' * (own[0] == 12)
        raise UnavailableError(
            f"NVIDIA's driver runs CUDA {own[0]}.{own[1]}, but the installed compiler is of CUDA "
            f"{needed}. Update the driver{other}."
        )
    return driver.target(ordinal)


def compile_for(target: str, text: str) -> Compiled:
    library, program = _library(), ctypes.c_void_p()

    def fetch(what: str) -> bytes:
        size = ctypes.c_size_t()
        library[f"nvrtcGet{what}Size"](program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        library[f"nvrtcGet{what}"](program, buffer)
        return buffer.raw

    fresh = ["--no-cache"] * (version() >= (12, 9))  # a hit in its cache would give no log
    options = [option.encode() for option in (*OPTIONS, *fresh, f"--gpu-architecture={target}")]
    library.nvrtcCreateProgram(ctypes.byref(program), text.encode(), b"batchfit.cu", 0, None, None)
    try:
        words = (ctypes.c_char_p * len(options))(*options)
        failed = library.nvrtcCompileProgram(program, len(options), words)
        log = fetch("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if failed:
            raise UnavailableError(f"NVRTC could not build a kernel for {target}: {log[:1000]}")
        return Compiled(fetch("PTX").rstrip(b"\0").decode(), fetch("CUBIN"), usage_in(log))
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))


def usage_in(log: str) -> dict[str, Usage]:
    """From what `ptxas -v` says."""
    return {
        name: Usage(int(registers), max(int(stores), int(loads)), int(stack))
        for name, stack, stores, loads, registers in _USAGE.findall(log)
    }
