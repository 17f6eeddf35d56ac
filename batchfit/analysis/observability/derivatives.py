"""The Jacobian of derivative coordinates: the Lie derivatives y, y', y'', ... of the measurements.

For dx/dt = F x and y = H x, it is the linear observability matrix (H; H F; H F^2; ...). The
derivatives come from Taylor arithmetic, whose cost grows with a power of the order, where that of
nested differentiation grows exponentially.
"""

from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.jet import jet
from jaxtyping import Array

from batchfit.analysis.observability.swarm import Sample
from batchfit.analysis.observability.unknowns import UnknownsLayout, readings
from batchfit.compiling import compile_function
from batchfit.errors import InputError
from batchfit.models.model import Model, Observation

CHUNK = 256
MOST_NESTED = 7

Function = Callable[[Array], Array]


def lie_jacobians(
    model: Model,
    layout: UnknownsLayout,
    observations: Sequence[Observation],
    points: Sample,
    count: int,
) -> Iterator[np.ndarray]:
    """Chunk after chunk of points: 1 x points x orders x channels x unknowns."""
    t, x = points
    q, known = layout.split(layout.template)
    size, width = x.shape[1], min(len(t), CHUNK)

    def compiled(method: Callable[..., Array]) -> Callable[..., Array]:
        def derivatives(t: Array, unknowns: Array) -> Array:
            p = layout.join(unknowns[size:], known)
            return method(  # the time is one more state, with slope one
                lambda z: jnp.append(model.field(z[-1], z[:-1], p), 1.0),
                lambda z: readings(model, observations, z[-1], z[:-1], p),
                jnp.append(unknowns[:size], t),
                count,
            )

        def jacobian(t: Array, x: Array) -> Array:
            return jax.jacfwd(derivatives, argnums=1)(t, jnp.concatenate([x, q]))

        return compile_function(jax.vmap(jacobian), t[:width], x[:width])

    try:
        program = compiled(_by_taylor_series)
    except (KeyError, NotImplementedError, jax.errors.UnexpectedTracerError) as error:
        if count > MOST_NESTED:
            raise InputError(
                f"The model uses an operation that has no Taylor series in JAX ({error}), which "
                f"limits it to {MOST_NESTED} derivative coordinates. Use delay coordinates."
            ) from error
        program = compiled(_by_nesting)
    for start in range(0, len(t), width):
        chunk = np.minimum(np.arange(start, start + width), len(t) - 1)
        yield np.asarray(program(t[chunk], x[chunk]))[None, : len(t) - start]


def _by_taylor_series(field: Function, read: Function, z: Array, count: int) -> Array:
    if count == 1:
        return read(z)[None]

    def through(function: Function, later: Array) -> Array:
        value, derivatives = jet(function, (z,), (list(later),))
        return jnp.stack([value, *derivatives])

    # Each round of z' = field(z) makes one more derivative right.
    start = jnp.zeros((count - 1, len(z)))
    later = jax.lax.fori_loop(0, count - 1, lambda _, later: through(field, later)[:-1], start)
    return through(read, later)


def _by_nesting(field: Function, read: Function, z: Array, count: int) -> Array:
    def lie(function: Function) -> Function:
        return lambda z: jax.jvp(function, (z,), (field(z),))[1]

    functions = [read]
    for _ in range(count - 1):
        functions.append(lie(functions[-1]))
    return jnp.stack([function(z) for function in functions])
