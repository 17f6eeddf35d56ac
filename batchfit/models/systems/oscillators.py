"""Four chaotic oscillators. Each coefficient takes a number (known) or a Parameter (unknown).

The default values are those of Schumann-Bischoff's thesis, "Parameterschätzung und
Modellevaluation für komplexe Systeme". Other keywords go to `ODE`.
"""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.models.model import Options, Parameters
from batchfit.models.ode import ODE
from batchfit.models.parameter import Coefficient


def rossler(
    a: Coefficient = 0.1, b: Coefficient = 0.1, c: Coefficient = 14.0, **options: Unpack[Options]
) -> ODE:
    """The Rössler system, with states x1, x2 and x3."""

    def field(t: Array, x: Array, p: Parameters) -> Array:
        x1, x2, x3 = x
        return jnp.array([-x2 - x3, x1 + p["a"] * x2, p["b"] + x3 * (x1 - p["c"])])

    options.setdefault("guess", {"x1": (-21, 23), "x2": (-22, 20), "x3": (0, 38)})
    return ODE(field, states=["x1", "x2", "x3"], parameters={"a": a, "b": b, "c": c}, **options)


def colpitts(
    p1: Coefficient = 5.0,
    p2: Coefficient = 0.08,
    p3: Coefficient = 0.7,
    p4: Coefficient = 6.3,
    **options: Unpack[Options],
) -> ODE:
    """The Colpitts oscillator, with states x1, x2 and x3."""

    def field(t: Array, x: Array, p: Parameters) -> Array:
        x1, x2, x3 = x
        dx1 = p["p1"] * x2
        dx2 = -p["p2"] * (x1 + x3) - p["p3"] * x2
        dx3 = p["p4"] * (x2 + 1 - jnp.exp(-x1))
        return jnp.array([dx1, dx2, dx3])

    options.setdefault("guess", {"x1": (-3.1, 35), "x2": (-1.9, 3.8), "x3": (-69, 9)})
    parameters = {"p1": p1, "p2": p2, "p3": p3, "p4": p4}
    return ODE(field, states=["x1", "x2", "x3"], parameters=parameters, **options)


def hindmarsh_rose(
    p1: Coefficient = 3.0,
    p2: Coefficient = 5.0,
    p3: Coefficient = 0.004,
    p4: Coefficient = 3.19,
    p5: Coefficient = 0.25,
    **options: Unpack[Options],
) -> ODE:
    """The Hindmarsh-Rose neuron: the membrane potential x1, a fast current x2, a slow one x3."""

    def field(t: Array, x: Array, p: Parameters) -> Array:
        x1, x2, x3 = x
        dx1 = -(x1**3) + p["p1"] * x1**2 + x2 - x3
        dx2 = 1 - p["p2"] * x1**2 - x2
        dx3 = p["p3"] * (x1 + p["p5"] * (p["p4"] - x3))
        return jnp.array([dx1, dx2, dx3])

    options.setdefault("guess", {"x1": (-1.6, 1.9), "x2": (-11.2, 0.7), "x3": (-0.31, 0.1)})
    parameters = {"p1": p1, "p2": p2, "p3": p3, "p4": p4, "p5": p5}
    return ODE(field, states=["x1", "x2", "x3"], parameters=parameters, **options)


def shinriki(
    a: Coefficient = 2.295e-5,
    b: Coefficient = 3.003,
    C1: Coefficient = 0.01,
    C2: Coefficient = 0.1,
    R1: Coefficient = 22.05,
    R2: Coefficient = 16.92,
    R3: Coefficient = 0.1,
    RNIC: Coefficient = 6.8,
    L: Coefficient = 0.32,
    **options: Unpack[Options],
) -> ODE:
    """The Shinriki circuit: the voltages V1 and V2 and the current I3.

    The units are V, mA, kΩ, µF, H and ms. Two Zener diodes pass the current 2 a sinh(b V).
    """

    def field(t: Array, x: Array, p: Parameters) -> Array:
        v1, v2, i3 = x
        coupling = 2 * p["a"] * jnp.sinh(p["b"] * (v1 - v2)) + (v1 - v2) / p["R2"]
        dv1 = (v1 * (1 / p["RNIC"] - 1 / p["R1"]) - coupling) / p["C1"]
        dv2 = (coupling - i3) / p["C2"]
        di3 = (v2 - i3 * p["R3"]) / p["L"]
        return jnp.array([dv1, dv2, di3])

    options.setdefault("guess", {"V1": (-4.4, 4.4), "V2": (-1.5, 1.5), "I3": (-1.2, 1.2)})
    parameters = {"a": a, "b": b, "C1": C1, "C2": C2}
    parameters |= {"R1": R1, "R2": R2, "R3": R3, "RNIC": RNIC, "L": L}
    return ODE(field, states=["V1", "V2", "I3"], parameters=parameters, **options)
