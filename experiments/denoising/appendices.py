"""The paper's appendices, on Lorenz-63 under 100% white noise.

A: stage velocities against stage states as unknowns, when time is stretched by a factor.
B: the L1 and L2 losses across the data's weight lambda, which is 1 / weight.
"""

import argparse

import jax.numpy as jnp
import numpy as np
from baselines import paper_method
from systems import clock, lorenz63, lorenz63_field, noisy, rmse

import batchfit as bf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=2500)
parser.add_argument("--iterations", type=int, default=10_000, help="of the paper's method")
options = parser.parse_args()

t, truth = lorenz63(options.samples)
y = noisy(truth, 1.0, sd=truth.std(axis=0))


def ours(stretch: float = 1.0, **settings: object) -> float:
    model = bf.ODE(
        lambda t, x, p: lorenz63_field(x, xp=jnp) / p["stretch"],
        states=["x", "y", "z"],
        parameters={"stretch": stretch},
    )
    objective = bf.RKConsistency(correlation=0, offset=False, **settings)
    return rmse(bf.denoise(model, bf.Data(stretch * t, y), objective=objective).states, truth)


def theirs(stretch: float = 1.0, **settings: object) -> float:
    def field(x: np.ndarray) -> np.ndarray:
        return lorenz63_field(x, xp=jnp) / stretch

    return rmse(paper_method(field, stretch * t, y, options.iterations, **settings), truth)


with clock() as took:
    print(f"A. RMSE with stage states: batchfit {ours(form='states'):.3f}, paper {theirs():.3f}")
    for stretch in (1.0, 10.0, 100.0):
        pair = ours(stretch, form="velocities"), theirs(stretch, velocities=True)
        print("   velocities, time x {:g}: batchfit {:.3f}, paper {:.3f}".format(stretch, *pair))
    print("B. RMSE by loss and lambda")
    for loss in ("l2", "l1"):
        for weight in (1e-2, 1e-4, 1e-8):
            pair = ours(loss=loss, weight=1 / weight), theirs(weight=weight, l1=loss == "l1")
            print(
                "   {}, {:g}: batchfit {:.3f}, paper {:.3f}".format(loss, weight, *pair), flush=True
            )
print(took.text)
