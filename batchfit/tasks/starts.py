"""Solve records from many starts each, in one pool, and find each one's best member."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.data.data import Data
from batchfit.ensemble.pool import Job, Pool, Rows
from batchfit.ensemble.runner import Runner
from batchfit.errors import InputError, listed
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.models.model import Model
from batchfit.models.parameter import as_value, flatten
from batchfit.objectives.parameters import ParameterSpace
from batchfit.objectives.problem import Objective, Paths, Problem
from batchfit.solvers.member import Case, Member, Solver
from batchfit.solvers.status import CONVERGED, NAMES, NON_FINITE

SAME_COST = 1e-4  # members whose costs differ by less than this fraction found the same fit


class Solved(NamedTuple):
    """One record's members."""

    problem: Problem
    record: int  # its place in the problem
    rows: Rows  # one for each start
    best: int


def seed_key(seed: Array, *path: Array) -> Array:
    """A random key that depends on nothing but its arguments."""
    key = jax.random.key(seed, impl="threefry2x32")
    for number in path:
        key = jax.random.fold_in(key, number)
    return key


def starts_job(problem: Problem, solver: Solver, starts: int, seed: int) -> Job:
    """Member `id` is start `id % starts` of record `id // starts`."""
    single = len(problem.series) == 1

    def tickets(ids: np.ndarray) -> Case:
        records = {} if single else jax.tree.map(lambda rows: rows[ids // starts], problem.records)
        if problem.appended:  # it shares the number, and so the stages, of start 0
            last = ids % starts == starts - 1
            return records | {"start": np.where(last, 0, ids % starts), "appended": last}
        return records | {"start": ids % starts}

    def start(case: Case) -> Point:
        return problem.guess(case, seed_key(case["seed"], case["start"]), case["start"])

    def score(backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        outputs = problem.outputs(backend, case, member)
        misfit = jnp.where(jnp.isnan(case["y"]), 0, outputs["fitted"][:, None] - case["y"])
        return outputs | member.point._asdict() | {"sse": jnp.sum(misfit**2)}

    shared = (problem.case(0) if single else problem.shared) | {"seed": np.int64(seed)}
    return Job(problem, solver, shared, tickets, start, score)


def best_members(cost: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Along the last axis, the lowest cost; among near ties, a member that converged."""
    cost = np.where(np.isnan(cost), np.inf, cost)
    return np.argmin(cost * np.where(status == CONVERGED, 1, 1 + SAME_COST), axis=-1)


def parameter_columns(space: ParameterSpace, natural: np.ndarray) -> Rows:
    """Rows of parameter vectors, as the columns "p:name" or "p:name[2]"."""
    return {
        f"p:{name}" + (f"[{index}]" if where.stop - where.start > 1 else ""): column
        for name, where in space.slices.items()
        for index, column in enumerate(natural[:, where].T)
    }


def _table(problem: Problem, numbers: np.ndarray, starts: int, rows: Rows) -> Rows:
    """What a reader of the unfinished study sees."""
    record, start = np.divmod(rows["id"], starts)
    names = [problem.series[k][0].data.name or str(numbers[k]) for k in record]
    table = {"record": np.array(names), "start": start, "status": np.array(NAMES)[rows["status"]]}
    table |= {name: rows[name] for name in ("cost", "sse", "iterations")}
    return table | parameter_columns(problem.space, problem.space.to_natural(rows["theta"]))


def solve_records(
    model: Model,
    records: Sequence[Sequence[Data]],
    objective: Objective,
    solver: Solver,
    starts: int,
    seed: int,
    runner: Runner,
) -> list[Solved]:
    """Records whose best member calls for a finer discretisation are solved again on one."""
    problem, numbers = objective.discretise(model, records), np.arange(len(records))
    solved: dict[int, Solved] = {}
    while True:
        pool = Pool(starts_job(problem, solver, starts, seed))
        ids, label = np.arange(len(numbers) * starts), "refining" if solved else "fitting"
        rows = runner.run(pool, ids, label, table=partial(_table, problem, numbers, starts))
        rows = {name: a.reshape(len(numbers), starts, *a.shape[1:]) for name, a in rows.items()}
        best = best_members(rows["cost"], rows["status"])
        for record, number in enumerate(numbers.tolist()):
            own = {name: column[record] for name, column in rows.items()}
            solved[number] = Solved(problem, record, own, int(best[record]))
        best_rows = {name: column[np.arange(len(best)), best] for name, column in rows.items()}
        best_rows["unsettled"] = np.mean(rows["status"] != CONVERGED, axis=1)
        best_rows["overflowed"] = np.mean(rows["status"] == NON_FINITE, axis=1)
        refined = problem.refined(best_rows)
        if refined is None:
            return [solved[number] for number in range(len(records))]
        problem, numbers = refined[0], numbers[refined[1]]


def read_start(problem: Problem, start: Any) -> tuple[Paths, np.ndarray]:
    """An earlier answer, as `begin_at` takes it."""
    if not all(hasattr(start, name) for name in ("t", "states", "parameters")):
        raise InputError(
            f"start must be the result of fit or nudge, but is {type(start).__name__}. "
            "To start a parameter at a value, give it as the Parameter's guess."
        )
    space, names = problem.space, problem.model.states
    listing = isinstance(start.t, list)
    paths = list(zip(start.t, start.states, strict=True)) if listing else [(start.t, start.states)]
    if len(paths) != space.experiments or any(np.shape(x)[1:] != (len(names),) for _, x in paths):
        raise InputError(
            f"start must have the states {listed(names)} in {space.experiments} experiment(s), but "
            f"has {np.shape(paths[0][1])[-1]} states in {len(paths)}. Use a result of this model."
        )
    natural = np.full(len(space.guess), np.nan)
    for name, where in space.slices.items():
        if name in start.parameters:
            value = start.parameters[name]
            parts = value if listing and isinstance(value, list) else [value]
            numbers = np.concatenate([flatten(as_value(part)) for part in parts])
            natural[where] = np.resize(numbers, where.stop - where.start)
    return paths, space.to_theta(natural)
