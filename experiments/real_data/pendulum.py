"""A real pendulum: four runs of 9,167 samples of the angle, each from an unknown state.

python experiments/real_data/pendulum.py
"""

import time
from typing import Any

import jax.numpy as jnp
from cases import data_file

import batchfit as bf

REFERENCES = {4: (0.574462, 64.0476, 0.056406), 1: (0.036919, 64.0719, 0.057212)}


def field(t: Any, x: Any, p: dict) -> Any:
    return jnp.array([x[1], p["w2"] * jnp.sin(x[0]) - p["k"] * x[1]])


def main() -> None:
    unknowns = {"w2": bf.Parameter(lower=0, upper=200), "k": bf.Parameter(lower=0, upper=1)}
    model = bf.ODE(field, states=["theta", "omega"], parameters=unknowns)
    runs = bf.read(data_file("pendulum.mat"), time="Time_id", columns={"theta": "Y_id_1"})
    for count, (sse, w2, k) in REFERENCES.items():
        wall, cpu = time.perf_counter(), time.process_time()
        result = bf.fit(model, runs[:count])
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(result.summary())
        print(f"Reference for {count} of the runs: SSE {sse}, w2 {w2}, k {k}.")
        print(
            f"SSE off by {result.sse / sse - 1:.4%}; {wall:.1f} s, {cpu:.1f} CPU s.\n", flush=True
        )


if __name__ == "__main__":
    main()
