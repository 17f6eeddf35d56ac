"""Fit one model to many independent records, each from its own starts, in one pool."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from batchfit.collector import no_collection
from batchfit.data.data import Data
from batchfit.data.stack import Stack
from batchfit.device import takes_device
from batchfit.ensemble import hosts
from batchfit.ensemble.runner import Listener, Runner
from batchfit.errors import InputError
from batchfit.formats.frames import is_frame
from batchfit.formats.read import from_frames
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.problem.fields.record import read_field_record
from batchfit.problem.measurements import find_channels, to_series
from batchfit.problem.problem import Objective
from batchfit.results.advice import warn_if_contradicted
from batchfit.results.many import Results
from batchfit.results.stacks.maps import Maps
from batchfit.search.grouping import group_records
from batchfit.search.request import Request
from batchfit.search.route import choose_route
from batchfit.search.splice.search import Splice
from batchfit.search.stacks.reading import as_stack, typical_record
from batchfit.search.starts import SolveOptions
from batchfit.solvers.member import Solver
from batchfit.tasks.options import checked, checked_objective, record_of
from batchfit.tasks.records import fit_records
from batchfit.tasks.running import deadline_of, open_runner
from batchfit.tasks.stack import StackFit, stack_hash

Record = Data | Sequence[Data]


@takes_device()
def fit_many(
    model: Model,
    datasets: Iterable[Record] | Mapping[Any, Record] | Stack,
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
) -> Results | Maps:
    """What `fit` would give for each of `datasets`, which may differ in length and times.

    `datasets` is a list, or a dict by name. An entry is a Data, or a list of experiments that share
    parameters. A DataFrame of dosing records gives one for each ID, and `frame.groupby(...)` one
    for each group. The options are those of `fit`.

    For very many records on one time grid, give a `Stack`, or a DataArray or Dataset with further
    dimensions. The result then has maps.
    """
    deadline = deadline_of(time_limit)
    model, solver = checked(model, solver, search, seed, starts=starts)
    # Results are built when they are read, so they rest on copies that no later edit reaches.
    model, objective = model.snapshot(), checked_objective(objective)
    settings = {"objective": objective, "solver": solver, "starts": starts, "seed": seed}
    settings |= {"search": search}
    saving, plain = (
        (checkpoint, checkpoint_every, progress),
        SolveOptions(solver, starts, seed, Runner()),
    )
    if (stack := as_stack(model, datasets)) is not None:
        typical = record_of(model, typical_record(model, stack))[0]
        fitting = StackFit(Request(model, [typical], objective, plain, search=search), stack)
        settings["shape"] = stack.shape
        if checkpoint is not None or hosts.count() > 1:
            settings["data's hash"] = stack_hash(stack)
        with open_runner(
            "fit_many", model, typical, settings, *saving, deadline=deadline
        ) as runner:
            return runner.finish(fitting.run(runner), keep=not runner.late)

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

    settings["experiments"] = np.array([len(record) for record in records])
    if model.spatial:  # which refuses what it cannot be used with, before a checkpoint is made
        choose_route(Request(model, records, objective, plain, search=search))
    with open_runner("fit_many", model, everything, settings, *saving, deadline=deadline) as runner:
        options = SolveOptions(solver, starts, seed, runner)
        request = Request(model, records, objective, options, search=search)
        results, chosen = fit_records(request, names, listings)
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
