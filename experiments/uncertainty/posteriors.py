"""Two problems of posteriordb, against its reference draws. The data are in BATCHFIT_DATA."""

import os
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import batchfit as bf

DATA = Path(os.environ.get("BATCHFIT_DATA", "."))
POINTS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}


def positive(prior: object) -> bf.Parameter:
    return bf.Parameter(lower=0, log=True, prior=prior)


def lynx_hare() -> tuple[bf.ODE, bf.Data, list[str]]:
    """The model, the data, and its names in the order of the reference."""
    table = np.loadtxt(DATA / "lynx_hare.csv", delimiter=",", skiprows=3)
    rate, meeting = positive(stats.norm(1, 0.5)), positive(stats.norm(0.05, 0.05))
    sd, first = positive(stats.lognorm(1, scale=np.exp(-1))), positive(stats.lognorm(1, scale=10))
    model = bf.ODE(
        lambda t, x, p: jnp.array([p["a"] - p["b"] * x[1], p["d"] * x[0] - p["c"]]) * x,
        states=["H", "L"],
        parameters={"a": rate, "b": meeting, "c": rate, "d": meeting, "sH": sd, "sL": sd},
        initial={"H": first, "L": first},
        observe={s: bf.Observation(s, scale="log", sd=f"s{s}") for s in "HL"},
    )
    data = bf.Data(table[:, 0] - table[0, 0], {"H": table[:, 2], "L": table[:, 1]})
    return model, data, ["a", "b", "c", "d", "H(0)", "L(0)", "sH", "sL"]


def one_comp_mm() -> tuple[bf.ODE, bf.Data, list[str]]:
    t, c = np.loadtxt(DATA / "posteriors/one_comp_mm.csv", delimiter=",", skiprows=1).T
    names = ["k_a", "K_m", "V_m", "sigma"]
    model = bf.ODE(
        lambda t, x, p: 15 * p["k_a"] * jnp.exp(-p["k_a"] * t) - p["V_m"] / 2 * x / (p["K_m"] + x),
        states=["C"],
        parameters=dict.fromkeys(names, positive(stats.halfcauchy(0, 1))),
        initial={"C": 0.0},
        t0=0,
        observe={"C": bf.Observation("C", scale="log", sd="sigma")},
    )
    return model, bf.Data(t, {"C": c}), names


def distances(problem: str, draws: list[np.ndarray]) -> pd.DataFrame:
    """Of each point from the reference's: in its sds, and as a share."""
    reference = pd.read_csv(DATA / f"posteriors/{problem}_posterior.csv", index_col=0)
    apart = np.quantile(draws, [*POINTS.values()], axis=1).T - reference[[*POINTS]]
    both = {"sds": apart.div(reference["std"], axis=0), "share": apart / reference[[*POINTS]]}
    return pd.concat(both, axis=1)


if __name__ == "__main__":
    for problem in (lynx_hare, one_comp_mm):
        model, data, names = problem()
        for seed in (0, 1):
            started = time.perf_counter()
            draws = bf.sample(model, data, draws=100_000, seed=seed)
            print(f"{problem.__name__}: {time.perf_counter() - started:.2f} s")
        print(draws.summary(), draws.route.line(), sep="\n")
        print(distances(problem.__name__, [draws.parameters[name] for name in names]).round(3))
