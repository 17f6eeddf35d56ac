"""What the values on a grid's walls do to a field.

Along an axis with walls, u = g lift(x) + waves, summed over both walls. L multiplies each wave by
L(k), and takes the polynomial lift to L(0) lift - L''(0) lift'' / 2. So in terms of the spectrum v
of u itself, with ^ for the transform,

    dv/dt = L(k) v + g ((L(0) - L(k)) lift^ - L''(0) lift''^ / 2) + ...

which needs no dg/dt. In two dimensions each axis adds such a term, and where two Dirichlet walls
meet, a third gives back what mixed derivatives would count twice.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Values
from batchfit.integrate.span import DIRICHLET, NEUMANN, along, numbers_of
from batchfit.integrate.spectral import COPIES, NUDGE, Grid, mesh

Side = tuple[int, int]  # an axis, counted from the end; and 0 for its left wall or 1 for its right
Given = Mapping[Side, Values]  # the values that are not always 0, which broadcast against a field
# From an even function at k = 0, 1, 2 and 3, its coefficient of k^2.
BEND = np.linalg.inv(np.vander(np.arange(4) ** 2, increasing=True))[1]


def on_axis(axis: int, line: np.ndarray) -> np.ndarray:
    """Numbers along one axis, shaped to broadcast against a field."""
    return line.reshape(-1, *[1] * (-1 - axis))


def _sides(grid: Grid, kind: str) -> list[Side]:
    return [(a, end) for a, span in grid.spans.items() for end in (0, 1) if span.kinds[end] == kind]


def _wall(grid: Grid, side: Side) -> np.ndarray:
    axis, end = side
    return on_axis(axis, 1.0 * (np.arange(grid.points[axis]) == end * (grid.points[axis] - 1)))


def imposed(grid: Grid, u: Values, given: Given) -> Any:
    """With the given values on its Dirichlet walls. A corner takes the mean of its two."""
    walls = {side: _wall(grid, side) for side in _sides(grid, DIRICHLET)}
    if not walls:
        return u
    count = sum(walls.values())
    total = sum(given[side] * wall for side, wall in walls.items() if side in given)
    return numbers_of(u, total).where(count > 0, total / np.maximum(count, 1), u)


def _spectrum(grid: Grid, lines: Mapping[int, np.ndarray]) -> np.ndarray:
    """Of a product of functions of one coordinate each. Along other axes it is constant."""
    product = np.ones(())
    for axis, k in enumerate(grid.k_by_axis, -len(grid.points)):
        if axis in grid.spans:
            line = grid.spans[axis].amplitudes(lines.get(axis, np.ones(grid.points[axis])))
        else:
            line = grid.points[axis] * (k == 0)
        product = product * on_axis(axis, line)
    return product


def _lifts(grid: Grid, *sides: Side) -> np.ndarray:
    return _spectrum(grid, {a: grid.spans[a].lift(end)(grid.spans[a].x) for a, end in sides})


def responses(
    grid: Grid, symbol: Callable[[np.ndarray], Values], sides: Iterable[Side]
) -> dict[Side, Any]:
    """For each wall, what a value of 1 on it adds to dv/dt. `symbol` is L(k)."""

    def at(changes: Mapping[int, Sequence[float] | np.ndarray]) -> Any:
        axes = enumerate(grid.k_by_axis, -len(grid.points))
        k = [np.asarray(changes.get(axis, k), float) for axis, k in axes]
        return symbol(mesh(k)) * np.ones([len(line) for line in k])

    found, whole = {}, at({})
    flat = {axis: at({axis: [0]}) for axis in grid.spans}
    for side in sides:
        axis, end = side
        span = grid.spans[axis]
        response = (flat[axis] - whole) * _lifts(grid, side)
        if span.kinds == (NEUMANN, NEUMANN):
            small = 1 / span.length
            near = at({axis: small * np.arange(4)})
            bend = (on_axis(axis, BEND) * near).sum(axis, keepdims=True) / small**2
            response = response - bend * span.lift(end).deriv(2)(0) * _spectrum(grid, {})
        for other in _sides(grid, DIRICHLET) if span.kinds[end] == DIRICHLET else ():
            if other[0] != axis:
                mixed = whole - flat[axis] - flat[other[0]] + at({axis: [0], other[0]: [0]})
                response = response + mixed * _lifts(grid, side, other) / 2
        found[side] = response
    return found


def unit_lift(grid: Grid, side: Side) -> np.ndarray:
    """A smooth field that meets a 1 on this wall, and a 0 on the others.

    Its Laplacian is constant, and zero if any wall is Dirichlet.
    """
    axis, end = side
    span = grid.spans[axis]
    if len(grid.spans) == 1:
        return on_axis(axis, span.lift(end)(span.x)) * np.ones(grid.points)
    squares = np.sum(grid.k**2, axis=0)
    response = responses(grid, lambda k: -np.sum(k**2, axis=0), [side])[side]
    u = np.where(squares > 0, response / np.where(squares > 0, squares, 1), _lifts(grid, side))
    for axis, span in grid.spans.items():
        u = along(axis, span.values, u)
    return imposed(grid, u, {side: np.ones(())})


def with_fluxes(grid: Grid, f: Callable[[Array, Grid], Array], u: Array, given: Given) -> Array:
    """f(u, grid), in which the derivatives of any function of u feel the Neumann walls.

    If u's pixels have the slope s at a wall that asks for g, then a(u) must be given the extra
    slope a'(u) (g - s). `grid.d` sees only the array a(u). So f runs side by side on u and, for
    each axis, on a copy whose wall pixels are nudged by NUDGE * spacing * (g - s), and `grid.d`
    reads the extra slope from the difference. Transforms are made once for all the copies.
    """
    if not grid.flux_axes:
        return f(u, grid)
    copies = [u]
    for axis in grid.flux_axes:
        span, nudged = grid.spans[axis], u
        slopes = jnp.split(along(axis, span.at_walls, u), 2, axis)
        for end in (end for end in (0, 1) if span.kinds[end] == NEUMANN):
            missing = given.get((axis, end), 0.0) - slopes[end]
            nudged = nudged + NUDGE * span.spacing * missing * _wall(grid, (axis, end))
        copies.append(nudged)
    grid = replace(grid, nudged=True)
    return jax.vmap(lambda u: f(u, grid), axis_name=COPIES)(jnp.stack(copies))[0]
