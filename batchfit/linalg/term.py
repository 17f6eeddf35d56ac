"""Sums of squares over windows of neighbouring nodes, and the steps that minimise them.

The unknowns are one block x[n] per node and a few global ones, theta. A term adds

    sum_i sum(loss(residual(x[first + i : first + i + span], theta, local[i]) ** 2))

to the cost, so the Gauss-Newton matrix J'J is block-banded with a border for theta.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchfit.hints import Values

# How a member's step is computed. An idle member's results are meaningless, and may cost nothing.
IDLE, SINGLE, DOUBLE = 0, 1, 2
# Where an unknown stands: between its bounds, on one of them, or on both.
FREE, AT_LOWER, AT_UPPER, FIXED = 0.0, -1.0, 1.0, 2.0
WIDE = 16  # unknowns in a window, from which reverse mode may be cheaper
_FORWARD_FIRST = jax.jacfwd, jax.jacrev

WindowFunction = Callable[[Float[Array, "span block"], Float[Array, " border"], Any], Any]


class Point(NamedTuple):
    """A value for each unknown, on the device or on the host."""

    x: Float[Any, "nodes block"]
    theta: Float[Any, " border"]


class Sides(NamedTuple):
    """Where each unknown stands. A part that has no bounds is None."""

    x: Float[Array, "nodes block"] | None = None
    theta: Float[Array, " border"] | None = None


class Step(NamedTuple):
    """The solution of (J'J + damping) step = -J'r. Failure shows as a non-finite `decrease`."""

    trial: Point  # the point plus the step
    cost: Float[Array, ""]  # at the point
    decrease: Float[Array, ""]  # of the cost, as the linearisation predicts it
    curvature: Float[Array, ""]  # the largest diagonal entry of J'J
    damping: Float[Array, ""] | None = None  # if the step took another than it was given


class Linearised(NamedTuple):
    """A window's cost, and its residuals and their Jacobian, reweighted for the loss."""

    cost: Float[Array, ""]
    residual: Float[Array, " rows"]
    jacobian: Float[Array, "rows span*block+border"]


class TermJacobian(NamedTuple):
    """A term's Jacobian and residuals at each of its windows."""

    name: str
    first: int
    span: int
    jacobian: Values
    residual: Values | None


@dataclass(frozen=True)
class Term:
    """`count` windows of `span` nodes, the first of which starts at node `first`.

    `local` is a pytree with one row per window: times, measurements, masks, multipliers.
    `residual` includes its weights, and may close over a member's traced values. To reach nodes
    at traced positions, it indexes within its window. `loss` maps squared residuals to their
    costs, row by row; without one they are the costs.

    `stand_ins` are terms of a shorter span. Over all of a chain's terms that have them, their J'J
    is close to the true one, and a step may use it instead. Cost and gradient stay the term's own.
    """

    name: str
    residual: WindowFunction
    count: int
    span: int = 1
    first: int = 0
    local: Any = None
    loss: Callable[[Array], Array] | None = None
    stand_ins: Sequence["Term"] | None = field(default=None, kw_only=True)

    def over_windows(self, function: WindowFunction, point: Point) -> Any:
        """`function` at each window, stacked."""
        starts = range(self.first, self.first + self.span)
        windows = jnp.stack([point.x[start : start + self.count] for start in starts], axis=1)
        return jax.vmap(function, in_axes=(0, None, 0))(windows, point.theta, self.local)

    def cost(self, window: Array, theta: Array, local: object) -> Float[Array, ""]:
        squares = jnp.square(self.residual(window, theta, local))
        return jnp.sum(squares if self.loss is None else self.loss(squares))

    def linearise(self, window: Array, theta: Array, local: object) -> Linearised:
        def twice(window: Array, theta: Array) -> tuple[Array, Array]:
            residual = self.residual(window, theta, local)
            return residual, residual

        rows = jax.eval_shape(twice, window, theta)[0].size if window.size > WIDE else window.size
        first, second = (jax.jacrev, jax.jacfwd) if 4 * rows < window.size else _FORWARD_FIRST
        try:
            blocks, residual = first(twice, (0, 1), has_aux=True)(window, theta)
        except (TypeError, ValueError):  # a custom_vjp or a while_loop offers one mode only
            blocks, residual = second(twice, (0, 1), has_aux=True)(window, theta)
        jacobian = jnp.concatenate([blocks[0].reshape(len(residual), -1), blocks[1]], axis=1)
        cost, root = self.reweighting(residual)
        if self.loss is None:
            return Linearised(cost, residual, jacobian)
        return Linearised(cost, root * residual, root[:, None] * jacobian)

    def differentiate(self, window: Array, theta: Array, local: object) -> tuple[Array, Array]:
        """A window's cost, and its gradient by theta and then by the window."""
        try:
            cost, (x, border) = jax.value_and_grad(self.cost, (0, 1))(window, theta, local)
        except (TypeError, ValueError):  # a while_loop has no reverse mode
            cost, residual, jacobian = self.linearise(window, theta, local)
            x, border = jnp.split(2 * residual @ jacobian, [window.size])
        return cost, jnp.concatenate([border, x.ravel()])

    def jacobians(self, point: Point) -> TermJacobian:
        """The term linearised at all its windows."""
        own = self.over_windows(self.linearise, point)
        return TermJacobian(self.name, self.first, self.span, own.jacobian, own.residual)

    def reweighting(self, residual: Array) -> tuple[Float[Array, ""], Any]:
        """The residuals' cost, and the factors on them that make the loss a sum of squares."""
        squares = jnp.square(residual)
        if self.loss is None:
            return jnp.sum(squares), 1.0
        costs, slopes = jax.jvp(self.loss, (squares,), (jnp.ones_like(squares),))
        return jnp.sum(costs), jnp.sqrt(slopes)


def held_by(sides: Sides, gradient: Point) -> Point:
    """Which unknowns stay put: they are fixed, or descent would carry them through a bound."""
    held = (
        jnp.zeros(slope.shape, bool) if side is None else (side == FIXED) | (side * slope < 0)
        for side, slope in zip(sides, gradient, strict=True)
    )
    return Point(*held)
