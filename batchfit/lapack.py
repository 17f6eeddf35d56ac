"""Keep batched LAPACK calls from deadlocking on a CPU.

jaxlib 0.10 splits a large batch among XLA's threads, and waits for the parts on one of those same
threads. As many such calls at once as there are cores, from the pool's workers or from independent
parts of one program, leave no thread to do the work. So every batch, a user's model's too, is cut
into pieces that are small enough to run in place.
"""

import math
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

INLINE_WORK = 200_000  # jaxlib's threshold, in its estimates of operations
# By primitive, a bound on that estimate for one matrix, over rows x columns x the longest side.
WORK = dict.fromkeys(["cholesky", "lu", "triangular_solve"], 1)
WORK |= dict.fromkeys(["eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"], 25)
WORK |= dict.fromkeys(["geqp3", "geqrf", "householder_product", "ormqr", "qr"], 8)
WORK["tridiagonal_solve"] = 8


def in_pieces(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same computation. What needs no change stays the same object."""
    seen: dict[int, ClosedJaxpr | Jaxpr] = {}

    def visit(value: object) -> Any:
        if isinstance(value, tuple):
            parts = [visit(part) for part in value]
            if all(new is old for new, old in zip(parts, value, strict=True)):
                return value
            return getattr(value, "_make", tuple)(parts)
        if not isinstance(value, ClosedJaxpr | Jaxpr):
            return value
        if id(value) not in seen:
            jaxpr = value if isinstance(value, Jaxpr) else value.jaxpr
            eqns = [equation(eqn) for eqn in jaxpr.eqns]
            if all(new is old for new, old in zip(eqns, jaxpr.eqns, strict=True)):
                seen[id(value)] = value
            else:
                changed = jaxpr.replace(eqns=eqns)
                seen[id(value)] = changed if jaxpr is value else value.replace(jaxpr=changed)
        return seen[id(value)]

    def equation(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive.name in WORK:
            return _cut(eqn)
        params = {name: visit(value) for name, value in eqn.params.items()}
        same = all(params[name] is value for name, value in eqn.params.items())
        return eqn if same else eqn.replace(params=params)

    cut = visit(closed)
    seen.clear()  # JAX would reuse a live float64 constant in the user's own float32 code
    return cut


def _cut(eqn: JaxprEqn) -> JaxprEqn:
    operands: list[Any] = [variable.aval for variable in eqn.invars]
    *batch, rows, columns = max(operands, key=lambda operand: operand.ndim).shape
    longest = max(side for operand in operands for side in operand.shape[len(batch) :])
    piece = max(1, INLINE_WORK // max(1, WORK[eqn.primitive.name] * rows * columns * longest))
    if math.prod(batch) <= piece:
        return eqn

    def pieces(*arrays: jax.Array) -> jax.Array | list[jax.Array]:
        flat = [array.reshape(-1, *array.shape[len(batch) :]) for array in arrays]
        results = jax.lax.map(
            lambda one: eqn.primitive.bind(*one, **eqn.params), flat, batch_size=piece
        )
        return jax.tree.map(lambda array: array.reshape(*batch, *array.shape[1:]), results)

    with eqn.ctx.manager:
        (call,) = jax.make_jaxpr(jax.jit(pieces))(*operands).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
