"""Find unknown delays: scan candidates in one batch, then refine the best as continuous unknowns.

The cost has a valley at each delay that matches a period of the data, so a descent from one guess
is not enough. The scan holds the delays at many candidates, as in Schumann-Bischoff, Luther and
Parlitz, "Nonlinear system identification employing automatic differentiation". It always uses the
weak cost, which has fewer false minima than the exact model's.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from batchfit.chain.chain import Interval
from batchfit.ensemble.pool import Pool, Table
from batchfit.errors import BatchfitWarning, InputError
from batchfit.hints import Rows
from batchfit.linalg.term import Point
from batchfit.links.delay_grid import Spacing
from batchfit.links.delays import Delayed
from batchfit.objectives.weak import weak_version
from batchfit.problem.case import Case
from batchfit.problem.layout import Origin
from batchfit.problem.parameters import ParameterSpace, seed_key
from batchfit.problem.problem import Answer, Problem, row_of
from batchfit.problem.scales import STEPS_PER_CORRELATION_TIME
from batchfit.results.findings import DelayScan, Findings
from batchfit.search import runs
from batchfit.search.members import NEAR, overwrite
from batchfit.search.starts import SolveOptions, starts_job
from batchfit.search.working import without_likelihood
from batchfit.solvers.member import COLD, SOLVED, Start

SCAN_LEAD, SCAN_STEPS = 40, 4  # see `Spacing`. The work grows as the cube, and a valley is wide.
# Candidates for one delay and for all together. A wide range over fast dynamics would want more.
LEAST_CANDIDATES, MOST_CANDIDATES, MOST_IN_ALL = 8, 256, 512
MOST_SWEEPS = 6  # in which neighbours mend the false minima of a chaotic record, as Mackey-Glass's
MOST_ITERATIONS = 200  # of a candidate. A wrong delay crawls, and its cost need not be exact.
STARTS_PER_REPEAT = 32  # each candidate gets one start for so many of the fit's
VALLEY = 4  # candidates on each side of the best, within which the refinement first looks
WIDER = 4  # the factor on that, when the best delay lies at its edge


def solve_with_scan(
    problem: Problem,
    options: SolveOptions,
    solve: Callable[[Problem, Origin | None], tuple[Answer, Findings]],
) -> tuple[Answer, Findings]:
    """`problem` has one record, and `solve` runs a problem from all of the fit's starts."""
    links, space, model = cast(Delayed, problem.links), problem.layout.space, problem.layout.model
    objective = weak_version(problem.objective)
    spacing = Spacing(objective.step, comfortable_lead=SCAN_LEAD, fewest_steps=SCAN_STEPS)
    scan = objective.discretise(*without_likelihood(model, problem.layout), False, spacing)
    names = [name for name in dict.fromkeys(model.delays) if name in model.unknowns]
    axes = _axes(links, names)
    candidates = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    held = ({name: (v, v) for name, v in zip(names, row, strict=True)} for row in candidates)
    pins = Interval(*map(np.stack, zip(*map(scan.layout.space.bounds, held), strict=True)))
    rows = _scan(scan, pins, [*map(len, axes)], options)
    lowest = rows["cost"]
    if np.isinf(lowest).all():  # the fit's own statuses explain this best
        return solve(problem, None)

    best = row_of(rows, int(lowest.argmin()))
    origin = Origin(scan.links.paths(best), space.taken_from(scan.layout.space, best["theta"]))
    widths = {name: VALLEY * (axis[1] - axis[0]) for name, axis in zip(names, axes, strict=True)}
    while True:
        natural, reach = space.to_natural(origin.theta), {}
        for name in names:
            (low, high), values = links.reach[name], natural[space.slices[name]]
            if space.copies(name) == 1:
                low, high = max(low, values[0] - widths[name]), min(high, values[0] + widths[name])
            reach[name] = low, high
        answer, findings = solve(replace(problem, links=links.within(reach)), origin)
        origin = Origin(answer.problem.links.paths(answer.row), answer.row["theta"])
        walls = _ends_reached(space, origin.theta, reach)
        if all(end in links.reach[name] for name, end in walls):
            break
        widths = {name: WIDER * width for name, width in widths.items()}

    for name, end in walls:
        low, high = links.reach[name]
        warnings.warn(
            f"The best delay {name} = {end:g} is at the edge of its range, {low:g} to {high:g}. "
            "A better one may lie beyond: widen its bounds.",
            BatchfitWarning,
            stacklevel=6,
        )
    natural = space.to_natural(origin.theta)
    refined = np.array([natural[space.slices[name]].mean() for name in names])
    found = DelayScan(names, candidates, np.where(np.isinf(lowest), np.nan, lowest), refined)
    return answer, findings._replace(delay_scan=found)


