"""The Lorenz-96 basin study under each objective and solver, beside its peer, on one core.

Both sides take the same twins and box guesses, observed at x1, x2 and x4. batchfit solves enough
problems to keep its lanes full, and a peer the first of those. Failures take far longer than
successes, so the ratio is over the problems that both solved, with batchfit's time shared out by
iterations.
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # before the libraries count the cores
os.environ.pop("OPENBLAS_CORETYPE", None)

import jax  # noqa: E402
import numpy as np  # noqa: E402
import peer_optax  # noqa: E402
import peer_steps  # noqa: E402
from peer_jax import cases  # noqa: E402
from peer_problem import ALPHAS, NODES, STATES  # noqa: E402
from peer_worker import SUCCESS, TRAJECTORIES, exported, make_study  # noqa: E402

import batchfit as bf  # noqa: E402
from batchfit.ensemble.pool import Pool  # noqa: E402
from batchfit.ensemble.route import Run  # noqa: E402
from batchfit.ensemble.runner import Runner  # noqa: E402

SEED = 11  # which no tuning has used


def ours(study: Any, guesses: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Each problem's seconds and success, and the seconds of an iteration."""
    runner = Runner()
    rows = runner.run(Pool(study.job()), study.ids(guesses), Run("solving"))
    each = runner.solve_seconds / rows["iterations"].sum()
    return each * rows["iterations"], rows["state_error"] <= SUCCESS, each


def report(name: str, own: tuple, solve: Callable[[], np.ndarray], given: dict) -> None:
    started = time.perf_counter()
    states = solve()
    seconds, count = time.perf_counter() - started, len(states)
    errors = np.mean((states - given["truth"][given["trajectory"][:count]]) ** 2, axis=(1, 2))
    right, (times, correct, each) = np.sum(errors <= SUCCESS), own
    ratio = correct[:count].sum() / times[:count].sum() / (right / seconds)
    print(
        f"{name}: batchfit {correct.sum()} of {len(correct)} right, "
        f"{correct.sum() / times.sum():.3g} per second, {1e6 * each:.0f} µs per iteration. "
        f"Of the first {count}, batchfit has {correct[:count].sum()} right and the peer {right}, "
        f"at {right / seconds:.3g} per second: {ratio:.1f} times.",
        flush=True,
    )


def against_numpy(objective: Any, guesses: int, count: int) -> None:
    study, exact = make_study(SEED, objective=objective), isinstance(objective, bf.Strong4DVar)
    given, case = exported(study, study.ids(count)[:count]), study.varied.shared
    scale = np.append(case["grid"].scale, case["theta"].scale)
    trust = case["noise"].weight.mean() * (
        1 / case["noise"].unit if exact else case["noise"].gain[0]
    )
    first = peer_steps.Solve(given["y"][0], scale, trust, exact, 1e-2)
    np.testing.assert_allclose(first.evaluate(given["guesses"][0])[0], given["cost"], rtol=1e-10)

    def solve() -> np.ndarray:
        minimise, found = peer_steps.strong if exact else peer_steps.consistency, []
        for z, k in zip(given["guesses"], given["trajectory"], strict=True):
            z = minimise(peer_steps.Solve(given["y"][k], scale, trust, exact), z)
            found.append(z[:-1].reshape(NODES, STATES) * scale[:-1])
        return np.array(found)

    report(f"{type(objective).__name__}, NumPy and LAPACK", ours(study, guesses), solve, given)


def against_optax(guesses: int, count: int) -> None:
    study = make_study(SEED, solver=bf.LBFGS())
    given, own = exported(study, study.ids(count)[:count]), ours(study, guesses)
    each = ours(make_study(SEED), 12 * guesses)[2]
    print(
        f"An iteration of L-BFGS takes {own[2] / each:.2f} of Gauss-Newton's {1e6 * each:.0f} µs."
    )
    stages = [[cases(given["y"][k], alpha) for alpha in ALPHAS] for k in range(TRAJECTORIES)]
    for width in (1, 6):
        function = jax.jit(jax.vmap(peer_optax.minimise))

        def arguments(start: int, stage: int, width: int = width) -> Any:
            chosen = (stages[k][stage] for k in given["trajectory"][start : start + width])
            return jax.tree.map(lambda *rows: np.stack(rows), *chosen)

        compiled = function.lower(given["guesses"][:width], arguments(0, 0)).compile()

        def solve(width: int = width, run: Any = compiled, of: Any = arguments) -> np.ndarray:
            found = []
            for start in range(0, count, width):
                z = given["guesses"][start : start + width]
                for stage in range(len(ALPHAS)):
                    z = run(z, of(start, stage))
                found.append(np.reshape(z[:, :-1], (-1, NODES, STATES)))
            return np.concatenate(found)

        report(f"L-BFGS, optax's on bf.cost, vmapped by {width}", own, solve, given)


if __name__ == "__main__":
    parts = {
        "consistency": lambda: against_numpy(bf.RKConsistency(), 96, 108),
        "strong": lambda: against_numpy(bf.Strong4DVar(), 96, 108),
        "lbfgs": lambda: against_optax(8, 18),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().only:
        parts[name]()
