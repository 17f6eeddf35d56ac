"""Check an installation: what it has, whether it computes rightly, and what would speed it up.

Each check stands alone, so that a broken part is reported beside the parts that work.
"""

import os
import platform
import textwrap
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import NamedTuple

from batchfit import __version__, limits
from batchfit.cache import cache_folder, switched_off
from batchfit.errors import BatchfitWarning, InputError, UnavailableError

OK, SLOW, FAILED = "ok", "slow", "FAILED"
LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "orbax-checkpoint"
NEWEST_TESTED_JAX = 0, 12
REINSTALL = "Reinstall batchfit in a new virtual environment."


class Finding(NamedTuple):
    state: str
    found: str
    cure: str = ""


@dataclass(frozen=True)
class Diagnosis:
    findings: dict[str, Finding]

    @property
    def works(self) -> bool:
        return all(finding.state != FAILED for finding in self.findings.values())

    def to_dict(self) -> dict[str, object]:
        checks = {name: finding._asdict() for name, finding in self.findings.items()}
        return {"works": self.works, "checks": checks}

    def summary(self) -> str:
        wrapper = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False)
        wrapper.subsequent_indent, lines = " " * 23, []
        for name, (state, found, cure) in self.findings.items():
            for head, text in ((f"{name:<15}{state:<8}", found), (" " * 23, cure)):
                wrapper.initial_indent = head
                lines += wrapper.wrap(text)
        slow = any(finding.state == SLOW for finding in self.findings.values())
        verdict = "works, but could be faster" if slow else "works at full speed"
        return "\n".join([*lines, f"batchfit {verdict if self.works else 'does not work here'}."])


def doctor() -> Diagnosis:
    findings = {}
    for name, check in CHECKS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the findings say the same
            try:
                findings[name] = check()
            except InputError as error:  # which names its own cure
                findings[name] = Finding(FAILED, str(error))
            except Exception as error:
                found = f"{type(error).__name__}: {error}"
                findings[name] = Finding(FAILED, found[:400], REINSTALL)
    return Diagnosis(findings)


def _system() -> Finding:
    system = f"{platform.system()} {platform.machine()}"
    return Finding(OK, f"batchfit {__version__}, Python {platform.python_version()}, {system}")


def _libraries() -> Finding:
    found = ", ".join(f"{name} {metadata.version(name)}" for name in LIBRARIES)
    if tuple(map(int, metadata.version("jax").split(".")[:2])) > NEWEST_TESTED_JAX:
        found += ". This JAX is newer than any that batchfit was tested with."
    return Finding(OK, found)


def _devices() -> Finding:
    from batchfit.device import cpus

    devices = cpus()
    return Finding(OK, f"{len(devices)} x {devices[0].device_kind}")


def _gpu() -> Finding:
    from batchfit import device
    from batchfit.cuda import driver, nvrtc

    if gpus := device.gpus():
        return Finding(OK, f"{len(gpus)} x {gpus[0].device_kind}")
    if not (count := driver.cards()):
        return Finding(OK, "There is none, or it has no driver.")
    cure = f'Run: pip install "batchfit[{nvrtc.extra()}]"'
    if "cuda" not in (os.environ.get("JAX_PLATFORMS") or "cuda"):
        cure = "Unset JAX_PLATFORMS."
    elif driver.version()[0] < 12:
        cure = f"Update the driver to one that runs CUDA 13. {cure}"
    return Finding(SLOW, f"NVIDIA's driver has {count}, but JAX sees none.", cure)


def _gpu_compiler() -> Finding:
    from batchfit import device
    from batchfit.cuda import driver, nvrtc

    try:
        found = "NVRTC {}.{}".format(*nvrtc.version())
        if gpus := device.gpus():
            target = nvrtc.target_of(gpus[0].local_hardware_id or 0)
            found += " for {}, and a driver for CUDA {}.{}".format(target, *driver.version())
    except UnavailableError as error:
        if device.gpus():
            return Finding(SLOW, "Large jobs cannot use the GPU.", str(error))
        return Finding(OK, "NVRTC is not installed, and only a GPU needs it.")
    return Finding(OK, found)


def _gpu_fit() -> Finding:
    from batchfit import device

    if not device.gpus():
        return Finding(OK, "It needs a GPU.")
    if os.environ.get("BATCHFIT_BACKEND") in ("native", "cuda-host"):
        return Finding(SLOW, "BATCHFIT_BACKEND keeps all work on the CPU.", "Unset it.")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The GPU path is not used")
        try:
            return _fit("gpu")
        except BatchfitWarning as warning:
            return Finding(SLOW, str(warning))


