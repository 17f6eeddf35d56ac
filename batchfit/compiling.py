"""Compilation that follows a user's edits, and never repeats.

A cache keyed on function objects would miss an edited global in a user's model. So a function is
traced afresh on every call, and executables are keyed on the lowered program. Arrays that it
closes over are copied and passed as arguments: new values then compile nothing, and JAX cannot
confuse their float64 buffers with float32 ones that it made outside `jax.enable_x64`.
"""

import contextlib
import contextvars
import functools
import hashlib
import itertools
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, subjaxprs

from batchfit import device
from batchfit.collector import no_collection
from batchfit.disk_cache import programs_folder
from batchfit.forks import refuse_if_forked
from batchfit.keys import Key
from batchfit.lapack import in_pieces
from batchfit.limits import cores

# Of each group, the first option that this version of XLA knows. A threaded FFT can deadlock in the
# same way as LAPACK. The older emitters compile in half the time; JAX 0.12 no longer has them.
CPU_OPTIONS: list[dict[str, object]] = [
    {"xla_cpu_multi_thread_eigen": False},
    {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 2},
]
# A choice among kernels by their timings would round differently from one process to the next.
GPU_OPTIONS: list[dict[str, object]] = [{"xla_gpu_autotune_level": 0}]
_OWN_DERIVATIVES = "custom_", "call_hi", "stop_gradient", "linear_call"  # how primitives begin
_NOVEL = f"_{secrets.token_hex(8)}"
_waiting: contextvars.ContextVar[list[Callable[[], object]]] = contextvars.ContextVar("waiting")


@dataclass(frozen=True, eq=False)
class Executable:
    """JAX's, in a form that can be pickled."""

    run: jax.stages.Compiled
    bytes: int  # see `bytes_of`
    lapack: bool  # whether it calls any
    serialised: tuple | None = None  # one that was loaded cannot be serialised again
    calls_back: bool = False  # into Python, which may then read globals that have changed

    def __reduce__(self) -> tuple:
        from jax.experimental.serialize_executable import serialize

        runtime: Any = self.run.runtime_executable()
        ids = [own.id for own in runtime.local_devices()]
        return _loaded, (self.serialised or serialize(self.run), ids, self.bytes, self.lapack)


def _loaded(serialised: tuple, ids: list[int], size: int, lapack: bool) -> Executable:
    from jax.experimental.serialize_executable import deserialize_and_load

    known = {own.id: own for own in device.current().client.local_devices()}
    on, (code, inputs, outputs) = [known[number] for number in ids], serialised
    with jax.enable_x64(True):
        if lapack:  # JAX finds the library as it lowers its first call
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
        run = deserialize_and_load(code, inputs, outputs, on[0].client, on)
    return Executable(run, size, lapack, serialised)


@dataclass(frozen=True, eq=False)
class Compiled:
    """It may be called from any thread."""

    executable: Executable
    constants: list[np.ndarray]
    structure: Any  # of its results

    def __call__(self, *args: object) -> Any:
        refuse_if_forked()
        with jax.enable_x64(True):
            results = self.executable.run(self.constants, jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, results)

    @property
    def bytes(self) -> int:
        return self.executable.bytes


def bytes_of(executable: jax.stages.Compiled) -> int:
    """The memory of one call, on one device."""
    parts = (f"{part}_size_in_bytes" for part in ("argument", "output", "temp"))
    sizes = executable.memory_analysis()
    return sum(getattr(sizes, part, 0) for part in parts)


def compile_function(
    function: Callable[..., object], *examples: object, hasty: bool = False
) -> Compiled:
    """`function`, compiled in float64 for the current device, and arguments like `examples`.

    If it is `hasty`, a CPU's code is not optimised, which halves the wait for it.
    """
    with jax.enable_x64(True), device.on(device.current()), no_collection():
        # What JAX's own cache gives cannot go into ours, so a new name hides it.
        both = jax.config.values["jax_compilation_cache_dir"] and programs_folder()
        lowered, constants, shapes, _ = _lower(function, examples, _NOVEL if both else "")
        options = _options(device.current().platform)
        if hasty and device.current().platform == "cpu":
            options = options | {"xla_backend_optimization_level": 0}
        return Compiled(_cached(lowered, options), constants, jax.tree.structure(shapes))


