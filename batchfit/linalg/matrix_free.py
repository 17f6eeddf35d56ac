"""The back end for thousands of states: preconditioned conjugate gradients on J'J + damping.

A product costs one tangent and one adjoint evaluation of every window, all windows at once.
Iteration i lowers the quadratic model by some amount, and the solve stops when i times that amount
is a small fraction of the whole decrease so far (the rule of Nash and Sofer).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.hints import Tree
from batchfit.linalg.structure import StructuredTerm
from batchfit.linalg.term import IDLE, Point, Sides, Step, Term, held_by
from batchfit.linalg.xla import Evaluating

FEWEST_PRODUCTS, MOST_PRODUCTS = 4, 500
EXACT_BORDER = 16  # up to this many entries of theta, each one's curvature is computed


class Jacobian:
    """The chain's reweighted residuals at a point, one array for each term, and their Jacobian."""

    def __init__(self, terms: Sequence[Term], point: Point) -> None:
        self.terms, self.point = terms, point
        plain, tangent = jax.linearize(
            lambda p: [t.over_windows(t.residual, p) for t in terms], point
        )
        costs, roots = zip(*map(Term.reweighting, terms, plain), strict=True)
        self.cost = sum(costs, jnp.zeros(()))
        self.residuals = [root * r for root, r in zip(roots, plain, strict=True)]
        self.times = lambda v: [root * r for root, r in zip(roots, tangent(v), strict=True)]
        self._adjoint = jax.linear_transpose(self.times, point)

    def transposed(self, residuals: list[Array]) -> Point:
        return self._adjoint(residuals)[0]

    def signs(self, number: int | Array) -> list[Array]:
        """Random signs shaped like the residuals, the same on every call with this number."""
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), number)
        return [
            jax.random.rademacher(jax.random.fold_in(key, k), r.shape, jnp.int32).astype(r.dtype)
            for k, r in enumerate(self.residuals)
        ]

    def curvature(self) -> Point:
        """The diagonal of J'J, averaged over the nodes. It is the mean of (J' signs)^2."""
        x, theta = self.point
        probed = self.transposed(self.signs(0))

        def column(unit: Array) -> Array:
            moved = self.times(Point(jnp.zeros_like(x), unit))
            return _dot(moved, moved)

        if len(theta) > EXACT_BORDER:
            theta = jnp.full_like(theta, jnp.mean(probed.theta**2))
        elif len(theta):
            theta = jax.lax.map(column, jnp.eye(len(theta)))
        return Point(jnp.mean(probed.x**2, axis=0), theta)

    def solver(
        self, damping: Array, held: Point, tolerance: float | Array
    ) -> Callable[[Point, Array | bool], tuple[Point, Array]]:
        """A function of (b, wanted) that gives s = (J'J + damping)^-1 b, and b's."""
        curvature = self.curvature()
        offers = [t.preconditioner for t in self.terms if isinstance(t, StructuredTerm)]
        over_nodes = next((offer(self.point, damping) for offer in offers if offer), None)

        def free(v: Point) -> Point:
            return jax.tree.map(lambda stays, part: jnp.where(stays, 0, part), held, v)

        def product(v: Point) -> Point:
            return free(_added(self.transposed(self.times(v)), damping, v))

        def precondition(v: Point) -> Point:
            x = over_nodes(v.x) if over_nodes else v.x / (curvature.x + damping)
            return free(Point(x, v.theta / (curvature.theta + damping)))

        return lambda b, wanted: conjugate_gradients(
            product, precondition, free(b), tolerance, wanted
        )


class _Iterate(NamedTuple):
    products: Array
    solution: Point
    residual: Point
    direction: Point
    energy: Array  # of the last residual, in the preconditioner's norm
    decrease: Array
    going: Array


def conjugate_gradients(
    product: Callable[[Point], Point],
    precondition: Callable[[Point], Point],
    rhs: Point,
    tolerance: float | Array,
    wanted: Array | bool,
) -> tuple[Point, Float[Array, ""]]:
    """The solution, and the decrease of the quadratic model, which is its product with `rhs`."""

    def advance(old: _Iterate) -> _Iterate:
        eased = precondition(old.residual)
        energy = _dot(old.residual, eased)
        direction = _added(eased, energy / old.energy, old.direction)
        image = product(direction)
        length = jnp.where(energy == 0, 0, energy / _dot(direction, image))
        count, decrease = old.products + 1, old.decrease + length * energy
        worthwhile = (count < FEWEST_PRODUCTS) | (count * length * energy > tolerance * decrease)
        going = worthwhile & (length > 0) & (count < MOST_PRODUCTS)
        solution = _added(old.solution, length, direction)
        residual = _added(old.residual, -length, image)
        return _Iterate(count, solution, residual, direction, energy, decrease, going)

    zeros = jax.tree.map(jnp.zeros_like, rhs)
    first = _Iterate(
        jnp.int32(0), zeros, rhs, zeros, jnp.ones(()), jnp.zeros(()), jnp.bool_(wanted)
    )
    with jax.named_scope("conjugate_gradients"):
        last = jax.lax.while_loop(lambda state: state.going, advance, first)
    return last.solution, last.decrease


def _dot(a: Tree, b: Tree) -> Array:
    return sum(jax.tree.leaves(jax.tree.map(lambda u, v: jnp.sum(u * v), a, b)), jnp.zeros(()))


def _added(a: Point, factor: Array, b: Point) -> Point:
    return jax.tree.map(lambda u, v: u + factor * v, a, b)


@dataclass(frozen=True)
class MatrixFreeBackend(Evaluating):
    width: int
    tolerance: float = 0.1
    name: str = "matrix-free"

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        jacobian = Jacobian(terms, point)
        gradient = jacobian.transposed(jacobian.residuals)
        solve = jacobian.solver(damping, held_by(sides, gradient), self.tolerance)
        uphill, decrease = solve(gradient, mode != IDLE)
        curvature = jnp.concatenate(jacobian.curvature()).max()
        trial = jax.tree.map(jnp.subtract, point, uphill)
        return Step(trial, jacobian.cost, decrease + damping * _dot(uphill, uphill), curvature)
