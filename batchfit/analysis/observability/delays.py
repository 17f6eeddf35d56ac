"""The Jacobian of delay coordinates, by the state x and the unknown parameters p:

    G(x, p) = (y(-b s), ..., y(-s), y(0), y(d), ..., y(f d)),    y(u) = h(flow(u; x, p), p),

with b backward coordinates s apart and f forward ones d apart. One flow in each direction visits
the lags of every delay, so more delays and more numbers of coordinates cost little more.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.observability.swarm import Sample, Scales, Swarm, across, integrate, iterate
from batchfit.analysis.observability.unknowns import UnknownsLayout, readings
from batchfit.compiling import compile_function, evaluate
from batchfit.errors import InputError
from batchfit.hints import UserFunction
from batchfit.models.map import Map
from batchfit.models.model import Model, Observation, Parameters

MOST_STEPS = 20_000  # between two lags
CHUNK = 32
MOST_NUMBERS = 2**23  # in one chunk's Jacobians


def lag_table(
    delays: np.ndarray, backward_delays: np.ndarray, before: int, count: int
) -> np.ndarray:
    """Delays x coordinates: the backward lags, zero, then the forward ones."""
    steps = np.arange(count) - before
    return steps * np.where(steps < 0, backward_delays[:, None], delays[:, None])


def delay_jacobians(
    model: Model,
    layout: UnknownsLayout,
    observations: Sequence[Observation],
    points: Sample,
    lags: np.ndarray,
    scales: Scales,
    inverse: UserFunction | None,
) -> Iterator[np.ndarray]:
    """Chunk after chunk of points: delays x points x coordinates x channels x unknowns."""
    t, x = points
    q, known = layout.split(layout.template)
    size = x.shape[1]
    resolution = 2.0 ** (np.floor(np.log2(np.abs(lags).max() or 1.0)) - 40)
    _, first, table = np.unique(np.round(lags / resolution), return_index=True, return_inverse=True)
    visited = lags.ravel()[first]
    gaps = np.diff(np.append(0, visited[visited < 0][::-1])), np.diff(visited[visited >= 0])

    def coordinates(shift: Array, t: Array, x: Array, gaps: tuple, scales: Scales) -> tuple:
        p = layout.join(q + shift[size:], known)
        read = across(lambda t, x, p: readings(model, observations, t, x, p), p)
        start = Swarm(t, x + shift[:size, None], 1e-2 * scales.time, jnp.array(False))

        def visit(function: Any, gaps: Array) -> tuple[Array, bool | np.bool_ | Array]:
            def move(swarm: Swarm, gap: Array) -> tuple[Swarm, Array]:
                if isinstance(model, Map):
                    swarm = iterate(across(function, p), swarm, gap, model.dt)
                else:
                    gap = jnp.where(swarm.exhausted, 0.0, gap)
                    swarm = integrate(across(function, p), swarm, gap, scales, MOST_STEPS)
                return swarm, read(swarm.t, swarm.x)

            if not len(gaps):
                return jnp.zeros((0, len(observations), len(t))), False
            end, values = jax.lax.scan(move, start, gaps)
            return values, end.exhausted

        past, stiff_back = visit(inverse if isinstance(model, Map) else model.field, gaps[0])
        future, stiff = visit(model.field, gaps[1])
        values = jnp.concatenate([past[::-1], read(t, start.x)[None], future])
        return values, (values, stiff | stiff_back)

    def jacobians(*args: object) -> tuple[Array, Array]:
        shift = jnp.zeros(size + len(q))
        slopes, (values, stiff) = jax.jacfwd(coordinates, has_aux=True)(shift, *args)
        slopes = jnp.where(jnp.isfinite(values)[..., None], slopes, jnp.nan)
        return slopes.transpose(2, 0, 1, 3), stiff

    each = lags.size * len(observations) * (size + len(q))
    widest = min(len(t), CHUNK * (32 if isinstance(model, Map) else 1))
    width = int(np.clip(MOST_NUMBERS // each, 1, widest))
    program = compile_function(jacobians, t[:width], x[:width].T, gaps, scales)
    for start in range(0, len(t), width):
        chunk = np.minimum(np.arange(start, start + width), len(t) - 1)
        slopes, stiff = program(t[chunk], x[chunk].T, gaps, scales)
        if stiff:
            raise InputError(
                f"One delay takes more than {MOST_STEPS} steps: the model is stiff, or the delays "
                "are far longer than its time scale. Shorten them, or use `identify`, which copes "
                "with stiffness."
            )
        yield np.asarray(slopes)[: len(t) - start, table.reshape(lags.shape)].swapaxes(0, 1)


def check_inverse(
    model: Map, inverse: UserFunction | None, layout: UnknownsLayout, points: Sample
) -> None:
    """Raise an InputError unless `inverse` undoes the map at these points."""
    remedy = "Use forward coordinates, or pass inverse=g, where g(t, x, p) is the state before x."
    if not callable(inverse):
        raise InputError(f"Backward coordinates need the map's inverse, and it has none. {remedy}")

    def there_and_back(t: Array, x: Array, p: Parameters) -> Array:
        return jnp.asarray(inverse(t + model.dt, model.field(t, x, p), p)).reshape(x.shape)

    t, x = (part[:1000] for part in points)
    returned = evaluate(across(there_and_back, layout.template), t, x.T).T
    wrong = ~(np.abs(returned - x) <= 1e-6 * np.abs(x).max(axis=0) + 1e-300).all(axis=1)
    if wrong.any():
        raise InputError(
            f"Backward coordinates need the map's inverse, but {x[wrong][0]} is mapped and comes "
            f"back as {returned[wrong][0]}: with these parameters the map has no inverse, or "
            f"another one. {remedy}"
        )
