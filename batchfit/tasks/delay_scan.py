"""Find unknown delays: scan candidates in one batch, then refine the best as continuous unknowns.

The scan always uses the weak cost, which has fewer false minima than the exact model's.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from batchfit.ensemble.pool import Pool, Rows
from batchfit.ensemble.runner import Runner
from batchfit.errors import BatchfitWarning, InputError
from batchfit.linalg.term import Point
from batchfit.objectives.delay_weak import ScanProblem
from batchfit.objectives.delays import STEPS_PER_CORRELATION_TIME, DelayProblem
from batchfit.objectives.problem import Problem
from batchfit.objectives.weak import Weak4DVar
from batchfit.solvers.member import Solver
from batchfit.tasks.findings import DelayScan
from batchfit.tasks.starts import Solved, starts_job

LEAST_CANDIDATES, MOST_CANDIDATES, MOST_IN_ALL = 8, 256, 512
MOST_SWEEPS, MOST_ITERATIONS = 6, 200
STARTS_PER_REPEAT = 32  # each candidate gets one start for so many of the fit's
VALLEY = 4  # candidates on each side of the best, within which the refinement first looks


def solve_with_scan(
    problem: DelayProblem,
    objective: Any,
    solver: Solver,
    starts: int,
    seed: int,
    runner: Runner,
    solve: Callable[[Problem], Solved],
) -> Solved:
    """`problem` has one record, and `solve` runs a problem from all of the fit's starts."""
    scan = _scan_problem(problem, objective)
    names = scan.unknown_delays
    axes = _axes(scan)
    candidates = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    scan.hold(candidates)
    rows = _scan(scan, [len(axis) for axis in axes], solver, starts, seed, runner)
    lowest = rows["cost"]
    if np.isinf(lowest).all():  # the fit's own statuses explain this best
        return solve(problem)

    best = int(lowest.argmin())
    paths = scan.paths(rows["x"][best], rows["states"][best])
    theta = problem.space.to_theta(scan.space.to_natural(rows["theta"][best]))
    widths = {name: VALLEY * (axis[1] - axis[0]) for name, axis in zip(names, axes, strict=True)}
    while True:
        natural, reach = problem.space.to_natural(theta), {}
        for name in names:
            (low, high), values = problem.reach[name], natural[problem.space.slices[name]]
            if problem.space.copies(name) == 1:
                low, high = max(low, values[0] - widths[name]), min(high, values[0] + widths[name])
            reach[name] = low, high
        confined = problem.within(reach)
        confined.begin_at(paths, theta)
        solved = solve(confined)
        row = {name: column[solved.best] for name, column in solved.rows.items()}
        theta = row["theta"]
        walls = _ends_reached(problem, theta, reach)
        if all(end in problem.reach[name] for name, end in walls):
            break
        assert isinstance(solved.problem, DelayProblem)
        paths = solved.problem.paths(row["x"], row["states"])
        widths = {name: 4 * width for name, width in widths.items()}

    for name, end in walls:
        low, high = problem.reach[name]
        warnings.warn(
            f"The best delay {name} = {end:g} is at the edge of its range, {low:g} to {high:g}. "
            "A better one may lie beyond: widen its bounds.",
            BatchfitWarning,
            stacklevel=4,
        )
    natural = problem.space.to_natural(theta)
    refined = np.array([natural[problem.space.slices[name]].mean() for name in names])
    found = DelayScan(names, candidates, np.where(np.isinf(lowest), np.nan, lowest), refined)
    solved.problem.findings = solved.problem.findings | {"delay_scan": found}
    return solved


def _scan(
    scan: ScanProblem, shape: list[int], solver: Solver, starts: int, seed: int, runner: Runner
) -> Rows:
    """Each candidate's best row.

    A false minimum would leave a spike in the curve. So each candidate is tried again from the best
    of all, and then from any neighbour that is better and has not yet been tried.
    """
    count, repeats = int(np.prod(shape)), -(-starts // STARTS_PER_REPEAT)
    pool = Pool(starts_job(scan, solver, count * repeats, seed))
    settings = pool.shared["solver"]
    settings["max_iterations"] = np.minimum(settings["max_iterations"], MOST_ITERATIONS)

    def run(ids: np.ndarray, shared: dict | None = None) -> Rows:
        rows = runner.run(pool, ids, "scanning delays", shared)
        return rows | {"cost": np.where(np.isfinite(rows["cost"]), rows["cost"], np.inf)}

    rows, own = run(np.arange(count * repeats)), np.arange(count)
    best = own + count * rows["cost"].reshape(repeats, count).argmin(axis=0)
    rows = {name: column[best] for name, column in rows.items()}
    places = np.stack(np.unravel_index(own, shape), axis=1)
    untried = adjacent = np.abs(places[:, None] - places).sum(axis=2) == 1
    source = np.full(count, rows["cost"].argmin())
    for _ in range(MOST_SWEEPS):
        ids = np.flatnonzero(rows["cost"][source] < rows["cost"])
        if not len(ids):
            break
        origins = Point(rows["x"][source], rows["theta"][source])
        again = run(ids, {"origins": origins, "continued": np.True_})
        better = again["cost"] < 0.99 * rows["cost"][ids]
        for name, column in rows.items():
            column[ids[better]] = again[name][better]
        untried = (untried & (source[:, None] != own)) | (adjacent & np.isin(own, ids[better]))
        offers = np.where(untried, rows["cost"], np.inf)
        source = np.where(np.isfinite(offers).any(axis=1), offers.argmin(axis=1), own)
    return rows


def _scan_problem(problem: DelayProblem, objective: Any) -> ScanProblem:
    if not isinstance(objective, Weak4DVar):
        objective = Weak4DVar(background=objective.background, covariances=objective.covariances)
    elif objective.automatic:
        objective = dataclasses.replace(objective, alpha=objective.schedule())
    record = [series.data for series in problem.series[0]]
    return ScanProblem(objective, problem.model, [record], precise=False)


def _axes(scan: ScanProblem) -> list[np.ndarray]:
    """For each unknown delay, candidates a tenth of the correlation time apart, at best."""
    names = scan.unknown_delays
    most = min(MOST_CANDIDATES, int(MOST_IN_ALL ** (1 / len(names)) + 1e-9))
    if most < 3:
        raise InputError(
            f"{len(names)} unknown delays are too many to scan together. Give some as numbers, or "
            "give fit an earlier result as start=, which skips the scan."
        )
    step = scan.scales[0].time / STEPS_PER_CORRELATION_TIME
    counts = (round(np.ptp(scan.reach[name]) / step) + 1 for name in names)
    return [
        np.linspace(*scan.reach[name], min(max(count, LEAST_CANDIDATES), most))
        for name, count in zip(names, counts, strict=True)
    ]


def _ends_reached(problem: Problem, theta: np.ndarray, reach: dict) -> list[tuple[str, float]]:
    natural = problem.space.to_natural(theta)
    return [
        (name, end)
        for name, ends in reach.items()
        for end in ends
        if np.any(np.abs(natural[problem.space.slices[name]] - end) <= 1e-6 * np.ptp(ends))
    ]
