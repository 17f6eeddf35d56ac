"""Two chaotic maps. Each coefficient takes a number (known) or a Parameter (unknown)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from batchfit.hints import UserFunction
from batchfit.models.map import Map
from batchfit.models.model import Parameters
from batchfit.models.parameter import Coefficient


class InvertibleMap(Map):
    """A map that knows its inverse, x[n-1] = inverse(t[n], x[n], p), for backward coordinates."""

    def __init__(self, f: UserFunction, inverse: UserFunction, **options: Any) -> None:
        super().__init__(f, **options)
        self.inverse = inverse


def henon(a: Coefficient = 1.4, b: Coefficient = 0.3, **options: object) -> Map:
    """The Hénon map: x1' = 1 - a x1^2 + b x2, x2' = x1. Other keywords go to `Map`."""

    def forward(t: Array, x: Array, p: Parameters) -> Array:
        return jnp.array([1 - p["a"] * x[0] ** 2 + p["b"] * x[1], x[0]])

    def backward(t: Array, x: Array, p: Parameters) -> Array:
        return jnp.array([x[1], (x[0] - 1 + p["a"] * x[1] ** 2) / p["b"]])

    options.setdefault("guess", (-1.3, 1.3))
    parameters = {"a": a, "b": b}
    return InvertibleMap(forward, backward, states=["x1", "x2"], parameters=parameters, **options)


def ikeda(
    p1: Coefficient = 1.0,
    p2: Coefficient = 0.9,
    p3: Coefficient = 0.4,
    p4: Coefficient = 6.0,
    **options: object,
) -> Map:
    """The Ikeda map of z = x1 + i x2: z' = p1 + p2 z exp(i p3 - i p4 / (1 + |z|^2)).

    Other keywords go to `Map`.
    """

    def turn(x: Array, p: Parameters, sense: int) -> Array:
        angle = sense * (p["p3"] - p["p4"] / (1 + x[0] ** 2 + x[1] ** 2))
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.array([x[0] * cos - x[1] * sin, x[0] * sin + x[1] * cos])

    def forward(t: Array, x: Array, p: Parameters) -> Array:
        return jnp.array([p["p1"], 0.0]) + p["p2"] * turn(x, p, 1)

    def backward(t: Array, x: Array, p: Parameters) -> Array:
        return turn((x - jnp.array([p["p1"], 0.0])) / p["p2"], p, -1)

    options.setdefault("guess", {"x1": (-0.4, 1.8), "x2": (-2.3, 0.9)})
    parameters = {"p1": p1, "p2": p2, "p3": p3, "p4": p4}
    return InvertibleMap(forward, backward, states=["x1", "x2"], parameters=parameters, **options)
