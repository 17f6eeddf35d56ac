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
from peer_problem import ALPHAS, DT, NODES, OBSERVED, STATES, Cost, split
from threadpoolctl import threadpool_info

TRAJECTORIES = 18
SUCCESS = 0.01  # the mean squared error of the states, as in the basin study
SAME_COST = 1e-10


def make_study(scheme: str, seed: int) -> Any:
    """What `bf.basin(lorenz96(), observe=["1,2,4"])` solves, for nine states."""
    import batchfit as bf
    from batchfit.tasks.basin.job import Study
    from batchfit.tasks.basin.twins import make_twins

    model, horizon = bf.models.lorenz96(STATES), 300
    twins = make_twins(model, model.values(), TRAJECTORIES, DT, NODES - 1 + horizon, 0.2, seed)
    objective = bf.Weak4DVar(ALPHAS, scheme, {}, step=DT)
    return Study(model, objective, twins, [tuple(OBSERVED)], horizon, "box", seed)


def export(study: Any, ids: np.ndarray, path: Path) -> None:
    """Save the twins, the guesses, and batchfit's cost at the first guess and near the truth."""
    import jax

    import batchfit as bf
    from batchfit.compiling import evaluate

    job, truth = study.job(bf.GaussNewton()), study.twins.truth[:, :NODES]
    tickets = job.tickets(ids)
    x, theta = evaluate(jax.vmap(lambda ticket: job.draw(job.shared | ticket)), tickets)
    guesses = np.hstack([x.reshape(len(ids), -1), theta])
    probes = np.stack([guesses[0], np.append(truth[0], 8.17)])

    def cost(z: Any, stage: Any) -> Any:
        from batchfit.linalg.term import Point

        case = jax.tree.map(jax.numpy.asarray, job.shared | jax.tree.map(lambda a: a[0], tickets))
        return job.problem.chain(case | job.expand(case), stage).cost(Point(split(z)[0], z[-1:]))

    stages = np.array([0, len(ALPHAS) - 1])
    np.savez(
        path,
        truth=truth,
        y=study.twins.measured[:, :NODES, OBSERVED],
        trajectory=tickets["trajectory"],
        guesses=guesses,
        probes=probes,
        alphas=np.array(ALPHAS)[stages],
        costs=evaluate(jax.vmap(cost), probes, stages),
    )


def run_batchfit(scheme: str, path: Path, guesses: int, seed: int) -> Iterator[dict]:
    """Its time includes drawing the guesses and scoring a forecast, which the peers are spared."""
    import batchfit as bf
    from batchfit.ensemble.pool import Pool
    from batchfit.ensemble.route import Run
    from batchfit.ensemble.runner import Runner

    study, ids = make_study(scheme, seed), np.arange(TRAJECTORIES * guesses)
    export(study, ids, path)
    pool = Pool(study.job(bf.GaussNewton()))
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
    for z, alpha, expected in zip(given["probes"], given["alphas"], given["costs"], strict=True):
        found = float(value(z, given["y"][0], alpha))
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
