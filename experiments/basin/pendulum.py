"""A map of 256 x 256 guesses for a pendulum's frequency and damping, under single shooting.

200 of its pixels are then fitted alone, each in a run of its own with one lane. SciPy
confirms that each minimum which they reach is one.
"""

import argparse
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import batchfit as bf
from batchfit.ensemble.pool import Pool
from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Runner
from batchfit.tasks.basin.design import Design
from batchfit.tasks.basin.setting import Setting

SIDE, ALONE, FIRST = 256, 200, [1.0, 0.0]
BOUNDS = {"frequency": (1.0, 6.0), "damping": (0.0, 0.3)}
model = bf.ODE(
    lambda t, x, p: jnp.array([x[1], -(p["frequency"] ** 2) * jnp.sin(x[0]) - p["damping"] * x[1]]),
    states=["angle", "speed"],
    parameters={name: bf.Parameter(lower=low, upper=high) for name, (low, high) in BOUNDS.items()},
    initial=dict(zip(["angle", "speed"], FIRST, strict=True)),
)


def by_scipy(data: bf.Data, start: np.ndarray) -> np.ndarray:
    def misfits(p: np.ndarray) -> np.ndarray:
        f = lambda t, x: [x[1], -(p[0] ** 2) * np.sin(x[0]) - p[1] * x[1]]  # noqa: E731
        path = solve_ivp(f, data.t[[0, -1]], FIRST, "DOP853", data.t, rtol=1e-10, atol=1e-12)
        return path.y[0] - data["angle"]

    return least_squares(misfits, start, bounds=np.transpose([*BOUNDS.values()]), ftol=1e-12).x


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("pendulum.png"))
    truth, objective = {"frequency": 3.0, "damping": 0.1}, bf.Strong4DVar()
    run = bf.simulate(model, np.arange(101) / 10, parameters=truth, noise=0.05)
    data, started = bf.Data(run.t, {"angle": run["angle"]}), time.perf_counter()
    study = bf.basin(model, data=data, objective=objective, plane=[*BOUNDS], guesses=SIDE**2)
    study.plot().savefig(parser.parse_args().plot, dpi=110)
    print(f"{study.summary()}\nWith its plot, it took {time.perf_counter() - started:.1f} s.")

    design = Design(model, Setting(objective=objective), None, None, SIDE**2, None, [*BOUNDS], data)
    (own,), pixels = (
        design.studies(Runner()),
        np.random.default_rng(0).choice(SIDE**2, ALONE, False),
    )
    pool, ids = Pool(own.job(), width=1), own.ids(SIDE**2)
    rows = [own.table(Runner().run(pool, ids[[k]], Run("alone"))) for k in pixels]
    ends = np.array([[row[f"p:{name}"][0] for name in BOUNDS] for row in rows])
    minima = np.column_stack([study.minima[f"p:{name}"] for name in BOUNDS])
    same = np.abs(ends - minima[study.reached[pixels]]).max(axis=1) < 0.01
    moved = max(
        np.abs(by_scipy(data, at) - at).max() for at in minima[np.unique(study.reached[pixels])]
    )
    print(
        f"Alone, {same.sum()} of {ALONE} end in the same minimum. SciPy moves those by {moved:.1g}."
    )
