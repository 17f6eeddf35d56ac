"""What a model's equations do suddenly: their switches, and their narrow bumps in time."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.hints import Rows, UserFunction
from batchfit.integrate.breakpoints import Breakpoints, find_breakpoints
from batchfit.integrate.events import Switching
from batchfit.integrate.switches import STATE, TIME, Reading, Sources, Switch
from batchfit.keys import Key
from batchfit.models.model import Model, Parameters
from batchfit.models.parameter import flatten, unflatten

INPUT = "an input"
MOST_THRESHOLDS = 16  # of the state. More are taken to be the bends of a network or a flux.
CHUNK = 512  # times in one call
MOST_CURVES = 512  # numbers at one time


class Timing(NamedTuple):
    """A switch or a curve of the time *moves* if it depends on an unknown."""

    switches: list[Switch]
    curves: list[Sources]
    unknowns: frozenset[str]
    hidden: bool  # a loop has switches that cannot be read
    ramps: bool  # an input may change within a step

    def of_time(self, sources: Sources, moving: bool | None = None) -> bool:
        """Whether these are the time and parameters alone, and move or not as asked."""
        alone = TIME in sources and not sources & {STATE, INPUT}
        return alone and moving in (None, bool(sources & self.unknowns))

    def has(self, moving: bool | None = None) -> bool:
        sources = [*self.curves, *(switch.sources for switch in self.switches)]
        return any(self.of_time(own, moving) for own in sources)

    @property
    def thresholds(self) -> int:
        return sum(switch.size for switch in self.switches if STATE in switch.sources)

    @property
    def in_time(self) -> bool:
        """Whether the time triggers a switch that no grid can be made to end on."""
        return any(
            self.of_time(sources, True)
            or (jumps and STATE not in sources and INPUT in sources)
            and (self.ramps or TIME in sources)
            for sources, jumps, _ in self.switches
        )

    @property
    def between_stops(self) -> Switching | None:
        """For an integrator whose steps end on every switch of the time alone."""
        in_state = 0 < self.thresholds <= MOST_THRESHOLDS
        timed = any(TIME in switch.sources for switch in self.switches)
        return Switching(0, in_state) if in_state or timed else None

    @property
    def compared(self) -> list[str]:
        """The unknowns that decide when something jumps."""
        jumps = [own for own, jumps, _ in self.switches if jumps and own & {TIME, STATE, INPUT}]
        return sorted(self.unknowns.intersection(frozenset[str]().union(*jumps)))


def _reader(
    model: Model, p: Parameters, function: UserFunction | None = None
) -> tuple[Callable[..., Reading], dict[str, np.ndarray]]:
    values = p | dict.fromkeys(model.inputs, np.ones(()))
    numbers = {name: flatten(values[name]) for name in sorted(values)}
    labels = [TIME, STATE, *(INPUT if name in model.inputs else name for name in numbers)]

    def field(t: Array, x: Array, numbers: dict[str, Array]) -> Array:
        now = {name: unflatten(values[name], numbers[name]) for name in values}
        return (function or model.field)(t, x, now)

    def read(t: Array, numbers: dict[str, Array]) -> Reading:
        x = jnp.ones(len(model.states))
        traced, sources = jax.make_jaxpr(field)(t, x, numbers), [frozenset([s]) for s in labels]
        return Reading(traced.jaxpr, traced.consts, [t, x, *numbers.values()], sources)

    return read, numbers


def timing_of(
    model: Model,
    p: Parameters | None = None,
    key: Key = Key(),  # noqa: B008
    measured: bool = False,
) -> Timing:
    """Of its equations, or else of what is `measured`. `key` is that of the model's functions."""
    function = partial(model.measure, list(model.observe.values())) if measured else None

    def found() -> Timing:
        read, numbers = _reader(model, p or model.values(), function)
        switches: list[Switch] = []
        curves: list[Sources] = []
        hidden: list[Sources] = []

        def note(t: Array, numbers: dict[str, Array]) -> None:
            reading = read(t, numbers)
            switches.extend(switch for switch in reading.switches if switch.size)
            hidden.extend(reading.hidden)
            curves.extend(curve.sources for curve in reading.curves)

        with jax.enable_x64(True):
            jax.eval_shape(note, np.float64(0), numbers)
        ramps = any(mode != "hold" for mode in model.inputs.values())
        return Timing(switches, curves, frozenset(model.unknowns), bool(hidden), ramps)

    return key.and_fields(model).and_also("timing", measured).recall(found)


