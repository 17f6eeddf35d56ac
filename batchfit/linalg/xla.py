"""The back ends that XLA compiles whole, and which therefore run on any device."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from batchfit.linalg.normal import Normal, by_unknown, normal_of, ungrouped
from batchfit.linalg.term import DOUBLE, SINGLE, Point, Sides, Step, Term, WindowFunction, held_by

DOUBLE_SHARE = 8  # the members that need float64 are gathered in batches of 1 / this of the lanes


class Evaluating:
    """What these back ends share: they evaluate all of a term's windows at once."""

    def map(
        self, term: Term, function: WindowFunction, point: Point, mode: Array
    ) -> Float[Array, "count ..."]:
        return term.over_windows(function, point)

    def cost(self, terms: Sequence[Term], point: Point, mode: Array) -> Float[Array, ""]:
        return sum((term.over_windows(term.cost, point).sum() for term in terms), jnp.zeros(()))


@dataclass(frozen=True)
class XLABackend(Evaluating):
    """For small blocks: assemble the whole matrix, then solve.

    If `mixed`, J'J is made and factorised in float32 for the members whose mode allows it.
    """

    name: str
    width: int
    solve: Callable[[Array, Array, Array], Array]  # of a block-tridiagonal system
    mixed: bool = False

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        parts = [term.over_windows(term.linearise, point) for term in terms]
        cost = sum((part.cost.sum() for part in parts), jnp.zeros(()))
        slopes = [jnp.sum(part.jacobian * part.residual[..., None], axis=1) for part in parts]
        gradient = by_unknown(terms, slopes, point)
        diagonal = by_unknown(terms, [jnp.sum(part.jacobian**2, axis=1) for part in parts], point)
        curvature = jnp.concatenate(jax.tree.map(jnp.ravel, diagonal)).max()
        held = held_by(sides, gradient)
        gradient = jax.tree.map(lambda h, g: jnp.where(h, 0, g), held, gradient)

        def solve(precision: Any, system: tuple) -> Point:
            parts, damping, gradient = jax.tree.map(lambda a: jnp.asarray(a, precision), system[1:])
            with jax.default_matmul_precision("highest"):  # or a GPU keeps 10 bits of a float32
                normal = normal_of(terms, parts, gradient).damped(damping, system[0])
                return jax.tree.map(lambda a: a.astype(float), self._bordered(normal, gradient))

        system = held, parts, damping, gradient
        step = in_own_precision(solve, mode, system) if self.mixed else solve(float, system)
        gains = jax.tree.map(lambda s, g: jnp.sum(s * (damping * s - g)), step, gradient)
        return Step(jax.tree.map(jnp.add, point, step), cost, gains.x + gains.theta, curvature)

    def _bordered(self, normal: Normal, gradient: Point) -> Point:
        """Eliminate the nodes, solve for theta, and substitute."""
        rhs = jnp.concatenate([-normal.grouped(gradient.x)[..., None], normal.border], axis=2)
        solved = self.solve(normal.diagonal, normal.below, rhs)
        theta = gradient.theta
        if len(theta):
            update = jnp.einsum("nia,nib->ab", normal.border, solved)
            root = jnp.linalg.cholesky(normal.corner - update[:, 1:])
            theta = cho_solve((root, True), -gradient.theta - update[:, 0])
        return Point(ungrouped(solved[..., 0] - solved[..., 1:] @ theta, gradient.x), theta)


def in_own_precision(solve: Callable[[Any, Any], Point], mode: Array, system: tuple) -> Point:
    """`solve(precision, system)`. Under vmap, a cond would pay for float64 in every lane."""
    single, double = (functools.partial(solve, kind) for kind in (jnp.float32, jnp.float64))

    @jax.custom_batching.custom_vmap
    def either(mode: Array, system: tuple) -> Point:
        return jax.lax.cond(mode == DOUBLE, double, single, system)

    @either.def_vmap
    def batched(size: int, mapped: Any, *arguments: Any) -> tuple[Point, Point]:
        mode, system = jax.tree.map(
            lambda own, a: a if own else jnp.broadcast_to(a, (size, *a.shape)),
            tuple(mapped),
            arguments,
        )

        def widen(state: tuple[Array, Point]) -> tuple[Array, Point]:
            waiting, steps = state
            wanted, chosen = jax.lax.top_k(waiting, -(-size // DOUBLE_SHARE))
            own = jax.vmap(double)(jax.tree.map(lambda a: a[chosen], system))
            chosen = jnp.where(wanted > 0, chosen, size)
            return jax.tree.map(lambda a, b: a.at[chosen].set(b, mode="drop"), state, (0, own))

        def skip(system: tuple) -> Point:
            return jax.tree.map(jnp.zeros_like, system[-1])

        steps = jax.lax.cond(jnp.any(mode == SINGLE), jax.vmap(single), skip, system)
        waiting = (mode == DOUBLE).astype(jnp.int32)
        steps = jax.lax.while_loop(lambda state: state[0].any(), widen, (waiting, steps))[1]
        return steps, Point(True, True)

    return either(mode, system)
