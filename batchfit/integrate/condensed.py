"""A field whose derivative is formed once, and then multiplies each tangent.

Otherwise every operation of the field is differentiated for every tangent. With a few states, many
parameters and long formulas, that makes a tape nearly twice as long.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def condensed(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function` gives a vector, and must not close over anything that is differentiated."""

    def differentiated(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(arguments)
        slopes = dict(enumerate(jax.tree.leaves(tangents)))
        slopes = {k: slope for k, slope in slopes.items() if not isinstance(slope, SymbolicZero)}

        def twice(varied: dict[int, object]) -> tuple[Array, Array]:
            own = [varied.get(k, leaf) for k, leaf in enumerate(leaves)]
            return (value := function(*jax.tree.unflatten(structure, own))), value

        varied = {k: leaves[k] for k in slopes}
        try:
            blocks, value = jax.jacfwd(twice, has_aux=True)(varied)
        except TypeError:  # a custom_vjp has no forward mode
            blocks, value = jax.jacrev(twice, has_aux=True)(varied)
        matrix = jnp.hstack([blocks[k].reshape(len(value), -1) for k in slopes])
        return value, matrix @ jnp.hstack([jnp.ravel(slope) for slope in slopes.values()])

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(differentiated, symbolic_zeros=True)
    return jax.jit(wrapped)  # so that the stages of a step are differentiated once
