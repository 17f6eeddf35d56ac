"""Butcher tableaux by name, and steps by implicit ones.

An implicit step solves X[i] = x + h sum_j a[i, j] f(X[j]) for the stages X by Newton's method.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from batchfit.errors import InputError, listed
from batchfit.hints import Field, Number, State
from batchfit.integrate.integrators import RK4, Tableau, explicit_step

NEWTON_ITERATIONS = 8


def collocation(nodes: ArrayLike) -> Tableau:
    """The scheme whose polynomial obeys the equation at these fractions of the step."""
    nodes = np.asarray(nodes, float)
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True)).T
    integrals = [Polynomial(coefficients).integ() for coefficients in lagrange]
    return Tableau(np.array([q(nodes) for q in integrals]).T, np.array([q(1) for q in integrals]))


def gauss_legendre(stages: int) -> Tableau:
    return collocation((np.polynomial.legendre.leggauss(stages)[0] + 1) / 2)


# A name's digit is its order.
TABLEAUX = {
    "euler": Tableau(np.zeros((1, 1)), np.ones(1)),
    "heun": Tableau(np.diag([1.0], k=-1), np.array([0.5, 0.5])),
    "rk4": RK4,
    "gauss2": gauss_legendre(1),
    "gauss4": gauss_legendre(2),
    "gauss6": gauss_legendre(3),
    "radau5": collocation([0.4 - np.sqrt(0.06), 0.4 + np.sqrt(0.06), 1]),
}


def as_tableau(scheme: str | Iterable[ArrayLike]) -> Tableau:
    """From a name, or from a pair (a, b)."""
    if isinstance(scheme, str) and scheme in TABLEAUX:
        return TABLEAUX[scheme]
    try:
        a, b = (np.asarray(part, float) for part in scheme)
        if b.ndim == 1 and a.shape == 2 * b.shape and abs(b.sum() + 0 * a.sum() - 1) < 1e-9:
            return Tableau(a, b)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"scheme must be one of {listed(TABLEAUX)}, or a Butcher tableau (a, b) in which a is "
        f"square and b sums to 1, but is {scheme!r}."
    )


def repeated(tableau: Tableau, count: int) -> Tableau:
    """`count` equal steps, written as one."""
    finished = np.kron(np.tri(count, k=-1), np.broadcast_to(tableau.b, tableau.a.shape))
    a = np.kron(np.eye(count), tableau.a) + finished
    return Tableau(a / count, np.tile(tableau.b, count) / count)


def stage_slopes(
    tableau: Tableau, f: Field, t: Number, stages: Float[Array, "stages states"], h: Number
) -> Float[Array, "stages states"]:
    return jax.vmap(f)(t + h * tableau.c, stages)


def runge_kutta_step(tableau: Tableau, f: Field, t: Number, x: State, h: Number) -> State:
    if tableau.explicit:
        return explicit_step(tableau, f, t, x, h)

    def defect(flat: Array) -> Array:
        stages = flat.reshape(len(tableau.b), -1)
        return jnp.ravel(stages - x - h * (tableau.a @ stage_slopes(tableau, f, t, stages, h)))

    def solve_linear(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(rhs), rhs)

    def newton(defect: Callable[[Array], Array], start: Array) -> Array:
        def improve(_: int, flat: Array) -> Array:
            return flat - jnp.linalg.solve(jax.jacfwd(defect)(flat), defect(flat))

        return jax.lax.fori_loop(0, NEWTON_ITERATIONS, improve, start)

    flat = jax.lax.custom_root(defect, jnp.tile(x, len(tableau.b)), newton, solve_linear)
    return x + h * (tableau.b @ stage_slopes(tableau, f, t, flat.reshape(len(tableau.b), -1), h))
