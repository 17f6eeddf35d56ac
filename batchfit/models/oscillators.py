"""Four chaotic oscillators. Each coefficient takes a number (known) or a Parameter (unknown).

The default values are those of Schumann-Bischoff's thesis, "Parameterschätzung und
Modellevaluation für komplexe Systeme". Other keywords go to `ODE`.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.models.model import Parameters
from batchfit.models.ode import ODE


def rossler(a: Any = 0.1, b: Any = 0.1, c: Any = 14.0, **options: Any) -> ODE:
    """The Rössler system, with states x1, x2 and x3."""

    def field(t: Array, x: Array, p: Parameters) -> Array:
        x1, x2, x3 = x
        return jnp.array([-x2 - x3, x1 + p["a"] * x2, p["b"] + x3 * (x1 - p["c"])])

    defaults: dict[str, Any] = {"guess": {"x1": (-21, 23), "x2": (-22, 20), "x3": (0, 38)}}
    return ODE(
        field,
        states=["x1", "x2", "x3"],
        parameters={"a": a, "b": b, "c": c},
        **(defaults | options),
    )


def colpitts(p1: Any = 5.0, p2: Any = 0.08, p3: Any = 0.7, p4: Any = 6.3, **options: Any) -> ODE:
    """The Colpitts oscillator, with states x1, x2 and x3."""

    def field(t: Array, x: Array, p: Parameters) -> Array:
        x1, x2, x3 = x
        return jnp.array(
            [
                p["p1"] * x2,
                -p["p2"] * (x1 + x3) - p["p3"] * x2,
                p["p4"] * (x2 + 1 - jnp.exp(-x1)),
            ]
        )

    defaults: dict[str, Any] = {"guess": {"x1": (-3.1, 35), "x2": (-1.9, 3.8), "x3": (-69, 9)}}
    return ODE(
        field,
        states=["x1", "x2", "x3"],
        parameters={"p1": p1, "p2": p2, "p3": p3, "p4": p4},
        **(defaults | options),
    )


def hindmarsh_rose(
    p1: Any = 3.0, p2: Any = 5.0, p3: Any = 0.004, p4: Any = 3.19, p5: Any = 0.25, **options: Any
) -> ODE:
    """The Hindmarsh-Rose neuron: the membrane potential x1, a fast current x2, a slow one x3."""

    def field(t: Array, x: Array, p: Parameters) -> Array:
        x1, x2, x3 = x
        return jnp.array(
            [
                -(x1**3) + p["p1"] * x1**2 + x2 - x3,
                1 - p["p2"] * x1**2 - x2,
                p["p3"] * (x1 + p["p5"] * (p["p4"] - x3)),
            ]
        )

    defaults: dict[str, Any] = {
        "guess": {"x1": (-1.6, 1.9), "x2": (-11.2, 0.7), "x3": (-0.31, 0.1)}
    }
    return ODE(
        field,
        states=["x1", "x2", "x3"],
        parameters={"p1": p1, "p2": p2, "p3": p3, "p4": p4, "p5": p5},
        **(defaults | options),
    )


def shinriki(
    a: Any = 2.295e-5,
    b: Any = 3.003,
    C1: Any = 0.01,
    C2: Any = 0.1,
    R1: Any = 22.05,
    R2: Any = 16.92,
    R3: Any = 0.1,
    RNIC: Any = 6.8,
    L: Any = 0.32,
    **options: Any,
) -> ODE:
    """The Shinriki circuit: the voltages V1 and V2 and the current I3.

    The units are V, mA, kΩ, µF, H and ms. Two Zener diodes pass the current 2 a sinh(b V).
    """

    def field(t: Array, x: Array, p: Parameters) -> Array:
        v1, v2, i3 = x
        coupling = 2 * p["a"] * jnp.sinh(p["b"] * (v1 - v2)) + (v1 - v2) / p["R2"]
        return jnp.array(
            [
                (v1 * (1 / p["RNIC"] - 1 / p["R1"]) - coupling) / p["C1"],
                (coupling - i3) / p["C2"],
                (v2 - i3 * p["R3"]) / p["L"],
            ]
        )

    defaults: dict[str, Any] = {"guess": {"V1": (-4.4, 4.4), "V2": (-1.5, 1.5), "I3": (-1.2, 1.2)}}
    return ODE(
        field,
        states=["V1", "V2", "I3"],
        parameters={
            **{"a": a, "b": b, "C1": C1, "C2": C2},
            **{"R1": R1, "R2": R2, "R3": R3, "RNIC": RNIC, "L": L},
        },
        **(defaults | options),
    )
