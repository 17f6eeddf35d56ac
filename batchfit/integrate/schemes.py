"""The model error u = dx/dt - f, discretised.

The one-step schemes couple two nodes, which keeps the normal matrix block-tridiagonal. The central
scheme is that of Schumann-Bischoff and others, "Basin structure of optimization based state and
parameter estimation". It cannot see an oscillation from node to node, so it needs their
smoothness term as well.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Field, Number, State, Values
from batchfit.integrate.events import MARGIN, ROUNDING, Switching

# h dx/dt at the middle of five nodes, to fourth order. Second order biases the parameters.
CENTRAL_DIFFERENCE = np.array([1, -8, 0, 8, -1]) / 12
# A node's Hermite interpolant from two neighbours on each side, less the node. The slopes there
# are f + u, which are central differences, so the stencil reaches over nine nodes.
ROUGHNESS = np.pad([11 / 54, 8 / 27, -1, 8 / 27, 11 / 54], 2) + np.convolve(
    [1 / 18, 4 / 9, 0, -4 / 9, -1 / 18], CENTRAL_DIFFERENCE
)

# The most and the least that the central scheme's curvature may be, over that of its stand-ins.
OVERSHOOT, SHORTFALL = 1.35, 0.45
_ANGLES = np.linspace(0, np.pi, 33)[1:, None]


def _power(stencil: np.ndarray) -> np.ndarray:
    """Its squared gain at each frequency."""
    return np.abs(np.exp(1j * _ANGLES * np.arange(len(stencil))) @ stencil[:, None]) ** 2


def difference(order: int) -> np.ndarray:
    return np.diff(np.eye(order + 1), order, axis=0)[0]


def central_stand_in(order: int, slope: Values, roughness: Values) -> tuple[Values, Values]:
    """Trapezoids and a difference of this order curve nearly as the central scheme does.

    Given, by state, the squared weights of h dx/dt and of the roughness: that of the difference,
    and whether the likeness is close enough at every frequency.
    """
    true = slope * _power(CENTRAL_DIFFERENCE) + roughness * _power(ROUGHNESS)
    plain, added = slope * _power(difference(1)), _power(difference(order))
    weight = ((true / OVERSHOOT - plain) / added).max(axis=0).clip(0)
    return weight, (true > SHORTFALL * (plain + weight * added)).all()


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


def one_step(scheme: str, switching: Switching | None) -> Callable[..., State]:
    """With switches, the field is summed in pieces along the scheme's own curve between the nodes.

    A threshold of the state is then a switch in time.
    """
    if switching is None:
        return ONE_STEP[scheme]
    sought = Switching(switching.in_time + 2 * switching.in_state)

    def quadrature(f: Field, t: Number, total: Array, h: Number) -> Array:
        ends = f(t, total) + f(t + h, total)
        return total + h * (
            ends / 2 if scheme == "trapezoid" else (ends + 4 * f(t + h / 2, total)) / 6
        )

    def error(f: Field, t: Array, h: Array, rate: Array, start: State, end: State) -> State:
        rise, margin = end - start, MARGIN * h + ROUNDING * abs(t)
        leaving = arriving = rise
        if scheme != "trapezoid":
            leaving, arriving = h * f(t + margin, start), h * f(t + h - margin, end)

        def along(time: Number, _: Array) -> Array:
            s = rate * (time - t)
            bend = (1 - 2 * s) * rise + (s - 1) * leaving + s * arriving
            return f(time, start + s * rise + (0 if scheme == "trapezoid" else s * (s - 1) * bend))

        return rate * (rise - sought.around(quadrature)(along, t, jnp.zeros_like(start), h))

    return error
