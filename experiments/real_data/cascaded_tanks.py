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
BRIM = 0.1  # the depth over which an overflow sets in


def field(t: Any, x: Any, p: dict) -> Any:
    """Near its top, a tank sheds its net inflow. Part of the upper one's falls into the lower."""
    root = jnp.sqrt(jnp.maximum(x, 1e-6))
    full = jax.nn.sigmoid((x - TOP) / BRIM)
    upper = p["k4"] * p["u"] - p["k1"] * root[0]
    spill = full[0] * p["k4"] * p["u"]
    inflow = p["k2"] * root[0] + p["k5"] * spill
    return jnp.array([upper - spill, (1 - full[1]) * inflow - p["k3"] * root[1]])


def main() -> None:
    rates = {f"k{n}": bf.Parameter(0.05, lower=0) for n in range(1, 5)}
    model = bf.ODE(
        field,
        states=["upper", "lower"],
        parameters=rates | {"k5": bf.Parameter(0.5, lower=0), "offset": bf.Parameter(0.0)},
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
