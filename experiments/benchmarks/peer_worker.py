"""One contestant, in its own process: peer_worker.py NAME SCHEME FOLDER GUESSES SEED.

It writes a line of JSON when it is ready, and one for each problem that it solves. Times are CPU
seconds, which on one core are wall-clock seconds less what other programs took.
"""

import importlib
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from peer_problem import ALPHAS, NODES, OBSERVED, STATES, Cost, split
from threadpoolctl import threadpool_info

TRAJECTORIES = 18
SUCCESS = 0.01  # the mean squared error of the states, as in the basin study
SAME_COST = 1e-10


def make_study(seed: int, **options: Any) -> Any:
    """What `bf.basin(lorenz96(), observe=["1,2,4"])` solves, for nine states."""
    from batchfit.tasks.bench.study import lorenz96_study

    return lorenz96_study(STATES, NODES, TRAJECTORIES, 300, observed=OBSERVED, seed=seed, **options)


def exported(study: Any, ids: np.ndarray) -> dict:
    """The twins, the guesses, and batchfit's cost at the first guess in its first stage."""
    import jax

    from batchfit.compiling import evaluate
    from batchfit.ensemble.pool import Pool

    pool, (truth, clean, errors) = Pool(study.job()), (own[:, :NODES] for own in study.twins)

    def begin(shared: dict, ticket: dict) -> tuple:
        member = pool.begin(case := shared | pool.own(shared, ticket))
        return *member.point, study.problem.chain(case, member.stage).cost(member.point)

    tickets = study.tickets(ids)
    x, theta, costs = evaluate(jax.vmap(begin, (None, 0)), pool.shared, tickets)
    return {
        "truth": truth,
        "y": (clean + study.settings[0].noise * errors)[..., OBSERVED],
        "trajectory": tickets["trajectory"],
        "guesses": np.hstack([x[:, :NODES].reshape(len(ids), -1), theta]),
        "cost": costs[0],
    }


def run_batchfit(scheme: str, path: Path, guesses: int, seed: int) -> Iterator[dict]:
    """Its time includes drawing the guesses and scoring a forecast, which the peers are spared."""
    from batchfit.ensemble.pool import Pool
    from batchfit.ensemble.route import Run
    from batchfit.ensemble.runner import Runner

    study = make_study(seed, changes={"scheme": scheme})
    np.savez(path, **exported(study, ids := study.ids(guesses)))
    pool = Pool(study.job())
    pool.executable  # noqa: B018
    yield {"setup": time.process_time(), "library": f"{pool.backend.name} back end"}
    started = time.process_time()
    rows = Runner().run(pool, ids, Run("solving"))
    seconds = (time.process_time() - started) / len(ids)
    for error in rows["state_error"]:
        yield {"seconds": seconds, "correct": bool(error <= SUCCESS)}


def run_peer(name: str, scheme: str, path: Path) -> Iterator[dict]:
    given = dict(np.load(path))
    value, minimise = importlib.import_module(f"peer_{name}").build(Cost(scheme))
    found, expected = float(value(given["guesses"][0], given["y"][0], ALPHAS[0])), given["cost"]
    if not abs(found - expected) <= SAME_COST * expected:
        sys.exit(f"its cost is {found!r} where batchfit's is {expected!r}")
    kernels = {info["architecture"] for info in threadpool_info() if "architecture" in info}
    yield {"setup": time.process_time(), "library": f"OpenBLAS {'/'.join(sorted(kernels))}"}
    for z, trajectory in zip(given["guesses"], given["trajectory"], strict=True):
        started = time.process_time()
        for alpha in ALPHAS:
            z = minimise(z, given["y"][trajectory], alpha)
        seconds = time.process_time() - started
        error = np.mean((split(z)[0] - given["truth"][trajectory]) ** 2)
        yield {"seconds": seconds, "correct": bool(error <= SUCCESS)}


def main(name: str, scheme: str, folder: str, guesses: str, seed: str) -> None:
    path = Path(folder) / f"{scheme}.npz"
    ours = name == "batchfit"
    lines = (
        run_batchfit(scheme, path, int(guesses), int(seed))
        if ours
        else run_peer(name, scheme, path)
    )
    with (Path(folder) / f"{name}-{scheme}.jsonl").open("w") as log:
        for line in lines:
            print(json.dumps(line), file=log, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
