"""10,000 small fits by `fit_many`, against SciPy's `least_squares` over `odeint`.

Each record is a Lotka-Volterra system with its own four rates and two initial values, measured at
20 to 40 times. Both sides start once, from the same guess of the rates and from the data. SciPy
runs a sample of the records, in one process for each core. batchfit's time includes compilation.

    python experiments/survival/many_fits.py [RECORDS] [SAMPLE]
"""

import multiprocessing
import os
import sys
import time

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares

GUESS = {"a": 1.0, "b": 0.5, "c": 1.0, "d": 0.25}
NOISE = 0.1
Record = tuple[np.ndarray, np.ndarray]


def slope(t: float, x: np.ndarray, a: float, b: float, c: float, d: float) -> list:
    return [x[0] * (a - b * x[1]), x[1] * (d * x[0] - c)]


def make_records(count: int, seed: int = 1) -> list[Record]:
    random = np.random.default_rng(seed)
    rates = np.array([*GUESS.values()])[:, None] * random.uniform(0.8, 1.25, (4, count))
    initial = np.array([[7.0], [1.5]]) * random.uniform(0.8, 1.25, (2, count))
    t = 0.25 * np.arange(40)
    paths = solve_ivp(
        lambda t, x: np.ravel(slope(t, x.reshape(2, -1), *rates)),
        (0, t[-1]),
        initial.ravel(),
        t_eval=t,
        rtol=1e-10,
        atol=1e-10,
    ).y.reshape(2, count, -1)
    measured = paths + NOISE * random.standard_normal(paths.shape)
    return [(t[:n], measured[:, k, :n]) for k, n in enumerate(random.integers(20, 41, count))]


def scipy_fit(record: Record) -> tuple[np.ndarray, float]:
    """The rates with the SSE after them, and the CPU seconds."""
    t, y = record
    started = time.process_time()

    def residuals(v: np.ndarray) -> np.ndarray:
        path = odeint(slope, v[4:], t, tuple(v[:4]), rtol=1e-8, atol=1e-9, tfirst=True)
        return (path.T - y).ravel()

    found = least_squares(residuals, [*GUESS.values(), *y[:, 0]], method="lm")
    return np.append(found.x[:4], 2 * found.cost), time.process_time() - started


def main(count: int = 10_000, sample: int = 600) -> None:
    records = make_records(count)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # else SciPy's processes would slow each other
    with multiprocessing.get_context("spawn").Pool(cores) as processes:
        processes.map(scipy_fit, records[: 2 * cores], 1)  # their imports are not timed
        started = time.perf_counter()
        expected, seconds = zip(*processes.map(scipy_fit, records[:sample], 1), strict=True)
        loop = np.array([time.perf_counter() - started, sum(seconds)]) * count / sample

    import jax.numpy as jnp

    import batchfit as bf

    model = bf.ODE(
        lambda t, x, p: jnp.array(slope(t, x, *(p[name] for name in GUESS))),
        states=["prey", "predator"],
        parameters={name: bf.Parameter(guess) for name, guess in GUESS.items()},
    )
    fit_many = bf.fit_many
    started = np.array([time.perf_counter(), time.process_time()])
    results = fit_many(model, [bf.Data(t, y.T) for t, y in records], starts=1)
    batch = np.array([time.perf_counter(), time.process_time()]) - started

    found = np.column_stack([*results.parameters.values()])[:sample]
    errors = np.array([[*result.errors.values()] for result in results[:sample]])
    print(results.summary())
    print(f"SciPy, {sample} fits scaled to {count:,}: {loop[0]:.0f} s, {loop[1]:.0f} s of CPU")
    print(f"fit_many: {batch[0]:.1f} s, {batch[1]:.1f} s of CPU")
    print(f"ratio: {loop[0] / batch[0]:.0f} by the clock, {loop[1] / batch[1]:.0f} by CPU time")
    rates, sse = np.hsplit(np.array(expected), [4])
    ratio = results.rows["sse"][:sample] / sse[:, 0]
    same = np.abs(ratio - 1) < 1e-3
    print(
        f"the same optimum in {same.sum()} of {sample}, to "
        f"{(np.abs(found - rates) / errors)[same].max():.4f} standard errors; "
        f"in the others, batchfit's SSE over SciPy's is {ratio[~same]}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
