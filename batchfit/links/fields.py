"""What is special about fields: pooled scales, a filtered start, and a preconditioner.

The preconditioner replaces each step's Jacobian by its average over time and translations. That is
a factor m on each wave, and what it leaves out adds a variance v. The normal matrix then falls
apart into one tridiagonal matrix in time for each wave:

    data + weight * (|x[n+1] - m x[n]|^2 + v |x[n]|^2)

For a model without a grid, each state takes the place of a wave.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from batchfit.chain.chain import Chain
from batchfit.hints import Number
from batchfit.linalg.backend import PreconditionedShape, Shape
from batchfit.linalg.recurrences import pivots, substituted
from batchfit.linalg.term import Point
from batchfit.models.model import Model
from batchfit.models.pde import PDE

TAPE_COPIES = 30  # of a field's state, which reverse mode keeps of one step
NOISE_QUANTILE = 0.25  # of the waves' powers: the weakest waves hold nothing but noise


class FieldChain(Chain):
    """A chain whose steps are close to their average over translations."""

    def shape(self, point: Point) -> Shape:
        return PreconditionedShape(*super().shape(point))


def state_groups(model: Model) -> np.ndarray:
    """A label for each state. The points of one field share a scale and a noise level."""
    if not isinstance(model, PDE):
        return np.arange(len(model.states))
    return np.arange(len(model.states)) // np.prod(model.grid.points) % len(model.fields)


def pooled_spread(spread: np.ndarray, middle: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The spread of each entry's whole group, given each one's own and its middle."""

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(groups, values)[groups] / np.bincount(groups)[groups]

    return np.sqrt(mean(spread**2 + (middle - mean(middle)) ** 2))


def filtered(model: PDE, states: Float[np.ndarray, "times states"], gappy: bool) -> np.ndarray:
    """A Wiener filter in space, with the spectrum measured over all times.

    Points that are never measured are interpolated, unless their whole field is hidden. `gappy`
    pixels were each interpolated in time, which makes short waves that are no part of the field.
    """
    planes = states.reshape(len(states), -1, *model.grid.points).copy()
    for plane in planes.swapaxes(0, 1):
        missing = np.isnan(plane).any(axis=0)
        if missing.all():
            continue
        if missing.any():
            from scipy.ndimage import distance_transform_edt

            nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
            plane[:] = plane[:, *nearest]
        axes = tuple(range(1, plane.ndim))
        spectrum = np.fft.fftn(plane, axes=axes)
        power = np.mean(np.abs(spectrum) ** 2, axis=0)
        gain = np.maximum(1 - 1.5 * np.quantile(power, NOISE_QUANTILE) / (power + 1e-300), 0)
        gain *= gain > 0.7 * gappy
        plane[:] = np.fft.ifftn(gain * spectrum, axes=axes).real
    return planes.reshape(states.shape)


def averaged_solver(
    model: Model,
    pull_back: Callable[[Array], Array],
    shape: tuple[int, int],
    weight: Number,
    data: tuple[Float[Array, " nodes"], Float[Array, " nodes-1"]],
) -> Callable[[Array], Array]:
    """`pull_back` is the adjoint of all steps at once, and `data` the rest's two diagonals."""

    def waves(x: Array) -> Array:
        return model.grid.spectrum(model.unflatten(x)) if isinstance(model, PDE) else x

    def states(v: Array) -> Array:
        return model.flatten(model.grid.values(v)) if isinstance(model, PDE) else v

    key = jax.random.key(0, impl="threefry2x32")
    signs = jax.random.rademacher(key, (shape[0] - 1, shape[1]), jnp.int32).astype(float)
    sent, returned = waves(signs), waves(pull_back(signs))
    power = jnp.sum(jnp.abs(sent) ** 2, axis=0) + 1e-300
    factor = jnp.sum(sent * jnp.conj(returned), axis=0) / power
    growth = jnp.sum(jnp.abs(returned) ** 2, axis=0) / power  # |m|^2 + v
    index = np.arange(shape[0])
    rows = data[0], jnp.pad(data[1], (1, 0)), 1.0 * (index > 0), 1.0 * (index < index[-1])
    diagonal, below, arrives, leaves = (row.reshape(-1, *[1] * growth.ndim) for row in rows)
    below = below - arrives * weight * factor
    inverses = 1 / pivots(diagonal + weight * (arrives + leaves * growth), jnp.abs(below) ** 2)
    links = below * jnp.roll(inverses, 1, axis=0)
    later = jnp.conj(jnp.roll(links, -1, axis=0))

    def solve(x: Array) -> Array:
        return states(substituted(substituted(waves(x), links) * inverses, later, reverse=True))

    return solve