def _limits() -> Finding:
    cores, memory = limits.cores(), limits.memory()
    count = f"{cores.amount} core{'s' * (cores.amount > 1)}"
    return Finding(OK, f"{count} ({cores.source}), {memory.amount / 1e9:.3g} GB ({memory.source})")


def _kernel() -> Finding:
    from batchfit.tapes import library

    if failure := library.failure():
        return Finding(SLOW, f"It is not available: {failure}.", library.CURE)
    used, best = (library.INSTRUCTION_SETS[k] for k in library.instruction_sets())
    found = f"{used}, {library.load_kernel()} lanes"
    if used != best:
        return Finding(SLOW, found, f"This processor has {best}. Unset BATCHFIT_ISA.")
    return Finding(OK, found)


def _back_end() -> Finding:
    from batchfit.linalg.backend import Shape, choose_backend

    small, large = (choose_backend(Shape(200, block, 2, 2)).name for block in (9, 80))
    found = f"{small} for 9 states, {large} for 80"
    if (forced := os.environ.get("BATCHFIT_BACKEND") or "auto") not in ("auto", "native"):
        return Finding(SLOW, found, f"BATCHFIT_BACKEND forces {forced}. Unset it.")
    return Finding(OK, found)


def _cache() -> Finding:
    if variable := switched_off():
        return Finding(SLOW, "It is switched off.", f"Unset {variable}.")
    if folder := cache_folder("programs"):
        return Finding(OK, str(folder.parent))
    cure = "Set BATCHFIT_CACHE to a folder that you can write to, and no other user can."
    return Finding(SLOW, "There is none, so every command compiles afresh.", cure)


def _checkpoints() -> Finding:
    import tempfile
    from pathlib import Path

    import numpy as np

    from batchfit.ensemble.snapshots import read_snapshot, write_snapshot

    numbers = np.arange(3) + np.pi
    with tempfile.TemporaryDirectory() as folder:
        write_snapshot(Path(folder) / "members", {"x": numbers})
        back = read_snapshot(Path(folder) / "members")["x"]
    if not np.array_equal(back, numbers):
        return Finding(FAILED, "A snapshot came back changed.", REINSTALL)
    return Finding(OK, "A snapshot was written and read back.")


def _fit(device: str = "cpu") -> Finding:
    """x' = k (1 - x^2) has the solution tanh(k t). It is written so as to try the tapes."""
    import jax.numpy as jnp
    import numpy as np
    from jax.scipy.special import erf, erfc

    from batchfit.data.data import Data
    from batchfit.models.ode import ODE
    from batchfit.models.parameter import Parameter
    from batchfit.tasks.fit import fit

    model = ODE(
        lambda t, x, p: p["k"] * (erf(x) + erfc(x) - jnp.sinh(jnp.arcsinh(x)) ** 2),
        states=["x"],
        parameters={"k": Parameter(1.0, lower=0.1, upper=3)},
        observe={"y": lambda t, x, p: jnp.tanh(x[0])},
        initial={"x": 0},
    )
    t, rate, started = np.linspace(0, 3, 12), 0.7, time.perf_counter()
    if device == "cpu" and os.environ.get("BATCHFIT_BACKEND") == "cuda":
        device = "auto"
    result = fit(model, Data(t, {"y": np.tanh(np.tanh(rate * t))}), starts=4, device=device)
    error, path = abs(result.parameters["k"] / rate - 1), result.provenance["path"]
    found = (
        f"A fit on the {path['backend']} back end came within {error:.0e} of a closed form, "
        f"in {time.perf_counter() - started:.1f} s."
    )
    if not error < 1e-5:
        return Finding(FAILED, found, f"Try BATCHFIT_BACKEND=blocked. {REINSTALL}")
    if causes := set(path["off_tape"].values()):
        older = "{}.{}".format(*NEWEST_TESTED_JAX)
        cure = f"Upgrade batchfit, or run: pip install 'jax=={older}.*'"
        return Finding(SLOW, f"{found} It left the tapes for {', '.join(sorted(causes))}.", cure)
    return Finding(OK, found)


CHECKS: dict[str, Callable[[], Finding]] = {
    "system": _system,
    "libraries": _libraries,
    "devices": _devices,
    "limits": _limits,
    "kernel": _kernel,
    "back ends": _back_end,
    "compile cache": _cache,
    "checkpoints": _checkpoints,
    "self-check": _fit,
    "GPU": _gpu,
    "GPU compiler": _gpu_compiler,
    "GPU check": _gpu_fit,
}
