"""Ways to run the generated kernels without a GPU."""

import ctypes
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from linalg.test_steps import MEMBERS, check_against_dense

import batchfit as bf
from batchfit.cuda import driver
from batchfit.cuda.backend import CudaBackend
from batchfit.cuda.emit import header
from batchfit.cuda.loaders import Loaded
from batchfit.linalg.term import DOUBLE, IDLE, SINGLE
from experiments.survival import study

HERE = Path(__file__).parent
POINTER = ctypes.c_void_p
LAUNCH = ctypes.CFUNCTYPE(
    ctypes.c_int, POINTER, *[ctypes.c_uint] * 7, POINTER, ctypes.POINTER(POINTER), POINTER
)


def check_steps(shape, team, loader):
    modes = np.resize([DOUBLE, SINGLE, SINGLE, DOUBLE, IDLE], MEMBERS)
    check_against_dense(CudaBackend(MEMBERS, team, loader), shape, modes)


def small_study(**options):
    settings = {"observe": ["1"], "trajectories": 3, "guesses": 30, "dt": 0.05, "steps": 100}
    return bf.basin(study.model(), horizon=5, **settings | options)


def assert_same_answers(found, expected):
    np.testing.assert_array_equal(found.rows["status"], expected.rows["status"])
    assert np.mean(np.isclose(found.rows["cost"], expected.rows["cost"], rtol=1e-3)) > 0.95


@dataclass
class Replayed:
    """Runs each launch in a program of its own, with a thread for each of a block's.

    Every buffer is an allocation of its exact size there, which a sanitizer needs.
    """

    folder: Path
    options: list[str]
    rewrite: Callable[[str], str] = lambda text: text
    name: str = "replayed"
    complaints: list[str] = field(default_factory=list, repr=False)
    callbacks: list = field(default_factory=list, repr=False)

    def load(self, source):
        program, state = (self.folder / f"{name}{len(self.callbacks)}" for name in ("run", "state"))
        kernels = ", ".join(f"(Kernel){name}" for name in source.kernels)
        before, after = (HERE / "replay.cc").read_text().split("// The kernels go here.")
        text = f"#define BATCHFIT_THREADS\n{header('host')}{before}{self.rewrite(source.text)}"
        text += f"\nconst Kernel kKernels[] = {{{kernels}}};{after}"
        words = ["c++", "-std=c++17", "-pthread", "-fno-strict-aliasing", *self.options]
        subprocess.run([*words, "-x", "c++", "-", "-o", program], input=text.encode(), check=True)
        together = int("#define ALONE 0" in source.text)

        def launch(kernel, blocks, _y, _z, threads, _b, _c, shared, stream, parameters, extra):
            count = (ctypes.c_int64 * 3).from_address(parameters[0])[2]
            arguments = (ctypes.c_int64 * (3 + 4 * count)).from_address(parameters[0])
            buffers = list(zip(arguments[3::4], arguments[4::4], strict=True))
            contents = (ctypes.string_at(*buffer) for buffer in buffers)
            state.write_bytes(b"".join([bytes(arguments), *contents]))
            command = [program, state, *map(str, (kernel - 1, blocks, threads, together))]
            run = subprocess.run(command, capture_output=True, text=True)
            if run.returncode:
                self.complaints.append(run.stderr)
                return 700
            with state.open("rb") as file:
                for address, size in buffers:
                    if (after := file.read(size)) != ctypes.string_at(address, size):
                        ctypes.memmove(address, after, size)
            return 0

        self.callbacks.append(LAUNCH(launch))
        return Loaded(driver.address(self.callbacks[-1]), [1, 2][: len(source.kernels)])
