"""Fit one model to many independent records, each from its own starts, in one pool."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from batchfit.analysis.jacobians import pin_programs
from batchfit.collector import no_collection
from batchfit.data.data import Data
from batchfit.device import takes_device
from batchfit.ensemble.route import joint_route
from batchfit.ensemble.runner import Listener, Runner
from batchfit.errors import InputError
from batchfit.formats.frames import is_frame
from batchfit.formats.read import from_frames
from batchfit.hints import Rows
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.problem.fields.record import read_field_record
from batchfit.problem.measurements import find_channels, to_series
from batchfit.problem.parameters import ParameterSpace
from batchfit.problem.problem import Answer, Objective
from batchfit.results.advice import warn_if_contradicted
from batchfit.results.findings import Findings
from batchfit.results.fit import make_result
from batchfit.results.many import Results
from batchfit.search.field_4dvar.answer import FieldAnswer
from batchfit.search.grouping import group_records
from batchfit.search.request import Request
from batchfit.search.route import choose_route
from batchfit.search.solve import solve
from batchfit.search.splice.search import Splice
from batchfit.search.starts import SolveOptions, parameter_columns
from batchfit.solvers.member import Solver
from batchfit.solvers.status import CONVERGED, NAMES
from batchfit.tasks.fields.fitted import as_result
from batchfit.tasks.options import checked, checked_objective, record_of
from batchfit.tasks.running import deadline_of, open_runner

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
    time_limit: float | None = None,
) -> Results:
    """What `fit` would give for each of `datasets`, which may differ in length and times.

    `datasets` is a list, or a dict by name. An entry is a Data, or a list of experiments that share
    parameters. A DataFrame of dosing records gives one for each ID, and `frame.groupby(...)` one
    for each group. The options are those of `fit`.
    """
    deadline = deadline_of(time_limit)
    model, solver = checked(model, solver, search, seed, starts=starts)
    # Results are built when they are read, so they rest on copies that no later edit reaches.
    model, objective = model.snapshot(), checked_objective(objective)
    with no_collection():
        names, entries = _named(datasets)
        records, listings = zip(*(record_of(model, entry) for entry in entries), strict=True)
    everything = [data for record in records for data in record]
    groups = group_records(records, starts)
    channels = find_channels(model, everything) if not model.spatial else {}
    for number in np.concatenate([np.zeros(0, int), *groups[1:]]):
        for data in records[number]:  # refuse a bad record now, not hours later
            if isinstance(model, PDE) and model.spatial:
                read_field_record(model, [data])
            else:
                to_series(model, channels, data)

    settings = {"objective": objective, "solver": solver, "starts": starts, "seed": seed}
    settings |= {"search": search}
    settings["experiments"] = np.array([len(record) for record in records])
    if model.spatial:  # which refuses what it cannot be used with, before a checkpoint is made
        plain = SolveOptions(solver, starts, seed, Runner())
        choose_route(Request(model, records, objective, plain, search=search))
    saving = checkpoint, checkpoint_every, progress
    with open_runner("fit_many", model, everything, settings, *saving, deadline=deadline) as runner:
        options, found = (
            SolveOptions(solver, starts, seed, runner),
            dict[int, tuple[Answer | FieldAnswer, Findings]](),
        )
        for group in groups:
            some = [records[number] for number in group]
            answers = solve(Request(model, some, objective, options, search=search))
            found.update(zip(group, answers, strict=True))
        chosen = [found[k][0] for k in range(len(records))]
        fits = [
            as_result(one, found[k][1], listing, objective)
            if isinstance(one, FieldAnswer)
            else partial(make_result, one, found[k][1], listing)
            for k, (one, listing) in enumerate(zip(chosen, listings, strict=True))
        ]
        route = joint_route([findings.route for _, findings in found.values()])
        results = Results({"name": np.array(names)} | _best_rows(chosen), fits, route)
        if not pin_programs([one for one in chosen if isinstance(one, Answer)]):
            for result in results:
                result.estimate = result.uncertainty
        runner.finish(results, keep=not runner.late)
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


def _best_rows(answers: list[Answer | FieldAnswer]) -> Rows:
    spaces, thetas, *figures = zip(*map(_best, answers), strict=True)
    rows = {"status": np.array([one.status for one in answers], np.array(NAMES).dtype)}
    rows |= dict(zip(("sse", "cost", "converged"), map(np.array, figures), strict=True))
    if any(ties := [getattr(one, "ties", 0) for one in answers]):
        rows["ties"] = np.array(ties)
    by_space: dict[ParameterSpace, list[int]] = {}
    for number, space in enumerate(spaces):
        by_space.setdefault(space, []).append(number)
    for space, numbers in by_space.items():
        natural = space.to_natural(np.array([thetas[number] for number in numbers]))
        for name, column in parameter_columns(space, natural).items():
            rows.setdefault(name, np.full(len(answers), np.nan))[numbers] = column
    return rows


def _best(one: Answer | FieldAnswer) -> tuple[ParameterSpace, np.ndarray, float, float, int]:
    """Its theta in its space, its SSE and cost, and how many starts converged."""
    if isinstance(one, FieldAnswer):
        return one.space, one.theta, one.sse, one.sse, int(one.status == NAMES[CONVERGED])
    rows, best = one.rows, one.best
    figures = rows["sse"][best], rows.get("deviance", rows["cost"])[best]
    return (
        one.problem.layout.space,
        rows["theta"][best],
        *figures,
        np.sum(rows["status"] == CONVERGED),
    )
