"""Two tanks that overflow: fit on one record, and simulate another from its input alone.

    python experiments/real_data/cascaded_tanks.py

Both records begin from the same state, so the fitted one starts the validation run.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cases import data_file

import batchfit as bf

TOP = 10.0  # of either tank, in the sensor's volts
BRIM, WEIR = 0.1, 0.3  # the depth over which an overflow sets in, and its rate per volt beyond


def field(t: Any, x: Any, p: dict) -> Any:
    """Each outflow has a linear part beside Torricelli's. Some of the upper overflow is caught."""
    root = jnp.sqrt(jnp.maximum(x, 1e-6))
    spill = WEIR * BRIM * jax.nn.softplus((x - TOP) / BRIM)
    upper = p["k4"] * p["u"] - p["k1"] * root[0] - p["l1"] * x[0]
    inflow = p["k2"] * root[0] + p["l2"] * x[0] + p["k5"] * spill[0]
    return jnp.array([upper, inflow - p["k3"] * root[1] - p["l3"] * x[1]]) - spill


def main() -> None:
    unknowns = {f"k{n}": bf.Parameter(0.05) for n in range(1, 5)}
    unknowns |= {f"l{n}": bf.Parameter(0.0, lower=-0.05, upper=0.05) for n in range(1, 4)}
    unknowns |= {"k5": bf.Parameter(0.5, lower=0), "offset": bf.Parameter(0.0, lower=-3, upper=3)}
    model = bf.ODE(
        field,
        states=["upper", "lower"],
        parameters=unknowns,
        observe={"y": lambda t, x, p: jnp.minimum(x[1] + p["offset"], TOP)},
        inputs={"u": "hold"},
        guess=(0, TOP),
    )
    path = data_file("cascaded_tanks.csv")
    estimation = bf.read(path, dt=4, columns={"u": "uEst", "y": "yEst"})
    validation = bf.read(path, dt=4, columns={"u": "uVal", "y": "yVal"})
    started = time.process_time()
    result = bf.fit(model, estimation)
    print(result.summary())
    predicted = result.predict(validation.t, inputs={"u": validation["u"]})
    print(f"RMSE on the estimation record {np.sqrt(result.sse / len(estimation.t)):.3f}")
    error = np.sqrt(np.mean((predicted["y"] - validation["y"]) ** 2))
    print(f"RMSE on the validation record {error:.3f}")
    print(f"{time.process_time() - started:.1f} CPU s")


if __name__ == "__main__":
    main()
