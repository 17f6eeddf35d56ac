"""The job of solving records from many starts each, in one pool."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.ensemble.pool import Job
from batchfit.ensemble.runner import Runner
from batchfit.errors import InputError, listed
from batchfit.hints import Rows
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.models.parameter import as_value, flatten
from batchfit.problem.case import Case
from batchfit.problem.layout import Layout, Origin, Paths, misfits
from batchfit.problem.parameters import ParameterSpace, seed_key
from batchfit.problem.problem import Problem
from batchfit.problem.records import Records
from batchfit.solvers.member import COLD, GIVEN, NEAR, Member, Solver, Start
from batchfit.solvers.status import NAMES


class SolveOptions(NamedTuple):
    """How a verb was asked to solve."""

    solver: Solver
    starts: int
    seed: int
    runner: Runner


def starts_job(
    problem: Problem,
    solver: Solver,
    starts: int,
    seed: int,
    first: Sequence[Origin | None] = (),
    last: Origin | None = None,
    resumed: Mapping[int, Origin] | None = None,
) -> Job[Case]:
    """Member `id` is start `id % starts` of record `id // starts`.

    Each record's start 0 begins at its `first`. A single record's last start begins at `last`,
    which is near a solution. `resumed` has by id the members that go on from an earlier round.
    All these share the number, and so the stages, of start 0.
    """
    cases, single = problem.layout.cases, len(problem.layout.series) == 1
    origins = {k * starts: origin for k, origin in enumerate(first) if origin}
    origins |= {starts - 1: last} if last else {}
    origins |= resumed or {}
    warm = np.array(sorted(origins), int)
    if origins:
        each = [problem.point(origins[k], k // starts) for k in warm.tolist()]
        points = jax.tree.map(lambda *rows: np.stack(rows), *each, problem.point(None))

    def tickets(ids: np.ndarray) -> Case:
        record, number = np.divmod(ids, starts)
        own: Case = {} if single else jax.tree.map(lambda rows: rows[record], cases)
        if origins:
            given = np.isin(ids, warm)
            rows = np.where(given, np.searchsorted(warm, ids), -1)
            warmth = np.select(
                [(number == starts - 1) & (last is not None), given], [NEAR, GIVEN], COLD
            )
            own["start"] = Start(Point(points.x[rows], points.theta[rows]), warmth)
            number = np.where(given, 0, number)
        return own | {"number": number}

    def draw(case: Case) -> Point:
        return problem.guess(case, seed_key(case["seed"], case["number"]), case["number"])

    def score(backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        outputs = problem.outputs(backend, case, member)
        misfit = misfits(problem.layout, outputs["fitted"], case["y"], case["noise"].side)
        return outputs | member.point._asdict() | {"sse": jnp.sum(misfit**2)}

    shared = problem.case(0) if single else problem.shared
    return Job(problem, solver, shared | {"seed": np.array(seed, np.int64)}, tickets, draw, score)


def given_point(case: Case) -> Point:
    """The draw of a job whose starts are given whole, which saves compiling the generator."""
    assert case["start"].point is not None
    return case["start"].point


def parameter_columns(space: ParameterSpace, natural: np.ndarray) -> Rows:
    """Rows of parameter vectors, as the columns "p:name" or "p:name[2]", and "noise:column"."""
    prefixed = {name: f"noise:{name[3:-1]}" for name in space.noise if name[:3] == "sd("}
    return {
        prefixed.get(name, f"p:{name}") + f"[{index}]" * (where.stop - where.start > 1): column
        for name, where in space.slices.items()
        for index, column in enumerate(natural[:, where].T)
    }


def unfinished_table(layout: Layout, numbers: np.ndarray, starts: int, rows: Rows) -> Rows:
    """What a reader of the unfinished study sees."""
    record, start = np.divmod(rows["id"], starts)
    names = [layout.series[k][0].data.name or str(numbers[k]) for k in record]
    table = {"record": np.array(names), "start": start, "status": np.array(NAMES)[rows["status"]]}
    table |= {name: rows[name] for name in ("cost", "sse", "iterations")}
    return table | parameter_columns(layout.space, layout.space.to_natural(rows["theta"]))


def read_start(layout: Records, start: Any) -> Origin:
    """From an earlier result."""
    paths, theta = start_of(layout.space, layout.given.states, start)
    return Origin(paths_with_events(layout, start) or paths, theta)


def start_of(space: ParameterSpace, names: Sequence[str], start: Any) -> Origin:
    """At the result's own times, for a model with states of these names."""
    if not all(hasattr(start, name) for name in ("t", "states", "parameters")):
        raise InputError(
            f"start must be the result of fit or nudge, but is {type(start).__name__}. "
            "To start a parameter at a value, give it as the Parameter's guess."
        )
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
    return Origin(paths, space.to_theta(natural))


def paths_with_events(layout: Records, result: object) -> Paths:
    """A fit's own curves, for a record with events, whose states cannot be interpolated."""
    if not layout.events or not hasattr(result, "uncertainty"):
        return []
    pairs = zip(layout.series[0], result.uncertainty.curves, strict=True)
    return [(np.append(series.line.opening, own.t[1:]), own.states) for series, own in pairs]
