"""The two recurrences of a tridiagonal solve, along the first axis of arrays of any shape.

A CPU takes them row by row. On a GPU each row would be a launch, so there they are prefix products,
which take a few launches for each doubling of the length.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array


def pivots(diagonal: Array, squares: Array) -> Array:
    """p[n] = diagonal[n] - squares[n] / p[n - 1], where squares[0] is zero."""
    return jax.lax.platform_dependent(diagonal, squares, cpu=_pivots, default=pivots_at_once)


def substituted(values: Array, links: Array, reverse: bool = False) -> Array:
    """y[n] = values[n] - links[n] y[n - 1], or in `reverse` with y[n + 1]."""

    def by_rows(values: Array, links: Array) -> Array:
        def step(known: Array, row: tuple) -> tuple[Array, Array]:
            return (row[0] - row[1] * known,) * 2

        return jax.lax.scan(step, jnp.zeros_like(values[0]), (values, links), reverse=reverse)[1]

    at_once = functools.partial(substituted_at_once, reverse=reverse)
    return jax.lax.platform_dependent(values, links, cpu=by_rows, default=at_once)


def _pivots(diagonal: Array, squares: Array) -> Array:
    def step(pivot: Array, row: tuple) -> tuple[Array, Array]:
        return (row[0] - row[1] / pivot,) * 2

    return jax.lax.scan(step, jnp.ones_like(diagonal[0]), (diagonal, squares))[1]


def pivots_at_once(diagonal: Array, squares: Array) -> Array:
    """Each row is a map (a p + b) / (c p + d), and those compose as matrices of any scale."""

    def composed(first: tuple, then: tuple) -> tuple:
        (a, b, c, d), (e, f, g, h) = then, first
        product = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h
        size = sum(map(jnp.abs, product))
        return tuple(entry / size for entry in product)

    maps = diagonal, -squares, jnp.ones_like(diagonal), jnp.zeros_like(diagonal)
    a, _, c, _ = jax.lax.associative_scan(composed, maps)
    return a / c


def substituted_at_once(values: Array, links: Array, reverse: bool) -> Array:
    def composed(first: tuple, then: tuple) -> tuple:
        return then[0] + then[1] * first[0], then[1] * first[1]

    return jax.lax.associative_scan(composed, (values, -links), reverse=reverse)[0]
