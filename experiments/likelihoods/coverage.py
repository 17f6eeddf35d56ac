"""How often 95% intervals cover the truth, over twins that NumPy draws from known solutions.

python experiments/likelihoods/coverage.py [TWINS]
"""

import sys

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import batchfit as bf

RATE = bf.Parameter(lower=0.01, upper=10, log=True)
T = np.linspace(0.5, 12, 24)
Study = tuple[bf.ODE, list[bf.Data], dict[str, float]]


def two_columns(random: np.random.Generator, twins: int) -> Study:
    model = bf.ODE(
        lambda t, x, p: jnp.array([-p["k"] * x[0], p["k"] * x[0] - p["m"] * x[1]]),
        states=["parent", "child"],
        parameters={"k": RATE, "m": RATE},
        observe={
            "parent": bf.Observation("parent", sd="auto"),
            "child": bf.Observation(lambda t, x, p: x[1] / 1e4, sd="auto"),
        },
        initial={"parent": 100, "child": 0},
        t0=0,
    )
    parent = 100 * np.exp(-0.4 * T)
    child = 0.4 / (0.1 - 0.4) * (parent - 100 * np.exp(-0.1 * T)) / 1e4
    drawn = random.normal([parent, child], [[2], [3e-4]], (twins, 2, len(T)))
    data = [bf.Data(T, {"parent": a, "child": b}) for a, b in drawn]
    return model, data, {"k": 0.4, "m": 0.1, "sd(parent)": 2, "sd(child)": 3e-4}


def weekly_counts(random: np.random.Generator, twins: int) -> Study:
    def sir(x: np.ndarray, beta: float, gamma: float) -> list:
        return [-beta * x[0] * x[1] / 1e5, beta * x[0] * x[1] / 1e5 - gamma * x[1]]

    seen = bf.Observation(
        lambda t, x, p: -x[0], distribution="negative-binomial", dispersion="r", increments=True
    )
    model = bf.ODE(
        lambda t, x, p: jnp.array(sir(x, p["beta"], p["gamma"])),
        states=["S", "I"],
        parameters={"beta": RATE, "gamma": RATE, "r": bf.Parameter(5, log=True)},
        observe={"cases": seen},
        initial={"S": 99_990, "I": 10},
        t0=0,
    )
    t = 7.0 * np.arange(27)
    run = solve_ivp(lambda _, x: sir(x, 0.3, 0.2), t[[0, -1]], [99_990, 10], t_eval=t, rtol=1e-10)
    drawn = random.negative_binomial(10, 10 / (10 - np.diff(run.y[0])), (twins, 26))
    return (
        model,
        [bf.Data(t[1:], {"cases": y}) for y in drawn],
        {"beta": 0.3, "gamma": 0.2, "r": 10},
    )


def a_third_censored(random: np.random.Generator, twins: int) -> Study:
    model = bf.ODE(
        lambda t, x, p: -p["k"] * x,
        states=["x"],
        parameters={"k": RATE},
        observe={"y": bf.Observation("x", scale="log", sd="auto", limits=(6.7, None))},
        initial={"x": bf.Parameter(lower=1, upper=1000, log=True)},
        t0=0,
    )
    drawn = 80 * np.exp(random.normal(-0.3 * T, 0.25, (twins, len(T))))
    print(f"  {np.mean(drawn <= 6.7):.1%} of the values are censored")
    return model, [bf.Data(T, {"y": y}) for y in drawn], {"k": 0.3, "x(0)": 80, "sd(y)": 0.25}


def main(twins: int = 1000) -> None:
    for study in (two_columns, weekly_counts, a_third_censored):
        print(study.__name__.replace("_", " "))
        model, data, truth = study(np.random.default_rng(2024), twins)
        results, hits = bf.fit_many(model, data), np.zeros(len(truth))
        for result in results:
            found = result.uncertainty
            low, high = (ends[[*map(found.labels.index, truth)]] for ends in found.intervals())
            hits += (low <= [*truth.values()]) & ([*truth.values()] <= high)
        print(f"  {np.sum(results.rows['status'] == 'converged')} of {twins} converged")
        for name, count in zip(truth, hits, strict=True):
            print(f"  {name}: {count / twins:.1%}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
