"""Many patients with repeated doses: `fit_many` against a loop of SciPy on the same cores.

Both start once, from the same guess. SciPy fits a sample of the patients, and its time is scaled.

python experiments/likelihoods/patients.py [PATIENTS] [SAMPLE]
"""

import multiprocessing
import os
import sys
import time

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

GUESS, AMOUNT, INTERVAL, SD = np.array([1.0, 0.1, 30.0]), 100.0, 12.0, 0.1


def design(doses: int) -> tuple[np.ndarray, np.ndarray]:
    """The doses' times, and the samples', which follow the first and the last."""
    at, after = INTERVAL * np.arange(doses), np.array([0.5, 1, 2, 4, 6, 8, 11])
    return at, np.concatenate([after, at[-1] + after])


def patients(count: int, doses: int) -> np.ndarray:
    random, (at, t) = np.random.default_rng(7), design(doses)
    ka, ke, v = (GUESS * np.exp(random.normal(0, 0.3, (count, 3)))).T[:, :, None, None]
    since = np.maximum(t[:, None] - at, 0)
    exact = AMOUNT / v * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))
    return random.normal(exact.sum(axis=2), SD)


def by_scipy(y: np.ndarray) -> np.ndarray:
    at, t = design(10)

    def misfits(logs: np.ndarray) -> np.ndarray:
        (ka, ke, v), x, blood = np.exp(logs), np.zeros(2), []
        for start in at:
            own = np.append(t[(t > start) & (t < start + INTERVAL)], start + INTERVAL)
            run = solve_ivp(
                lambda _, x: [-ka * x[0], ka * x[0] - ke * x[1]],
                (start, own[-1]),
                x + [AMOUNT, 0],
                "LSODA",
                own,
                rtol=1e-8,
                atol=1e-10,
            )
            x, blood = run.y[:, -1], [*blood, *run.y[1, :-1]]
        return (np.array(blood) / v - y) / SD

    found = least_squares(misfits, np.log(GUESS))
    return np.append(np.exp(found.x), 2 * found.cost)


def by_batchfit(rows: np.ndarray, doses: int, starts: int = 1) -> tuple[float, np.ndarray]:
    import jax.numpy as jnp

    import batchfit as bf

    started, (at, t), names = time.perf_counter(), design(doses), ["ka", "ke", "v"]
    model = bf.ODE(
        lambda t, x, p: jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]]),
        states=["gut", "blood"],
        parameters={n: bf.Parameter(g, log=True) for n, g in zip(names, GUESS, strict=True)},
        observe={"conc": lambda t, x, p: x[1] / p["v"]},
        initial={"gut": 0, "blood": 0},
    )
    data = [bf.Data(t, {"conc": y}, sd=SD, events=[bf.Dose("gut", AMOUNT, at=at)]) for y in rows]
    found = bf.fit_many(model, data, starts=starts)
    assert np.all(found.rows["status"] == "converged")
    table = np.column_stack([*map(found.parameters.get, names), found.rows["cost"]])
    return time.perf_counter() - started, table


def main(count: int = 10_000, sample: int = 100) -> None:
    rows, cores = patients(count, 10), len(os.sched_getaffinity(0))
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        pool.map(by_scipy, rows[:cores], 1)
        started = time.perf_counter()
        theirs = np.array(pool.map(by_scipy, rows[:sample], 1))
        loop = (time.perf_counter() - started) * count / sample
    seconds, ours = by_batchfit(rows, 10)
    apart = np.abs(ours[:sample] / theirs - 1)
    print(f"SciPy on {cores} cores: {loop:.0f} s. fit_many, with compilation: {seconds:.1f} s.")
    print(f"That is {loop / seconds:.0f} times as fast.")
    print(f"Parameters differ by at most {apart[:, :3].max():.1e}, costs {apart[:, 3].max():.1e}.")
    many = [patients(count // 10, doses) for doses in (10, 100)]
    times = [[by_batchfit(*own)[0] for _ in "12"][1] for own in zip(many, (10, 100), strict=True)]
    print(f"100 doses take {times[1] / times[0]:.1f} times as long as 10, once compiled.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
