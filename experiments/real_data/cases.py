"""The models of the real measurements, and their reference fits.

The references are from SciPy's `least_squares` over DOP853 at a tolerance of 1e-10. The files are
read from the folder that the variable BATCHFIT_DATA names.
"""

import os
import sys
from pathlib import Path
from typing import Any

import jax.numpy as jnp

import batchfit as bf

# By file: the SSE, and each parameter's estimate and standard error.
REFERENCES: dict[str, tuple[float, dict[str, tuple[float, float]]]] = {
    "flu_1978": (4209.61, {"beta": (1.66366, 0.0260), "gamma": (0.444342, 0.0158)}),
    "gas_oil": (5.23660e-3, {"p1": (11.847, 0.326), "p2": (8.345, 0.308), "p3": (1.001, 0.349)}),
    "alpha_pinene": (
        19.8722,
        {
            "p1": (5.926e-5, 0.051e-5),
            "p2": (2.963e-5, 0.049e-5),
            "p3": (2.047e-5, 0.309e-5),
            "p4": (27.45e-5, 2.32e-5),
            "p5": (3.998e-5, 0.838e-5),
        },
    ),
    "lynx_hare": (
        2.018661,
        {
            "a": (0.54016, 0.0595),
            "b": (0.027165, 0.00384),
            "c": (0.79639, 0.0839),
            "d": (0.023695, 0.00329),
        },
    ),
}


def data_file(name: str) -> Path:
    folder = os.environ.get("BATCHFIT_DATA")
    if not folder:
        sys.exit("Set BATCHFIT_DATA to the folder of real measurements.")
    return Path(folder) / name


def flu_1978(unknown: bf.Parameter) -> bf.ODE:
    def field(t: Any, x: Any, p: dict) -> Any:
        infections = p["beta"] * x[0] * x[1] / 763
        return jnp.array([-infections, infections - p["gamma"] * x[1]])

    return bf.ODE(
        field,
        states=["S", "I"],
        parameters=dict.fromkeys(["beta", "gamma"], unknown),
        observe={"reports": "I"},
        initial={"S": 762, "I": 1},
        t0=0,
    )


def gas_oil(unknown: bf.Parameter) -> bf.ODE:
    def field(t: Any, x: Any, p: dict) -> Any:
        return jnp.array([-(p["p1"] + p["p3"]) * x[0] ** 2, p["p1"] * x[0] ** 2 - p["p2"] * x[1]])

    return bf.ODE(
        field,
        states=["gas_oil", "gasoline"],
        parameters=dict.fromkeys(["p1", "p2", "p3"], unknown),
        initial={"gas_oil": 1, "gasoline": 0},
    )


def alpha_pinene(unknown: bf.Parameter) -> bf.ODE:
    def field(t: Any, x: Any, p: dict) -> Any:
        a, b, c, d = p["p1"] * x[0], p["p2"] * x[0], p["p3"] * x[2], p["p4"] * x[2] - p["p5"] * x[4]
        return jnp.array([-a - b, a, b - c - d, c, d])

    states = ["pinene", "dipentene", "alloocimene", "pyronene", "dimer"]
    return bf.ODE(
        field,
        states=states,
        parameters=dict.fromkeys(["p1", "p2", "p3", "p4", "p5"], unknown),
        initial=dict.fromkeys(states, 0) | {"pinene": 100},
        t0=0,
    )


def lynx_hare(unknown: bf.Parameter) -> bf.ODE:
    def field(t: Any, x: Any, p: dict) -> Any:
        return jnp.array([(p["a"] - p["b"] * x[1]) * x[0], (p["d"] * x[0] - p["c"]) * x[1]])

    return bf.ODE(
        field,
        states=["H", "L"],
        parameters=dict.fromkeys("abcd", unknown),
        observe={
            "Hare": bf.Observation("H", scale="log"),
            "Lynx": bf.Observation("L", scale="log"),
        },
    )


MODELS = {make.__name__: make for make in (flu_1978, gas_oil, alpha_pinene, lynx_hare)}
