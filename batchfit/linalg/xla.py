"""The back ends that XLA compiles whole, and which therefore run on any device."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from batchfit.linalg.normal import Normal, assemble, ungrouped
from batchfit.linalg.term import DOUBLE, SINGLE, Point, Sides, Step, Term, WindowFunction, held_by
from batchfit.linalg.walks.walk import Integration, Walked, in_xla

DOUBLE_SHARE = 8  # the members that need float64 are gathered in batches of 1 / this of the lanes


class Evaluating:
    """What these back ends share: they evaluate all of a term's windows at once."""

    def map(
        self, term: Term, function: WindowFunction, point: Point, mode: Array
    ) -> Float[Array, "count ..."]:
        return term.over_windows(function, point)

    def cost(self, terms: Sequence[Term], point: Point, mode: Array) -> Float[Array, ""]:
        return sum((term.over_windows(term.cost, point).sum() for term in terms), jnp.zeros(()))

    def gradient(self, terms: Sequence[Term], point: Point, mode: Array) -> tuple[Array, Point]:
        try:
            return jax.value_and_grad(lambda at: self.cost(terms, at, mode))(point)
        except (TypeError, ValueError):  # a while_loop has no reverse mode
            return jax.value_and_grad(lambda at: sum(_tangent_cost(t, at) for t in terms))(point)

    def walk(self, walk: Integration, mode: Array) -> Walked:
        return in_xla(walk, mode)


def _tangent_cost(term: Term, point: Point) -> Float[Array, ""]:
    """Equal to the term's cost to first order."""

    def tangent(window: Array, theta: Array, local: object) -> Array:
        cost, gradient = term.differentiate(*jax.lax.stop_gradient((window, theta)), local)
        unknowns = jnp.concatenate([theta, window.ravel()])
        return cost + gradient @ (unknowns - jax.lax.stop_gradient(unknowns))

    return term.over_windows(tangent, point).sum()


@dataclass(frozen=True)
class XLABackend(Evaluating):
    """Assemble the whole matrix at once, then solve: for small blocks, and for any on a GPU.

    If `mixed`, J'J and J'r are made and solved in float32 for the members whose mode allows it.
    """

    name: str
    width: int
    solve: Callable[[Array, Array, Array], Array]  # of a block-tridiagonal system
    mixed: bool = False

    def step(
        self, terms: Sequence[Term], point: Point, damping: Array, sides: Sides, mode: Array
    ) -> Step:
        def solve(precision: DTypeLike) -> Step:
            with jax.default_matmul_precision("highest"):  # or a GPU keeps 10 bits of a float32
                normal, gradient, cost = assemble(terms, point, None, precision, at_once=True)
                held, shift = held_by(sides, gradient), jnp.asarray(damping, precision)
                gradient = jax.tree.map(lambda h, g: jnp.where(h, 0, g), held, gradient)
                step = self._bordered(normal.damped(shift, held), gradient)
            gains = jax.tree.map(lambda s, g: jnp.sum(s * (damping * s - g)), step, gradient)
            curvature = jnp.concatenate(jax.tree.map(jnp.ravel, normal.curvature(point))).max()
            trial = jax.tree.map(jnp.add, point, step)
            return Step(trial, cost, gains.x + gains.theta, curvature.astype(float))

        return in_own_precision(solve, mode) if self.mixed else solve(float)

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


def in_own_precision(solve: Callable[[DTypeLike], Step], mode: Array) -> Step:
    """`solve(precision)`. Under vmap, a cond would pay for float64 in every lane."""
    # What `solve` closes over becomes arguments, so that some members' can be picked out.
    (narrow, shapes), (wide, _) = (
        jax.make_jaxpr(functools.partial(solve, kind), return_shape=True)()
        for kind in (jnp.float32, jnp.float64)
    )
    single, double = (functools.partial(jax.core.eval_jaxpr, c.jaxpr) for c in (narrow, wide))

    @jax.custom_batching.custom_vmap
    def either(mode: Array, for_single: list, for_double: list) -> list:
        return jax.lax.cond(mode == DOUBLE, lambda: double(for_double), lambda: single(for_single))

    @either.def_vmap
    def batched(
        size: int, mapped: list[list[bool]], mode: Array, for_single: list, for_double: list
    ) -> tuple:
        batch = -(-size // DOUBLE_SHARE)

        def over(function: Callable, own: list[bool], arrays: list, count: int) -> list:
            axes = [0 if is_own else None for is_own in own]
            return jax.vmap(function, (axes,), axis_size=count)(arrays)

        def widen(state: tuple[Array, list]) -> tuple[Array, list]:
            wanted, chosen = jax.lax.top_k(state[0], batch)
            picked = jax.tree.map(lambda own, a: a[chosen] if own else a, mapped[2], for_double)
            done = 0, over(double, mapped[2], picked, batch)
            chosen = jnp.where(wanted > 0, chosen, size)
            return jax.tree.map(lambda a, b: a.at[chosen].set(b, mode="drop"), state, done)

        steps = jax.lax.cond(
            jnp.any(mode == SINGLE),
            lambda: over(single, mapped[1], for_single, size),
            lambda: [jnp.zeros((size, *a.shape)) for a in jax.tree.leaves(shapes)],
        )
        waiting = jnp.broadcast_to(mode == DOUBLE, size).astype(jnp.int32)
        steps = jax.lax.while_loop(lambda state: state[0].any(), widen, (waiting, steps))[1]
        return steps, [True] * len(steps)

    return jax.tree.unflatten(jax.tree.structure(shapes), either(mode, narrow.consts, wide.consts))
