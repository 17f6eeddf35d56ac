"""Fit one model to many independent records, each from its own starts, in one pool."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from batchfit.analysis.uncertainty import pin_programs
from batchfit.collector import no_collection
from batchfit.data.data import Data
from batchfit.device import takes_device
from batchfit.ensemble.route import joint_route
from batchfit.ensemble.runner import Listener
from batchfit.errors import InputError
from batchfit.formats.frames import is_frame
from batchfit.formats.read import from_frames
from batchfit.hints import Rows
from batchfit.models.model import Model
from batchfit.problem.measurements import find_channels, to_series
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.problem import Answer, Objective
from batchfit.results.advice import warn_if_contradicted
from batchfit.results.findings import Findings
from batchfit.results.fit import make_result
from batchfit.results.many import Results
from batchfit.search.grouping import group_records
from batchfit.search.request import Request
from batchfit.search.solve import solve
from batchfit.search.splice.search import Splice
from batchfit.search.starts import SolveOptions, parameter_columns
from batchfit.solvers.member import Solver
from batchfit.solvers.status import CONVERGED, NAMES
from batchfit.tasks.options import checked, checked_objective, experiments_of
from batchfit.tasks.running import open_runner

Record = Data | Sequence[Data]


@takes_device()
def fit_many(
    model: Model,
    datasets: Iterable[Record] | Mapping[Any, Record],
    *,
    objective: Objective | None = None,
    solver: Solver | None = None,
    starts: int = 32,
    search: Splice | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    checkpoint_every: float = 60.0,
    progress: Listener | None = None,
    device: str = "auto",
) -> Results:
    """What `fit` would give for each of `datasets`, which may differ in length and times.

    `datasets` is a list, or a dict by name. An entry is a Data, or a list of experiments that share
    parameters. A DataFrame of dosing records gives one for each ID, and `frame.groupby(...)` one
    for each group. The options are those of `fit`.
    """
    model, solver = checked(model, solver, search, seed, starts=starts)
    # Results are built when they are read, so they rest on copies that no later edit reaches.
    model, objective = model.snapshot(), checked_objective(objective)
    with no_collection():
        names, entries = _named(datasets)
        records, listings = zip(*(experiments_of(model, entry) for entry in entries), strict=True)
    everything = [data for record in records for data in record]
    groups = group_records(records, starts)
    channels = find_channels(model, everything)
    for number in np.concatenate([np.zeros(0, int), *groups[1:]]):
        for data in records[number]:
            to_series(model, channels, data)  # refuse a bad record now, not hours later

    settings = {"objective": objective, "solver": solver, "starts": starts, "seed": seed}
    settings |= {"search": search}
    settings["experiments"] = np.array([len(record) for record in records])
    saving = checkpoint, checkpoint_every, progress
    with open_runner("fit_many", model, everything, settings, *saving) as runner:
        options, found = (
            SolveOptions(solver, starts, seed, runner),
            dict[int, tuple[Answer, Findings]](),
        )
        for group in groups:
            some = [records[number] for number in group]
            answers = solve(Request(model, some, objective, options, search=search))
            found.update(zip(group, answers, strict=True))
        fits = [partial(make_result, *found[k], own) for k, own in enumerate(listings)]
        chosen = [found[k][0] for k in range(len(records))]
        route = joint_route([findings.route for _, findings in found.values()])
        results = Results({"name": np.array(names)} | _best_rows(chosen), fits, route)
        if not pin_programs(chosen):
            for result in results:
                result.estimate = result.uncertainty
        runner.finish(results)
    warn_if_contradicted(chosen, names)
    return results


def _named(datasets: object) -> tuple[list[str], list[Record]]:
    """A record without a name is called by its key or position, in messages too."""
    pairs = []
    if is_frame(datasets):
        datasets = from_frames([datasets])
    elif type(datasets).__name__ == "DataFrameGroupBy":
        datasets = dict(iter(datasets))  # type: ignore[call-overload]
    if isinstance(datasets, Iterable) and not isinstance(datasets, Data | str):
        pairs = list(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
    if not pairs:
        raise InputError(
            f"datasets must be a list of Data, or a dict of them by name, but is "
            f"{str(datasets)[:60]!r}. For one record, use fit."
        )
    names, entries = [], []
    for key, entry in pairs:
        entry = from_frames(entry)
        name = str(key) if isinstance(datasets, Mapping) else getattr(entry, "name", None)
        names.append(name or f"record {key}")
        if isinstance(entry, Data):
            entry = entry.snapshot()
            entry.name = names[-1] if entry.name is None else entry.name
        elif isinstance(entry, list | tuple):
            entry = [one.snapshot() if isinstance(one, Data) else one for one in entry]
        entries.append(entry)
    return names, entries


def _best_rows(answers: list[Answer]) -> Rows:
    def best(name: str, among: Iterable[Answer] = answers) -> np.ndarray:
        return np.array([one.rows[name][one.best] for one in among])

    rows = {"status": np.array(NAMES)[best("status")], "sse": best("sse")}
    rows["cost"] = np.array(
        [one.rows.get("deviance", one.rows["cost"])[one.best] for one in answers]
    )
    rows["converged"] = np.array([np.sum(one.rows["status"] == CONVERGED) for one in answers])
    by_space: dict[ParameterSpace, list[int]] = {}
    for number, one in enumerate(answers):
        by_space.setdefault(one.problem.layout.space, []).append(number)
    for space, numbers in by_space.items():
        natural = space.to_natural(best("theta", [answers[number] for number in numbers]))
        for name, column in parameter_columns(space, natural).items():
            rows.setdefault(name, np.full(len(answers), np.nan))[numbers] = column
    return rows
