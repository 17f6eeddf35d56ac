"""The error that an estimate would make against a second measurement, with fresh noise.

    out-of-sample error = tracking error + 2 * sensitivity * noise variance

after Bröcker and Szendro, "Sensitivity and out-of-sample error in continuous time data
assimilation". The sensitivity is the trace of the hat matrix D (J'J)^-1 D', where D is the data
terms' part of the Jacobian J. It counts the degrees of freedom that the fit spends on the data.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from batchfit.chain.chain import Chain
from batchfit.linalg.backend import needs_matrix_free
from batchfit.linalg.inverse import selected_inverse
from batchfit.linalg.matrix_free import Jacobian
from batchfit.linalg.normal import assemble
from batchfit.linalg.shares import group_size
from batchfit.linalg.term import Point, held_by

RIDGE = 1e-14  # of the largest curvature. It gives undetermined unknowns a finite variance.
PROBE_TOLERANCE = 0.02
PROBED_ROWS = 50_000  # a probe's relative error falls with the root of its length
MOST_PROBES = 64


def hat_trace(
    chain: Chain, point: Point, data: Sequence[str] = ("data",), *, exact: bool | None = None
) -> Float[Array, ""]:
    """The sensitivity at a minimum, of the terms named in `data`. Unknowns on a bound stay put.

    It is exact, from the selected inverse, unless the chain is too large to factorise. Then it is
    Hutchinson's estimate, with the same probes on every call, so that differences are accurate.
    """
    if needs_matrix_free(chain.shape(point)) if exact is None else not exact:
        return _probed_trace(chain, point, data)
    normal, gradient, _ = assemble(chain.terms, point)
    largest = jnp.concatenate(jax.tree.map(jnp.ravel, normal.curvature(point))).max()
    held = held_by(chain.sides(point), gradient)
    inverse = selected_inverse(normal.damped(RIDGE * largest, held))
    terms = [term for term in chain.terms if term.name in data]
    seen = assemble(terms, point, group_size(chain.terms))[0].damped(0.0, held)
    # Each held or padding unknown has a 1 on both diagonals, and so adds 1 to the trace.
    idle = held.x.sum() + held.theta.sum() + normal.grouped(point.x).size - point.x.size
    parts = zip((1, 2, 2, 1), inverse, seen, strict=True)
    return sum(count * jnp.sum(a * b) for count, a, b in parts) - idle


def _probed_trace(chain: Chain, point: Point, data: Sequence[str]) -> Float[Array, ""]:
    jacobian = Jacobian(chain.terms, point)
    held = held_by(chain.sides(point), jacobian.transposed(jacobian.residuals))
    ridge = RIDGE * jnp.concatenate(jacobian.curvature()).max()
    solve = jacobian.solver(ridge, held, PROBE_TOLERANCE)
    probed = [term.name in data for term in chain.terms]
    rows = sum(r.size for r, mine in zip(jacobian.residuals, probed, strict=True) if mine)

    def probe(number: Array) -> Array:
        signs = [mine * s for s, mine in zip(jacobian.signs(number), probed, strict=True)]
        return solve(jacobian.transposed(signs), True)[1]

    return jax.lax.map(probe, 1 + jnp.arange(min(-(-PROBED_ROWS // rows), MOST_PROBES))).mean()


def out_of_sample_error(
    tracking: ArrayLike, sensitivity: ArrayLike, count: int, variance: float
) -> np.ndarray:
    """Per measurement. `tracking` is the sum of `count` squared misfits, in `variance`'s units."""
    return (np.asarray(tracking) + 2 * np.asarray(sensitivity) * variance) / count
