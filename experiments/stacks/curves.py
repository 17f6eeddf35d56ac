"""A million three-parameter curves with their errors, beside optimistix and SciPy, on one core.

optimistix runs with its own linear solver, QR, and with Cholesky's. Each takes the quickest
tolerance and chunk that give the same answers on a part of the curves. Compilation is left out.
"""

import argparse
import itertools
import os
import time
from collections.abc import Callable
from typing import Any

os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # before the libraries count the cores

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import lineax  # noqa: E402
import numpy as np  # noqa: E402
import optimistix  # noqa: E402
from images import DECAY, GUESS, decays  # noqa: E402
from scipy.optimize import curve_fit  # noqa: E402

import batchfit as bf  # noqa: E402

TRIED, BY_SCIPY = 16_384, 20_000
SOLVERS = {"QR": lineax.QR(), "Cholesky": lineax.Normal(lineax.Cholesky())}
SAME = 0.01  # of a standard error


def by_optimistix(t: np.ndarray, solver: str, tolerance: float, chunk: int) -> Callable:
    def misfits(p: Any, y: Any) -> Any:
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    def one(y: Any) -> Any:
        method = optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=SOLVERS[solver])
        p = optimistix.least_squares(misfits, method, jnp.array([*GUESS.values()]), y, throw=False)
        jacobian, r = jax.jacfwd(misfits)(p.value, y), misfits(p.value, y)
        variances = jnp.diag(jnp.linalg.inv(jacobian.T @ jacobian)) * (r @ r) / (len(t) - 3)
        return jnp.append(p.value, jnp.sqrt(variances))

    solve = jax.jit(lambda y: jax.lax.map(one, y, batch_size=chunk))

    def run(y: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            parts = np.resize(y, (-(-len(y) // TRIED), TRIED, len(t)))
            return np.concatenate([solve(part) for part in parts])[: len(y)]

    return run


def by_scipy(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    def jacobian(t: np.ndarray, a: float, k: float, c: float) -> np.ndarray:
        return np.array([own := np.exp(-k * t), -a * t * own, np.ones(len(t))]).T

    f, guess = lambda t, a, k, c: a * np.exp(-k * t) + c, [*GUESS.values()]
    fits = (curve_fit(f, t, own, guess, jac=jacobian, check_finite=False) for own in y)
    return np.array([[*best, *np.diag(covariance) ** 0.5] for best, covariance in fits])


def ours(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    maps = bf.fit_many(DECAY, bf.Stack(t, y), starts=1)
    return np.column_stack([*maps.parameters.values(), *maps.errors.values()])


def timed(solve: Callable, *arguments: np.ndarray) -> tuple[float, np.ndarray]:
    """The microseconds for each curve, and the estimates with their errors."""
    started = time.perf_counter()
    found = solve(*arguments)
    return 1e6 * (time.perf_counter() - started) / len(found), found


def share_alike(found: np.ndarray, wanted: np.ndarray) -> float:
    wanted = wanted[: len(found)]
    return float(np.mean(np.all(abs(found - wanted) < SAME * np.tile(wanted[:, 3:], 2), axis=1)))


def tuned(t: np.ndarray, y: np.ndarray, solver: str) -> tuple[str, Callable]:
    wanted, tried = ours(t, y), {}
    for tolerance, chunk in itertools.product((1e-2, 1e-3, 1e-4), (16, 64, 256, 1024)):
        (peer := by_optimistix(t, solver, tolerance, chunk))(y)
        each, found = timed(peer, y)
        if share_alike(found, wanted) >= 0.999:
            tried[each] = f"optimistix with {solver}, at {tolerance} in chunks of {chunk}", peer
    return tried[min(tried)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=1_000_000)
    stack = decays(parser.parse_args().curves)[0]
    t, y = stack.t, stack.values["y"]
    peers = dict(tuned(t, y[:TRIED], solver) for solver in SOLVERS)
    own, wanted = timed(ours, t, y)
    print(f"batchfit: {own:.2f} µs for each of {len(y):,} curves.")
    others = {name: timed(peer, y) for name, peer in peers.items()}
    for name, (each, found) in (others | {"curve_fit": timed(by_scipy, t, y[:BY_SCIPY])}).items():
        alike = 100 * share_alike(found, wanted)
        print(f"{name}: {each:.1f} µs, {each / own:.1f} times. {alike:.2f}% have our answer.")