def jumps_in_time(model: Model, function: UserFunction) -> int:
    """At how many times a `function(t, x, p)` may jump. An equality is one."""
    read, numbers = _reader(model, model.values(), function)
    switches: list[Switch] = []
    with jax.enable_x64(True):
        jax.eval_shape(
            lambda *given: switches.extend(read(*given).switches), np.float64(0), numbers
        )
    timed = [own for own in switches if TIME in own.sources]
    return sum(own.size if own.jumps else not own.size for own in timed)


def breakpoints_of(
    model: Model,
    timing: Timing,
    numbers: Rows,
    spans: np.ndarray,
    moving: bool | None = None,
    p: Parameters | None = None,
    key: Key = Key(),  # noqa: B008
) -> list[Breakpoints]:
    """For each row of `spans`, and of each parameter's `numbers`.

    With `moving`, every switch counts, but only the curves that move; with False, nothing that
    moves counts.
    """
    read, typical = _reader(model, p or model.values())
    rows = {name: numbers.get(name, np.tile(v, (len(spans), 1))) for name, v in typical.items()}

    def parts(t: Array, numbers: dict[str, Array]) -> tuple[Array, tuple[Array, Array]]:
        found = read(t, numbers)
        kind = None if moving else moving
        wanted = [own.size and timing.of_time(own.sources, kind) for own in found.switches]
        curves = [curve for curve in found.curves if timing.of_time(curve.sources, moving)]
        modes, guards = (
            [a for a, own in zip(each, wanted, strict=True) if own]
            for each in (found.modes, found.guards)
        )
        operands = [operand for curve in curves for operand in curve.operands]
        return _joined(guards + operands), (_joined(modes), _joined([c.value for c in curves]))

    def at(t: Array, numbers: dict[str, Array]) -> tuple[Array, Array]:
        slopes, (modes, curves) = parts(t, numbers)
        with contextlib.suppress(TypeError):  # a custom_vjp has no slope; its sign must do
            slopes = jax.jvp(lambda t: parts(t, numbers)[0], (t,), (jnp.ones(()),))[1]
        digests = [_digest(jnp.nan_to_num(modes, posinf=0, neginf=0)), _digest(1.0 * (slopes > 0))]
        return jnp.stack(digests), curves[:MOST_CURVES]

    examples = np.zeros(CHUNK), {name: own[np.zeros(CHUNK, int)] for name, own in rows.items()}
    key = key.and_fields(model).and_also("breakpoints", moving)

    def compiled() -> Callable:
        try:
            return compile_function(jax.vmap(at), *examples)
        except NotImplementedError:  # a callback may take one time only
            return compile_function(lambda *rows: jax.lax.map(lambda a: at(*a), rows), *examples)

    program = key.recall(compiled)

    def look(case: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = max(-(-len(t) // CHUNK), 1) * CHUNK
        chunks = (np.pad(a, (0, size - len(t))).reshape(-1, CHUNK) for a in (case, t))
        seen = [
            program(times, {name: own[cases] for name, own in rows.items()})
            for cases, times in zip(*chunks, strict=True)
        ]
        digests, curves = (np.concatenate(part)[: len(t)] for part in zip(*seen, strict=True))
        return digests, curves

    return find_breakpoints(look, spans)


def _joined(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(a, float)) for a in arrays)])


def _digest(whole: Array) -> Array:
    """Of whole numbers, so it is exact in any order of summation."""
    return jnp.sum(whole * np.random.default_rng(0).integers(1, 2**20, len(whole)).astype(float))
