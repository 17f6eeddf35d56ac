"""A Hodgkin-Huxley neuron from its voltage alone, with default settings: 18 parameters, 4 states.

The data and the bounds are those of the twin experiment in VarAnneal's tutorial. The best SSE is
6024.6.
"""

import time
from typing import Any

import jax.numpy as jnp
import numpy as np
from cases import data_file

import batchfit as bf

BEST = 6024.6
GATES = [f"{kind}_{gate}" for gate in "mhn" for kind in ("V0", "S", "a", "b")]
NAMES = ["gNa", "gK", "gL", "ENa", "EK", "EL", *GATES]


def field(t: Any, x: Any, p: dict) -> Any:
    v, m, h, n = x
    currents = p["gNa"] * m**3 * h * (p["ENa"] - v) + p["gK"] * n**4 * (p["EK"] - v)
    slopes = [currents + p["gL"] * (p["EL"] - v) + p["I"]]
    for gate, z in zip("mhn", (m, h, n), strict=True):
        q = jnp.tanh((v - p[f"V0_{gate}"]) / p[f"S_{gate}"])
        slopes.append(((1 + q) / 2 - z) / (p[f"a_{gate}"] + p[f"b_{gate}"] * (1 - q**2)))
    return jnp.array(slopes)


def problem() -> tuple[bf.ODE, bf.Data]:
    def load(name: str) -> np.ndarray:
        return np.load(data_file(f"nakl/NaKL_{name}.npy"))

    centres, widths = load("trueparam_dt0p02_N6001").ravel(), np.repeat([0.5, 0.05], [3, 15])
    ends = np.sort(centres * (1 + np.outer([-1, 1], widths)), axis=0).T
    model = bf.ODE(
        field,
        states=["V", "m", "h", "n"],
        parameters={
            n: bf.Parameter(lower=a, upper=b) for n, (a, b) in zip(NAMES, ends, strict=True)
        },
        bounds=dict.fromkeys("mhn", (0, 1)),
        inputs=["I"],
    )
    (t, v, *_), current = load("Vdata_dt0p02_N6001_sm1p0").T, load("stim_dt0p02_N6001")[:, 1]
    return model, bf.Data(t, {"V": v, "I": current})


if __name__ == "__main__":
    model, data = problem()
    started = time.perf_counter()
    result = bf.fit(model, data)
    print(result.summary())
    print(f"SSE {result.sse:.1f} against {BEST}, in {time.perf_counter() - started:.1f} s")
