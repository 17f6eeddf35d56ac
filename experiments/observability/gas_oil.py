"""The profiles of gas_oil.csv against a loop of SciPy refits. BATCHFIT_DATA names its folder."""

import os
import sys
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares

import batchfit as bf

PATH = Path(os.environ.get("BATCHFIT_DATA", "")) / "gas_oil.csv"
if not PATH.exists():
    print("Skipped: BATCHFIT_DATA does not name a folder with gas_oil.csv.")
    sys.exit()
NAMES = ("p1", "p2", "p3")


def slopes(x: Any, p1: Any, p2: Any, p3: Any) -> list:
    return [-(p1 + p3) * x[0] ** 2, p1 * x[0] ** 2 - p2 * x[1]]


model = bf.ODE(
    lambda t, x, p: jnp.array(slopes(x, **p)),
    states=["gas_oil", "gasoline"],
    parameters={name: bf.Parameter(1.0, lower=0) for name in NAMES},
    initial={"gas_oil": 1, "gasoline": 0},
)
data = bf.read(PATH)
found = bf.identify(model, bf.fit(model, data, starts=4), profile=True)
print(found.summary(), end="\n\n")


def misfits(p: np.ndarray) -> np.ndarray:
    options = {"t_eval": data.t, "method": "DOP853", "rtol": 1e-10, "atol": 1e-12}
    path = solve_ivp(lambda t, x: slopes(x, *p), (0, data.t[-1]), [1, 0], **options).y
    return (path - [data["gas_oil"], data["gasoline"]]).ravel()


best = least_squares(misfits, np.ones(3), bounds=(0, np.inf), ftol=1e-12)
variance = 2 * best.cost / (len(best.fun) - 3)


def rise(value: float, place: int, level: float = 0.0) -> float:
    start = np.delete(best.x, place)
    refit = least_squares(lambda q: misfits(np.insert(q, place, value)), start, bounds=(0, np.inf))
    return 2 * (refit.cost - best.cost) / variance - level


for place, name in enumerate(NAMES):
    profile = found.profiles[name]
    difference = np.abs([rise(value, place) for value in profile.values] - profile.rise).max()
    ends = [
        brentq(rise, best.x[place], far, args=(place, profile.threshold), xtol=1e-5)
        for far in profile.values[[0, -1]]
    ]
    print(
        f"{name}: {profile.lower:.4f} to {profile.upper:.4f}; SciPy {ends[0]:.4f} to {ends[1]:.4f}."
        f" Over {len(profile.values)} values, the rises differ by at most {difference:.1e}."
    )