def _scan(scan: Problem, pins: Interval, shape: list[int], options: SolveOptions) -> Rows:
    """Each candidate's best row."""
    count, repeats = int(np.prod(shape)), -(-options.starts // STARTS_PER_REPEAT)
    numbers = np.arange(count * repeats)
    blank = Point(*(np.broadcast_to(a, (len(numbers), *a.shape)) for a in scan.point(None)))
    bounds = Interval(*(end[numbers % count] for end in pins))
    table = Table(Case(number=numbers, bounds=bounds, start=Start(blank, 0 * numbers + COLD)))

    def draw(case: Case) -> Point:
        return scan.guess(case, seed_key(case["seed"], case["number"]), case["number"] // count)

    pool = Pool(
        replace(starts_job(scan, options.solver, 1, options.seed), tickets=table, draw=draw)
    )
    settings = pool.shared["solver"]
    settings["max_iterations"] = np.minimum(settings["max_iterations"], MOST_ITERATIONS)

    def run(ids: np.ndarray) -> Rows:
        rows = options.runner.run(pool, ids, runs.SCANNING_DELAYS)
        return rows | {"cost": np.where(np.isfinite(rows["cost"]), rows["cost"], np.inf)}

    def again(ids: np.ndarray, origins: Point) -> Rows:
        table.rows["start"] = Start(origins, np.full(count, SOLVED))
        return run(ids)

    rows = run(numbers)
    best = np.arange(count) + count * rows["cost"].reshape(repeats, count).argmin(axis=0)
    return without_spikes(row_of(rows, best), shape, again)


def without_spikes(
    rows: Rows, shape: list[int], solve: Callable[[np.ndarray, Point], Rows]
) -> Rows:
    """The candidates' rows, with their false minima mended. `solve` has an origin for each.

    Each candidate is tried again from the best of all, and then from any neighbour that is better
    and has not yet been tried.
    """
    own = np.arange(len(rows["cost"]))
    places = np.stack(np.unravel_index(own, shape), axis=1)
    untried = adjacent = np.abs(places[:, None] - places).sum(axis=2) == 1
    source = np.full(len(own), rows["cost"].argmin())
    for _ in range(MOST_SWEEPS):
        ids = np.flatnonzero(rows["cost"][source] < rows["cost"])
        if not len(ids):
            break
        again = solve(ids, Point(rows["x"][source], rows["theta"][source]))
        better = overwrite(rows, ids, again, again["cost"] < (1 - NEAR) * rows["cost"][ids])
        untried = (untried & (source[:, None] != own)) | (adjacent & np.isin(own, better))
        offers = np.where(untried, rows["cost"], np.inf)
        source = np.where(np.isfinite(offers).any(axis=1), offers.argmin(axis=1), own)
    return rows


def _axes(links: Delayed, names: list[str]) -> list[np.ndarray]:
    """For each unknown delay, candidates a tenth of the correlation time apart, at best."""
    most = min(MOST_CANDIDATES, int(MOST_IN_ALL ** (1 / len(names)) + 1e-9))
    if most < 3:
        raise InputError(
            f"{len(names)} unknown delays are too many to scan together. Give some as numbers, or "
            "give fit an earlier result as start=, which skips the scan."
        )
    step = links.layout.scales[0].time / STEPS_PER_CORRELATION_TIME
    reach = [links.reach[name] for name in names]
    counts = [min(max(round(np.ptp(ends) / step) + 1, LEAST_CANDIDATES), most) for ends in reach]
    return [np.linspace(*ends, count) for ends, count in zip(reach, counts, strict=True)]


def _ends_reached(space: ParameterSpace, theta: np.ndarray, reach: dict) -> list[tuple[str, float]]:
    natural = space.to_natural(theta)
    return [
        (name, end)
        for name, ends in reach.items()
        for end in ends
        if np.any(np.abs(natural[space.slices[name]] - end) <= 1e-6 * np.ptp(ends))
    ]
