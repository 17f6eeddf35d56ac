"""The model linearised along one experiment.

    dx[n+1] = A[n] dx[n] + B[n] dp,    dy[k] = C[k] dx[node of k] + D[k] dp,    dx[0] = G dp + free

There is a node at every sample, and another wherever perturbations have grown MOST_GROWTH times
since the last one. So no A[n] is large, however chaotic the model or sparse the samples.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.observability.collocation import STAGES, Field, Step, linearised, radau_step
from batchfit.analysis.observability.switched import method_for_switches, switched_step
from batchfit.analysis.observability.unknowns import UnknownsLayout
from batchfit.compiling import compile_function, evaluate
from batchfit.errors import InputError
from batchfit.hints import Number, Values
from batchfit.integrate.adaptive import Method
from batchfit.models.map import Map
from batchfit.models.model import Model, Observation, Parameters, ramp

TOLERANCE = 1e-9  # of an estimate of order five; the step itself is of order nine
SHORTEST_STEP = 1e-13  # of the interval. It is taken whatever its error, to get across a jump.
MOST_GROWTH = 30.0
MOST_STEPS_PER_NODE = 200
MOST_FORCED_STEPS = 100  # at the shortest step, in one node
MOST_EXTRA_NODES = 100_000
CHUNK = 128


class Diverged(InputError):
    """The solution, or its derivative, does not reach the end of the record."""


@dataclass(frozen=True)
class Record:
    """One experiment: its model, where it starts, and what is measured when.

    `t` rises strictly from the start. `counts` says how many values each channel has at each time,
    and `weights` sums their 1 / variance, where NaN stands for an unknown variance.
    """

    model: Model
    values: Parameters
    t: np.ndarray
    rows: np.ndarray  # the place in `t` of each row of the data
    start: np.ndarray  # of the states that the model's `initial` leaves unknown
    counts: np.ndarray  # times x channels
    weights: np.ndarray  # times x channels
    inputs: dict[str, np.ndarray]  # for each interval, the input at its two ends
    fitted: np.ndarray | None = None  # times x states, NaN where there is no estimate
    name: str = ""
    number: int = 0


class LinearModel(NamedTuple):
    x: np.ndarray  # nodes x states
    peak: np.ndarray  # nodes x states: the largest size so far
    steps: np.ndarray  # [A B]: nodes - 1 x states x (states + unknowns)
    sampled: np.ndarray  # the node of each time
    y: np.ndarray  # times x channels, before any logarithm
    outputs: np.ndarray  # [C D]: times x channels x (states + unknowns)
    initial: np.ndarray  # G: states x unknowns


class _Walk(NamedTuple):
    interval: Array
    elapsed: Array
    h: Array
    x: Array
    peak: Array
    failed: Array


_Crossed = tuple[_Walk, Array]  # the walk at the next node, and [A B] of the way there


class Tangent:
    """Linearises any record of up to `length` times, with one compiled program."""

    def __init__(
        self, model: Model, layout: UnknownsLayout, observations: Sequence[Observation], length: int
    ) -> None:
        self.model, self.layout, self.observations = model, layout, observations
        self.length = max(64, 1 << (length - 1).bit_length())
        self._method: Method | None = None
        self._programs: dict[str, Callable[..., object]] = {}

    def __call__(self, record: Record, *, follow_fit: bool = False) -> LinearModel:
        """Along an exact solution; or, to follow a fit, from its state at every sample."""
        q, known = self.layout.split(record.values)
        x0, initial = self._start(record, q, known)
        if "_nodes" not in self._programs and not self.model.discrete:
            self._method = method_for_switches(self.model, record.values, record.t, x0)
        fitted = np.full((len(record.t), len(x0)), np.nan)
        if follow_fit and record.fitted is not None:
            fitted = record.fitted
        t, fitted, inputs = jax.tree.map(self._padded, (record.t, fitted, record.inputs))
        last = np.int64(len(record.t) - 1)
        walk = _Walk(np.int64(0), np.float64(0), np.float64(0), x0, np.abs(x0), np.False_)  # type: ignore[arg-type]
        chunks: list[tuple] = []
        while not chunks or (walk.interval < last and not walk.failed):
            walk, nodes = self._run(self._nodes, walk, (t, last, fitted, inputs), q, known)
            chunks.append(nodes)
            if len(chunks) * CHUNK > last + MOST_EXTRA_NODES:
                raise InputError(
                    f"The model changes too fast to be followed to t = {record.t[-1]:g}: it is at "
                    f"t = {t[walk.interval] + walk.elapsed:g} after {MOST_EXTRA_NODES:,} steps or "
                    "more. Check the units of time and of the rates, or take a shorter record."
                )
        if walk.failed:
            raise _diverged(record, float(t[walk.interval] + walk.elapsed), walk.x)
        used, landed, x, peak, steps = (np.concatenate(part) for part in zip(*chunks, strict=True))
        x, peak = np.vstack([x0, x[used]]), np.vstack([np.abs(x0), peak[used]])
        sampled = np.append(0, 1 + np.flatnonzero(landed[used]))
        now = {name: np.append(u[:, 0], u[-1:, 1]) for name, u in record.inputs.items()}
        states, now = jax.tree.map(self._padded, (x[sampled], now))
        y, outputs = (part[: last + 1] for part in self._run(self._read, t, states, now, q, known))
        return LinearModel(x, peak, steps[used], sampled, y, outputs, initial)

    def _padded(self, array: np.ndarray) -> np.ndarray:
        if not len(array):
            return np.zeros((self.length, *array.shape[1:]))
        return array[np.minimum(np.arange(self.length), len(array) - 1)]

    def _run(self, function: Callable[..., object], *args: object) -> Any:
        if function.__name__ not in self._programs:
            self._programs[function.__name__] = compile_function(function, *args)
        return jax.tree.map(np.asarray, self._programs[function.__name__](*args))

    def _start(self, record: Record, q: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, ...]:
        model = record.model
        if not model.initial:
            return record.start, np.zeros((len(record.start), len(q)))

        def start(t: Number, x: Array, q: Array, known: Array) -> Array:
            p = self.layout.join(q, known)
            for state in model.initial:
                x = x.at[model.states.index(state)].set(model.initial_value(state, p))
            return x

        def both(x: Array, q: Array, known: Array) -> tuple[Array, Array]:
            return linearised(lambda t, x, q: start(t, x, q, known), 0.0, x, q)

        x0, jacobian = evaluate(both, np.nan_to_num(record.start), q, known)
        return x0, jacobian[:, len(x0) :]

    def _read(
        self, t: Array, states: Array, inputs: dict, q: Array, known: Array
    ) -> tuple[Array, Array]:
        def read(t: Array, x: Array, inputs: dict) -> tuple[Array, Array]:
            def measure(t: Array, x: Array, q: Array) -> Array:
                p = self.layout.join(q, known) | inputs
                return self.model.measure(self.observations, t, x, p)

            return linearised(measure, t, x, q)

        return jax.vmap(read)(t, states, inputs)

    def _nodes(self, walk: _Walk, record: tuple, q: Array, known: Array) -> tuple[_Walk, tuple]:
        """The next CHUNK nodes. Those after the record's end are marked unused."""
        t, last, fitted, inputs = record

        def node(walk: _Walk, _: None) -> tuple[_Walk, tuple]:
            begin, length = t[walk.interval], t[walk.interval + 1] - t[walk.interval]
            ends = {name: u[walk.interval] for name, u in inputs.items()}

            def field(elapsed: Number, x: Array, q: Array) -> Array:
                forcing = ramp(self.layout.join(q, known), ends, 0.0, length)
                return self.model.field(begin + elapsed, x, forcing(elapsed))

            used = (walk.interval < last) & ~walk.failed
            if isinstance(self.model, Map) or self.model.closed:
                walk, jacobian = _iterate(field, walk, q, length, used)
            else:
                step = partial(switched_step, self._method, begin) if self._method else radau_step
                walk, jacobian = _integrate(partial(step, field), walk, q, length, used)
            landed = used & (walk.elapsed >= length)
            estimate = fitted[walk.interval + 1]
            walk = walk._replace(
                interval=walk.interval + landed,
                elapsed=jnp.where(landed, 0.0, walk.elapsed),
                x=jnp.where(landed & ~jnp.isnan(estimate), estimate, walk.x),
            )
            return walk, (used, landed, walk.x, walk.peak, jacobian)

        return jax.lax.scan(node, walk, None, length=CHUNK)


