"""Where a verb runs. Its pools may go to a GPU; all that is small stays on the CPU."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from batchfit.errors import InputError, check_choice
from batchfit.forks import refuse_if_forked

DEVICES = "auto", "cpu", "gpu"
NO_GPU = (
    'JAX sees no GPU. For an NVIDIA card, run pip install "batchfit[cuda]"; `batchfit doctor` '
    "says whether the driver needs the extra cuda12 instead, and what else is missing."
)
Device = Any
Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")
_wanted: contextvars.ContextVar[str] = contextvars.ContextVar("wanted", default="auto")
_current: contextvars.ContextVar[Device] = contextvars.ContextVar("current", default=None)


def cpus() -> tuple[Device, ...]:
    """The CPU's devices. They check all that a GPU does, so JAX_PLATFORMS cannot leave them out."""
    asked = jax.config.values["jax_platforms"]
    if not asked or "cpu" in asked.split(","):
        return tuple(jax.local_devices(backend="cpu"))
    jax.config.update("jax_platforms", f"{asked},cpu")  # in time, unless JAX has started
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError as error:
        jax.config.update("jax_platforms", asked)
        raise InputError(
            f"JAX has no CPU under JAX_PLATFORMS={asked}, and batchfit needs one beside a GPU. "
            f"Set JAX_PLATFORMS={asked},cpu, or unset it."
        ) from error


def gpus() -> tuple[Device, ...]:
    """Those like the first, as they are to run one program."""
    home = cpus()
    found = [device for device in jax.local_devices() if device not in home]
    return tuple(device for device in found if device.device_kind == found[0].device_kind)


def wanted() -> str:
    return _wanted.get()


def current() -> Device:
    """The one for which programs are compiled now."""
    return _current.get() or cpus()[0]


@contextlib.contextmanager
def on(device: Device) -> Iterator[None]:
    refuse_if_forked()
    token = _current.set(device)
    only = not gpus() and device == jax.local_devices()[0]
    try:
        with contextlib.nullcontext() if only else jax.default_device(device):
            yield
    finally:
        _current.reset(token)


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """Work out constants in the midst of a trace, on the CPU, even if the trace is a GPU's."""
    with jax.ensure_compile_time_eval(), on(cpus()[0]):
        yield


@contextlib.contextmanager
def wanting(device: str, *, whole: bool = False) -> Iterator[None]:
    """With `whole`, a GPU that is asked for gets all the work, and not just the pools."""
    check_choice("device", device, DEVICES)
    refuse_if_forked()
    if device == "gpu" and not gpus():
        raise InputError(f'The device "gpu" was asked for, but {NO_GPU} Or use the device "cpu".')
    token = _wanted.set(device)
    try:
        with on(gpus()[0] if whole and device == "gpu" else cpus()[0]):
            yield
    finally:
        _wanted.reset(token)


def takes_device(
    *, whole: bool = False
) -> Callable[[Callable[Arguments, Found]], Callable[Arguments, Found]]:
    """Obey a verb's keyword `device`. See `wanting`."""

    def decorate(verb: Callable[Arguments, Found]) -> Callable[Arguments, Found]:
        @functools.wraps(verb)
        def placed(*args: Arguments.args, **options: Arguments.kwargs) -> Found:
            device: Any = options.get("device", "auto")
            with wanting(device, whole=whole):
                return verb(*args, **options)

        return placed

    return decorate


def current_name() -> str:
    return "cpu" if current().platform == "cpu" else "gpu"
