"""Choose weak 4D-Var's alpha by out-of-sample error.

From the best start, the search walks up and down in the odds alpha / (1 - alpha), each fit starting
from an earlier one, until both ends are well past the lowest error. A parabola then places the
minimum. If the model error is white with variance q, and the noise has variance r, the best odds
are q / (r * sampling interval) in unit weights: equation 66 of Bröcker and Szendro, "Sensitivity
and out-of-sample error in continuous time data assimilation".
"""

import copy
import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.out_of_sample import hat_trace
from batchfit.ensemble.pool import Pool, Rows
from batchfit.ensemble.runner import Runner
from batchfit.errors import BatchfitWarning
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import DOUBLE, Point
from batchfit.objectives.weak import LAST, SEARCH_START, SEARCHING, WeakProblem
from batchfit.solvers.member import Case, Member, Solver
from batchfit.tasks.error_curve import ErrorCurve, Scorer
from batchfit.tasks.starts import Solved, best_members, starts_job

RUNG = np.sqrt(10)  # the ratio of neighbouring odds
LOWEST, HIGHEST = -10, 12  # rungs from the start: odds of about 1e-4 and 1e7
OVERSHOOT = 3  # rungs


def alpha_at(rung: np.ndarray | float) -> np.ndarray:
    odds = SEARCH_START / (1 - SEARCH_START) * RUNG ** np.asarray(rung, float)
    return odds / (1 + odds)


class WarmFits:
    """One executable that fits a problem's record from given points, each at its own alpha."""

    def __init__(self, problem: WeakProblem, solver: Solver, runner: Runner, like: Rows) -> None:
        self.runner = runner
        self.waiting = self._tickets([like], np.array([SEARCH_START]), SEARCHING)
        job = starts_job(problem, solver, 1, 0)

        def score(backend: Backend, case: Case, member: Member) -> dict[str, Array]:
            chain = problem.chain(case, member.stage)
            misfit = backend.cost([chain.term("data")], member.point, jnp.asarray(DOUBLE))
            return job.score(backend, case, member) | {
                "tracking": misfit * case["count"] / case["alpha"][0],
                "trace": hat_trace(chain, member.point),
            }

        self.pool = Pool(
            dataclasses.replace(
                job,
                tickets=lambda ids: {name: rows[ids] for name, rows in self.waiting.items()},
                start=lambda case: Point(case["from_x"], case["from_theta"]),
                score=score,
            )
        )
        # Small alphas are too ill-conditioned for float32.
        if "double" in self.pool.shared["solver"]:
            self.pool.shared["solver"]["double"] = np.True_

    @staticmethod
    def _tickets(origins: list[Rows], alphas: np.ndarray, place: int) -> Rows:
        return {
            "from_x": np.stack([row["x"] for row in origins]),
            "from_theta": np.stack([row["theta"] for row in origins]),
            "alpha": alphas[:, None],
            "warm": np.full(len(origins), place),
        }

    def __call__(self, origins: list[Rows], alphas: np.ndarray, place: int = SEARCHING) -> Rows:
        self.waiting = self._tickets(origins, alphas, place)
        return self.runner.run(self.pool, np.arange(len(origins)), "choosing alpha")


def _row(rows: Rows, index: int) -> Rows:
    return {name: column[index] for name, column in rows.items()}


def walk(fits: WarmFits, scorer: Scorer, origin: Rows) -> tuple[dict[int, Rows], ErrorCurve]:
    """The fit at each rung that was visited, in order, and their curve."""
    visited: dict[int, Rows] = {}
    # Idle lanes cost as much as busy ones, so a wide pool takes several rungs at once.
    ahead = np.arange(1, 1 + (OVERSHOOT if fits.pool.width > 2 else 1))
    wanted = {int(rung): origin for rung in (*-ahead, 0, *ahead)}
    while wanted:
        rows = fits(list(wanted.values()), alpha_at(np.array(list(wanted))))
        visited = dict(sorted((visited | {r: _row(rows, k) for k, r in enumerate(wanted)}).items()))
        rungs = np.array(list(visited))
        sums = (np.array([row[name] for row in visited.values()]) for name in ("tracking", "trace"))
        curve = scorer.curve("alpha", alpha_at(rungs), *sums)
        best = rungs[np.searchsorted(curve.values, curve.chosen)]
        wanted = {
            int(rung): visited[end]
            for end, way in ((rungs[0], -1), (rungs[-1], 1))
            for rung in end + way * ahead
            if abs(end - best) < OVERSHOOT and LOWEST <= rung <= HIGHEST
        }
    return visited, curve


def search_alpha(solved: Solved, solver: Solver, runner: Runner) -> Solved:
    """Every start of `solved`, carried to the chosen alpha."""
    problem, rows = copy.copy(solved.problem), solved.rows
    assert isinstance(problem, WeakProblem)
    if not np.isfinite(rows["cost"][solved.best]):
        return solved
    origins = [_row(rows, start) for start in range(len(rows["cost"]))]
    fits, scorer = WarmFits(problem, solver, runner, origins[0]), Scorer(problem)
    visited, curve = walk(fits, scorer, origins[solved.best])

    index = int(np.searchsorted(curve.values, curve.chosen))
    rung = list(visited)[index]
    if rung in (LOWEST, HIGHEST):
        _warn_of_edge(curve.chosen, rung == LOWEST)
    else:
        below, at, above = curve.out_of_sample[index - 1 : index + 2]
        if np.isfinite(below + above) and below + above > 2 * at:
            curve.chosen = float(alpha_at(rung + (below - above) / (below + above - 2 * at) / 2))

    origins[solved.best] = visited[rung]
    final = fits(origins, np.full(len(origins), curve.chosen), LAST)
    final["iterations"] = final["iterations"] + rows["iterations"]
    problem.shared = problem.shared | {"alpha": np.array([curve.chosen])}
    noise = curve.noise**2 * scorer.mean_weight
    found = {"curve": curve, "variance": problem.implied_variance(noise)}
    problem.findings = problem.findings | found
    return Solved(problem, 0, final, int(best_members(final["cost"], final["status"])))


def _warn_of_edge(alpha: float, lowest: bool) -> None:
    cause = (
        "The data show no model error, so Strong4DVar() should fit as well."
        if lowest
        else "The fit follows the data and ignores the model: the noise is very small or is "
        "correlated in time, or the model is far off."
    )
    warnings.warn(
        f"The best alpha, {alpha:.8g}, is at the edge of the range that was searched. {cause}",
        BatchfitWarning,
        stacklevel=5,
    )
