"""The model error u = dx/dt - f, discretised.

The one-step schemes couple two nodes, which keeps the normal matrix block-tridiagonal. The central
scheme is that of Schumann-Bischoff and others, "Basin structure of optimization based state and
parameter estimation". It cannot see an oscillation from node to node, so it needs their
smoothness term as well.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

Field = Callable[[Any, Array], Array]
State = Float[Array, " states"]

# h dx/dt at the middle of five nodes, to fourth order. Second order biases the parameters.
CENTRAL_DIFFERENCE = np.array([1, -8, 0, 8, -1]) / 12
# A node's Hermite interpolant from two neighbours on each side, less the node. The slopes there
# are f + u, which are central differences, so the stencil reaches over nine nodes.
ROUGHNESS = np.pad([11 / 54, 8 / 27, -1, 8 / 27, 11 / 54], 2) + np.convolve(
    [1 / 18, 4 / 9, 0, -4 / 9, -1 / 18], CENTRAL_DIFFERENCE
)


def trapezoid(f: Field, t: Array, h: Array, rate: Array, start: State, end: State) -> State:
    """`rate` is 1 / h, or 0 for a step of no length."""
    return rate * (end - start) - 0.5 * (f(t, start) + f(t + h, end))


def hermite_simpson(f: Field, t: Array, h: Array, rate: Array, start: State, end: State) -> State:
    before, after = f(t, start), f(t + h, end)
    middle = f(t + h / 2, 0.5 * (start + end) + (h / 8) * (before - after))
    return rate * (end - start) - (1 / 6) * (before + 4 * middle + after)


def iteration(f: Field, t: Array, h: Array, rate: Array, start: State, end: State) -> State:
    """A map's model error, which needs no discretising."""
    return end - f(t, start)


ONE_STEP = {"trapezoid": trapezoid, "hermite-simpson": hermite_simpson}
SCHEMES = [*ONE_STEP, "central"]
