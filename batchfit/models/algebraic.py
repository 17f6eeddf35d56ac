"""Algebraic states of index 1: x' = f(x, z), 0 = g(x, z), with dg/dz invertible.

The constraint's derivative gives z' = -(dg/dz)^-1 (dg/dt + dg/dx f), so any stepper can follow
the system. Newton's method puts z back on the constraint after a step or a jump.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Field, Number
from batchfit.integrate.switches import smooth


def reduced(f: Field, algebraic: Sequence[int]) -> Field:
    """The slope of every state, from a field that gives constraints for some."""
    places = np.array(algebraic)

    def slope(t: Number, x: Array) -> Array:
        t, known = jnp.asarray(t, x.dtype), _with(f(t, x), places, jnp.zeros(len(places)))
        drift = jax.jvp(f, (t, x), (jnp.ones_like(t), known))[1]
        return _with(known, places, -_solve(by_algebraic(f, places, t, x), drift[places]))

    return slope


def by_algebraic(f: Field, places: np.ndarray, t: Number, x: Array) -> Array:
    """dg/dz."""
    return jax.jacfwd(lambda z: f(t, _with(x, places, z))[places])(x[places])


def newton_step(f: Field, algebraic: Sequence[int], t: Number, x: Array) -> Array:
    places = np.array(algebraic)
    return _with(x, places, x[places] - _solve(by_algebraic(f, places, t, x), f(t, x)[places]))


def consistent(
    f: Field, algebraic: Sequence[int], t: Number, x: Array, bounds: np.ndarray
) -> Array:
    """With the algebraic states solved for from where they stand; NaN if that fails.

    A step is halved until the next correction is smaller, and never reaches a bound.
    """
    places, shares = np.array(algebraic), 0.5 ** np.arange(12)

    def correction(x: Array, matrix: Array) -> Array:
        return jax.lax.stop_gradient(_solve(matrix, f(t, x)[places]))

    def improve(state: tuple) -> tuple:
        x, _, count = state
        matrix, z = by_algebraic(f, places, t, x), x[places]
        change = correction(x, matrix)
        room = z + 0.99 * (bounds[:, places] - z)
        trials = jnp.clip(z - shares[:, None] * change, *room)
        after = jax.vmap(lambda z: correction(_with(x, places, z), matrix))(trials)
        better = jnp.linalg.norm(after, axis=1) <= (1 - shares / 4) * jnp.linalg.norm(change)
        size = jnp.max(jnp.abs(change) / (jnp.abs(z) + 1e-14 * jnp.abs(x).max() + 1e-300))
        z = jax.lax.stop_gradient(trials[jnp.argmax(better)])
        return _with(x, places, z), size, count + 1

    first = jax.lax.stop_gradient(x), jnp.full((), np.inf), 0
    found, size, _ = jax.lax.while_loop(lambda s: (s[1] > 1e-9) & (s[2] < 100), improve, first)
    x = newton_step(f, algebraic, t, _with(x, places, found[places]))
    return jnp.where(size < 1e-5, x, np.nan)


def _with(x: Array, places: np.ndarray, values: Array) -> Array:
    entries, where = list(x), places.tolist()
    return jnp.stack([values[where.index(k)] if k in where else e for k, e in enumerate(entries)])


def _solve(matrix: Array, right: Array) -> Array:
    return right / matrix[0] if len(right) == 1 else smooth(jnp.linalg.solve)(matrix, right)