def _iterate(field: Field, walk: _Walk, q: Array, length: Array, used: Array) -> _Crossed:
    x, jacobian = linearised(field, 0.0, walk.x, q)
    good = used & (jnp.abs(x) < 1e150).all() & jnp.isfinite(jacobian).all()
    x = jnp.where(good, x, walk.x)
    elapsed, peak = jnp.where(good, length, 0.0), jnp.maximum(walk.peak, jnp.abs(x))
    failed = walk.failed | (used & ~good)
    return walk._replace(elapsed=elapsed, x=x, peak=peak, failed=failed), jacobian


def _integrate(
    stepper: Callable[..., Step], walk: _Walk, q: Array, length: Array, used: Array
) -> _Crossed:
    """Adaptive steps to the end of the interval, or until perturbations have grown."""
    size = len(walk.x)
    shortest = SHORTEST_STEP * length

    def unfinished(state: tuple) -> Array:
        walk, jacobian, count, _ = state
        unit = jnp.where(walk.peak > 0, walk.peak, jnp.inf)
        growth = jnp.abs(jacobian[:, :size] * walk.peak / unit[:, None]).max()
        going = used & ~walk.failed & (walk.elapsed < length)
        return going & (growth < MOST_GROWTH) & (count < MOST_STEPS_PER_NODE)

    def attempt(state: tuple) -> tuple:
        walk, jacobian, count, forced = state
        wanted = jnp.where(walk.h > 0, jnp.maximum(walk.h, shortest), 1e-6 * length)
        lands = walk.elapsed + 1.01 * wanted >= length
        h = jnp.where(lands, length - walk.elapsed, wanted)
        step = stepper(walk.elapsed, walk.x, q, h, walk.peak)
        stuck = (step.error > TOLERANCE) & (wanted <= shortest)
        sound = (jnp.abs(step.x) < 1e150).all() & jnp.isfinite(step.jacobian).all()
        # A jump is crossed by force; a blow-up, where perturbations grow within the step, is not.
        sound &= ~stuck | (jnp.diag(step.jacobian).max() < 1.001)
        accepted = sound & ((step.error <= TOLERANCE) | stuck)
        factor = jnp.clip(0.8 * (TOLERANCE / step.error) ** (1 / (STAGES + 1)), 0.1, 4.0)
        chained = step.jacobian[:, :size] @ jacobian
        chained = chained.at[:, size:].add(step.jacobian[:, size:])
        reached = jnp.where(lands, length, walk.elapsed + h)
        hopeless = (stuck & ~sound) | (forced >= MOST_FORCED_STEPS)
        walk = walk._replace(
            elapsed=jnp.where(accepted, reached, walk.elapsed),
            h=jnp.where(accepted & (h < wanted), jnp.maximum(wanted, h * factor), h * factor),
            x=jnp.where(accepted, step.x, walk.x),
            peak=jnp.where(accepted, step.peak, walk.peak),
            failed=hopeless | (jnp.abs(walk.x) > 1e140).any(),
        )
        return walk, jnp.where(accepted, chained, jacobian), count + 1, forced + stuck

    identity = jnp.eye(size, size + len(q))
    return jax.lax.while_loop(unfinished, attempt, (walk, identity, 0, 0))[:2]


def _diverged(record: Record, time: float, x: Values) -> Diverged:
    largest = int(np.argmax(np.abs(x)))
    where = f" of {record.name}" if record.name else ""
    return Diverged(
        f"The trajectory{where} diverges or stops being a number near t = {time:.6g}, where "
        f"{record.model.states[largest]} is {float(x[largest]):.3g}. Check the parameters' values, "
        "the initial values and the `guess` ranges, or end the record earlier."
    )
