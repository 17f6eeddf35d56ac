"""A basin study whose problems are searches by splicing."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array

from batchfit.analysis.judging import bad_nodes
from batchfit.ensemble.runner import Runner
from batchfit.hints import Rows
from batchfit.linalg.backend import Backend
from batchfit.problem.scales import correlation_lag
from batchfit.search.splice.search import Ground, Search, Splice
from batchfit.solvers.member import Entries, Member
from batchfit.tasks.basin.job import Study


def spliced(study: Study, search: Splice, starts: int, runner: Runner) -> Rows:
    """Of one cell, a row for each trajectory and set. The search sees the measurements alone."""
    (setting,), problem, twins, ids = study.settings, study.problem, study.twins, study.ids(1)
    assert twins is not None
    samples = study.varied.shared["mesh"].samples

    def score(backend: Backend, case: Entries, member: Member) -> dict[str, Array]:
        row = problem.outputs(backend, case, member) | study.score(backend, case, member)  # type: ignore[arg-type]
        return {name: own for name, own in row.items() if name not in ("states", "sketch")}

    def measured(record: int) -> np.ndarray:
        k, observed = divmod(record, len(study.masks))
        y = (twins.clean[k] + setting.noise * twins.errors[k])[samples]
        return np.where(study.masks[observed] & (samples >= 0)[:, None], y, np.nan)

    first = measured(0)[samples >= 0][:, study.masks[0]]
    ground = Ground(
        replace(study.job(), score=score),
        lambda numbers, guesses: study.tickets(ids[numbers] + len(ids) * guesses),
        lambda record, row: bad_nodes(problem, 0, row, measured(record)[:, None]),
        correlation_lag(first - first.mean(axis=0)) * (len(samples) / len(first)),
        setting.seed,
    )
    rows = [
        {name: value for name, value in best.items() if np.ndim(value) < 1 or name == "theta"}
        | {"id": ids[k], "rounds": rounds, "at_noise_level": not ground.bad_nodes(k, best).any()}
        for k, (best, rounds) in enumerate(Search(search, ground, runner).run(len(ids), starts))
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