def _lower(
    function: Callable, examples: tuple, suffix: str = ""
) -> tuple[jax.stages.Lowered, list, object, Jaxpr]:
    """The program, its constants, its results' shapes and its jaxpr."""
    on_cpu = device.current().platform == "cpu"
    # Otherwise a GPU multiplies float32 matrices with 10 bits of each entry.
    with contextlib.nullcontext() if on_cpu else jax.default_matmul_precision("highest"):
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    if on_cpu:
        closed = in_pieces(closed)
    constants = [np.array(constant) for constant in closed.consts]

    def program(constants: list, arguments: list) -> list:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *arguments)

    program.__name__ = getattr(function, "__name__", "program") + suffix
    # Were unused arguments dropped, functions that read different ones would lower to one text.
    lowered = jax.jit(program, keep_unused=True).lower(constants, jax.tree.leaves(examples))
    return lowered, constants, shapes, closed.jaxpr


def fingerprint(function: Callable, *examples: object, depth: int = 2) -> bytes | None:
    """A digest of what `function` computes now, or None if it calls back into Python.

    Neither a custom rule nor `stop_gradient` shows in the function's own program, so where there
    is one, `depth` derivatives count too.
    """
    with jax.enable_x64(True), device.on(device.cpus()[0]), no_collection():
        lowered, constants, shapes, jaxpr = _lower(function, examples)
        text = lowered.as_text()
    if "callback" in text:
        return None
    parts: list[bytes | None] = [text.encode(), *(constant.tobytes() for constant in constants)]
    names = {equation.primitive.name for equation in equations(jaxpr)}
    if depth and any(name.startswith(_OWN_DERIVATIVES) for name in names):

        def forwards(args: tuple, tangents: tuple) -> object:
            return jax.jvp(function, args, tangents)

        def backwards(args: tuple, cotangents: object) -> object:
            return jax.vjp(function, *args)[1](cotangents)

        try:
            parts.append(fingerprint(forwards, examples, examples, depth=depth - 1))
        except TypeError:  # a custom_vjp offers reverse mode only
            results = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes)
            parts.append(fingerprint(backwards, examples, results, depth=0))
    return None if None in parts else hashlib.sha256(b"".join(filter(None, parts))).digest()


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """At any depth."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def apply_equation(jaxpr: Jaxpr, equation: JaxprEqn, operands: Sequence[Any]) -> list:
    """The results of one of its equations, for other operands. A literal keeps its own value."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {atom: own for atom, own in pairs if not isinstance(atom, Literal)}
    unnamed = jaxpr.debug_info.with_unknown_names()
    alone = Jaxpr([], [*given], equation.outvars, [equation], equation.effects, unnamed)
    return jax.core.eval_jaxpr(alone, [], *given.values())


def evaluate(function: Callable[..., object], *args: object) -> Any:
    """`function(*args)`, compiled in float64, as NumPy arrays."""
    return jax.tree.map(np.asarray, compile_function(function, *args)(*args))


@functools.cache
def _options(platform: str) -> dict[str, Any]:
    def is_known(option: tuple) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(dict([option]))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    groups = {"cpu": CPU_OPTIONS, "gpu": GPU_OPTIONS}.get(platform, [])
    return dict(o for group in groups for o in itertools.islice(filter(is_known, group.items()), 1))


def _cached(lowered: jax.stages.Lowered, options: dict[str, Any]) -> Executable:
    text = lowered.as_text().replace(_NOVEL, "", 1)
    signature = str(jax.tree.map(lambda info: (info.shape, info.dtype), lowered.args_info))
    digest = hashlib.sha256((text + signature + str(options)).encode()).digest()
    # The text does not say which Python function a callback calls.
    key = Key() if (calls_back := "callback" in text) else Key(("executable", digest))

    def make() -> Executable:
        run = _compiled(lowered, options)
        return Executable(run, bytes_of(run), "@lapack" in text, calls_back=calls_back)

    return key.recall(make, traced=True)


@contextlib.contextmanager
def meanwhile(*works: Callable[[], object]) -> Iterator[None]:
    """Do the `works` when a core is spare: while a program compiles, or in `catch_up`."""
    home = device.current()  # the program that they wait for may be a GPU's

    def here(work: Callable[[], object]) -> None:
        with device.on(home):
            work()

    token = _waiting.set([functools.partial(here, work) for work in works])
    try:
        yield
    finally:
        _waiting.reset(token)


def catch_up() -> None:
    """Do what waits for a spare core."""
    while waiting := _waiting.get([]):
        _alone(waiting.pop(0))


def _alone(work: Callable[[], object]) -> None:
    with meanwhile():
        work()


def _compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    if not (waiting := _waiting.get([])) or cores().amount < 2:
        return lowered.compile(options)

    def aside() -> jax.stages.Compiled:
        with jax.enable_x64(True):
            return lowered.compile(options)

    # XLA moves to the other thread, so that a user's functions are only ever traced in this one.
    with ThreadPoolExecutor(1) as thread:
        compiling = thread.submit(aside)
        while waiting and not compiling.done():
            _alone(waiting.pop(0))
        return compiling.result()
