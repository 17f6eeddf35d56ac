"""Large, full Jacobian blocks from the kernel's tapes, with one tangent in each SIMD lane.

A member with a large state has the lanes to itself. The tape of one directional derivative is as
short as the model's own, and runs many times faster than XLA's code for a matrix of tangents.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.linalg.native import NativeBackend
from batchfit.linalg.program import has_tape
from batchfit.linalg.structure import StructuredTerm, TabulatedTerm
from batchfit.linalg.term import DOUBLE, Point, Term, WindowFunction


def tabulated(term: Term, point: Point, kernel: NativeBackend) -> Term:
    """The term with its blocks worked out at `point`, if that pays; otherwise the term itself."""
    diagonal = term.diagonal if isinstance(term, StructuredTerm) else ()
    if not 0 < len(diagonal) < term.span or term.loss is not None:
        return term
    block, border = point.x.shape[1], len(point.theta)
    eye = np.eye(term.span * block + border)
    *places, in_theta = np.split(eye, block * np.arange(1, term.span + 1))
    places = [p.sum(axis=0, keepdims=True) if k in diagonal else p for k, p in enumerate(places)]
    tangents = np.concatenate([*places, in_theta])

    def along(tangent: Array) -> WindowFunction:
        moves = tangent[: term.span * block].reshape(term.span, -1), tangent[term.span * block :]
        return lambda window, theta, local: jax.jvp(
            lambda x, p: term.residual(x, p, local), (window, theta), moves
        )[1]

    if not has_tape(term, term.residual, point):
        return term
    mode = jnp.asarray(DOUBLE)
    slopes = jax.vmap(lambda v: kernel.map(term, along(v), point, mode), out_axes=2)(tangents)
    *blocks, columns = jnp.split(slopes, np.cumsum([len(place) for place in places]), axis=2)
    residuals = kernel.map(term, term.residual, point, mode)
    table = (
        jnp.sum(residuals**2, axis=1),
        jnp.concatenate([residuals[..., None], columns], axis=2),
        [own[..., 0] if k in diagonal else own for k, own in enumerate(blocks)],
    )
    return TabulatedTerm(term.name, term.residual, term.count, term.span, term.first, table)
