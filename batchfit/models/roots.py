"""Roots and fractional powers whose slope at zero is taken as none.

The true slope there is infinite, and times a tangent of zero it gives NaN. Yet a state that starts
at zero, or has run dry, has just such a tangent.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from batchfit.compiling import apply_equation, equations

ZERO = 1e-90  # which takes in the point beside zero at which an implicit step forms its Jacobian


def has_roots(jaxpr: Jaxpr) -> bool:
    return any(map(_is_root, equations(jaxpr)))


def _is_root(equation: JaxprEqn) -> bool:
    name, last = equation.primitive.name, equation.invars[-1:]
    if name not in ("sqrt", "cbrt", "pow") or isinstance(equation.invars[0], Literal):
        return False
    whole = isinstance(last[0], Literal) and not np.any(last[0].val % 1)
    return not whole and all(own.aval.dtype.kind == "f" for own in equation.invars)  # type: ignore[attr-defined]


def with_flat_roots(function: Callable[[], Array]) -> Array:
    """What the function gives. Only its derivatives differ, and only at a root of zero."""
    closed = jax.make_jaxpr(function)()
    return _replay(closed.jaxpr, closed.consts)[0]


def _replay(jaxpr: Jaxpr, constants: Sequence[Array], *arguments: Array) -> list[Array]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Array]:
        return [own.val if isinstance(own, Literal) else values[own] for own in atoms]

    for equation in jaxpr.eqns:
        params, found = equation.params, read(equation.invars)
        if _is_root(equation):
            found = [_root(partial(equation.primitive.bind, **params), *found)]
        elif equation.primitive.name == "jit" and has_roots(params["jaxpr"].jaxpr):
            inner: Any = partial(_replay, params["jaxpr"].jaxpr, params["jaxpr"].consts)
            inner.__name__ = params["name"]  # by which switches are known
            found = jax.jit(inner)(*found)
        else:
            found = apply_equation(jaxpr, equation, found)
        values.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(plain: Callable[..., Array], x: Array, *power: Array) -> Array:
    return plain(x, *power)


@_root.defjvp
def _root_slope(plain: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple:
    (x, *power), flat = primals, jnp.abs(primals[0]) <= ZERO
    at_zero = jnp.zeros_like(tangents[0])
    for y in power:  # up to 2, it is the second derivative that is infinite
        flat, at_zero = flat & (y > 0) & (y < 2), jnp.where(y == 1, tangents[0], 0)

    def aside(x: Array, *power: Array) -> Array:
        return plain(jnp.where(flat, 1, x), *power)

    slope = jax.jvp(aside, primals, tangents)[1]
    return _root(plain, x, *power), jnp.where(flat, at_zero, slope)
