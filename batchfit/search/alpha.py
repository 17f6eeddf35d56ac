"""Choose weak 4D-Var's alpha by out-of-sample error.

From the best start, the search walks up and down in the odds alpha / (1 - alpha), each fit starting
from an earlier one, until both ends are well past the lowest error. A parabola then places the
minimum. If the model error is white with variance q, and the noise has variance r, the best odds
are q / (r * sampling interval) in unit weights: equation 66 of Bröcker and Szendro, "Sensitivity
and out-of-sample error in continuous time data assimilation".
"""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.out_of_sample import hat_trace
from batchfit.ensemble.runner import Runner
from batchfit.errors import BatchfitWarning
from batchfit.hints import Rows
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point
from batchfit.objectives.ladder import FINAL_TOLERANCE, Ladder, Rungs, rungs
from batchfit.objectives.weak import SEARCH_START
from batchfit.problem.case import Case
from batchfit.problem.problem import Answer, Problem, row_of
from batchfit.results.error_curve import ErrorCurve, Scorer
from batchfit.results.findings import Findings
from batchfit.search import runs
from batchfit.search.members import best_members
from batchfit.search.refits import Refits
from batchfit.search.starts import SolveOptions, given_point, starts_job
from batchfit.solvers.member import Member, Solver

# A refit begins near its answer, and the curve of errors needs only a few digits.
WARM_DAMPING, SEARCH_TOLERANCE = 1e-8, 1e-5
RUNG = np.sqrt(10)  # the ratio of neighbouring odds
LOWEST, HIGHEST = -10, 12  # rungs from the start: odds of about 1e-4 and 1e7
OVERSHOOT = 3  # rungs beyond the lowest error, as the curve of a short record is not smooth


def alpha_at(rung: np.ndarray | float) -> np.ndarray:
    odds = SEARCH_START / (1 - SEARCH_START) * RUNG ** np.asarray(rung, float)
    return odds / (1 + odds)


def refits_by_alpha(problem: Problem, solver: Solver, runner: Runner) -> Refits:
    """Refits whose rows also hold what the out-of-sample error needs."""
    job = starts_job(problem, solver, 1, 0)

    def score(backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        chain = problem.chain(case, member.stage)
        misfit = backend.cost([chain.term("data")], member.point, jnp.asarray(DOUBLE))
        return job.score(backend, case, member) | {
            "tracking": misfit * case["model_error"].points / case["schedule"].alpha[0],
            "trace": hat_trace(chain, member.point),
        }

    own, example = replace(job, draw=given_point, score=score), _at(np.array([SEARCH_START]), False)
    refits = Refits(own, runner, runs.CHOOSING_ALPHA, problem.point(None), example)
    if "double" in refits.pool.shared["solver"]:  # small alphas are too ill-conditioned for float32
        refits.pool.shared["solver"]["double"] = np.True_
    return refits


def _at(alphas: np.ndarray, precise: bool) -> Case:
    rung = FINAL_TOLERANCE if precise else SEARCH_TOLERANCE, precise, WARM_DAMPING, np.int32(0)
    return {"schedule": Rungs(*np.broadcast_arrays(alphas[:, None], *rung))}


def fits_at(refits: Refits, origins: list[Rows], alphas: np.ndarray, precise: bool = False) -> Rows:
    """The fit from each of these rows, at its own alpha."""
    points = Point(*(np.stack([row[name] for row in origins]) for name in Point._fields))
    return refits(points, _at(alphas, precise))


def walk(fits: Refits, scorer: Scorer, origin: Rows) -> tuple[dict[int, Rows], ErrorCurve]:
    """The fit at each rung that was visited, in order, and their curve."""
    visited: dict[int, Rows] = {}
    # Idle lanes cost as much as busy ones, so a wide pool takes several rungs at once.
    ahead = np.arange(1, 1 + (OVERSHOOT if fits.pool.width > 2 else 1))
    wanted = {int(rung): origin for rung in (*-ahead, 0, *ahead)}
    while wanted:
        rows = fits_at(fits, list(wanted.values()), alpha_at(np.array(list(wanted))))
        visited |= {rung: row_of(rows, k) for k, rung in enumerate(wanted)}
        visited = dict(sorted(visited.items()))
        steps = np.array(list(visited))
        sums = (np.array([row[name] for row in visited.values()]) for name in ("tracking", "trace"))
        curve = scorer.curve("alpha", alpha_at(steps), *sums)
        best = steps[np.searchsorted(curve.values, curve.chosen)]
        wanted = {rung: visited[end] for rung, end in next_rungs(steps, best, ahead).items()}
    return visited, curve


def next_rungs(visited: np.ndarray, best: int, ahead: np.ndarray) -> dict[int, int]:
    """The rungs beyond each end that is near the best, each with the end that it starts from."""
    return {
        int(rung): int(end)
        for end, way in ((visited[0], -1), (visited[-1], 1))
        for rung in end + way * ahead
        if abs(end - best) < OVERSHOOT and LOWEST <= rung <= HIGHEST
    }


def search_alpha(
    answer: Answer, findings: Findings, options: SolveOptions
) -> tuple[Answer, Findings]:
    """The answer with every start carried to the chosen alpha, and the curve that chose it."""
    problem, rows = answer.problem, answer.rows
    assert isinstance(problem.schedule, Ladder)
    if not np.isfinite(answer.row["cost"]):
        return answer, findings
    origins = [row_of(rows, start) for start in range(len(rows["cost"]))]
    fits = refits_by_alpha(problem, options.solver, options.runner)
    scorer = Scorer(problem.layout)
    visited, curve = walk(fits, scorer, answer.row)

    index = int(np.searchsorted(curve.values, curve.chosen))
    rung = list(visited)[index]
    if rung in (LOWEST, HIGHEST):
        _warn_of_edge(curve.chosen, rung == LOWEST)
    else:
        below, at, above = curve.out_of_sample[index - 1 : index + 2]
        if np.isfinite(below + above) and below + above > 2 * at:
            curve.chosen = float(alpha_at(rung + (below - above) / (below + above - 2 * at) / 2))

    origins[answer.best] = visited[rung]
    final = fits_at(fits, origins, np.full(len(origins), curve.chosen), True)
    final["iterations"] = final["iterations"] + rows["iterations"]
    ladder = replace(problem.schedule, rungs=rungs(np.array([curve.chosen]), True))
    variance = ladder.implied_variance(problem.layout, curve.noise**2 * scorer.mean_weight)
    best = int(best_members(final["cost"], final["status"]))
    answer = Answer(replace(problem, schedule=ladder), 0, final, best)
    return answer, findings._replace(curve=curve, variance=variance)


def _warn_of_edge(alpha: float, lowest: bool) -> None:
    cause = (
        "The data show no model error, so Strong4DVar() should fit as well."
        if lowest
        else "The fit follows the data and ignores the model: the noise is very small or is "
        "correlated in time, or the model is far off."
    )
    edge = f"The best alpha, {alpha:.8g}, is at the edge of the range that was searched."
    warnings.warn(f"{edge} {cause}", BatchfitWarning, stacklevel=7)
