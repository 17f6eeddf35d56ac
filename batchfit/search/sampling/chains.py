"""Markov chains over an exact model's parameters, as members of the pool.

Each run takes every chain on by some draws. Between the first runs the host fits the proposals to
the draws so far. Then they are fixed, so the draws that are kept have the posterior as their limit.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from batchfit.analysis.convergence import effective_size, r_hat
from batchfit.ensemble.pool import Job, Pool, Table
from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Runner
from batchfit.errors import InputError, listed
from batchfit.hints import Rows
from batchfit.linalg.term import Point
from batchfit.linalg.threads import single_blas_thread
from batchfit.problem.case import Case
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Problem
from batchfit.search import runs
from batchfit.search.sampling.density import Posterior, bounded, unbounded
from batchfit.search.sampling.mixture import Mixture, fitted, proposals_of
from batchfit.search.starts import SolveOptions, given_point, starts_job
from batchfit.solvers.member import Start
from batchfit.solvers.metropolis import KEPT, Metropolis, Proposals

FEWEST_CHAINS, MOST_CHAINS, LENGTH = 64, 4096, 512  # and the draws of each, between the two
FEWEST_WARMUPS, MOST_WARMUPS, MOST_THINNING, MOST_FITTED = 4, 12, 256, 4096
SHARE = 0.6  # of the draws, that thinning makes effective
ACCEPTED = 0.3  # the share of steps that their reach is tuned for
# From the best fit, in a logarithm or in the log of a ratio: so far, and nothing holds an unknown.
ADRIFT = 20.0


class Drawn(NamedTuple):
    theta: np.ndarray  # draws x entries, with the chains taking turns
    read: Callable[[], np.ndarray]  # draws x points x (states + channels)
    chains: np.ndarray | None = None  # of which they are the first: turns x chains x entries


def draw_by_chains(
    problem: Problem, origins: Sequence[Origin], draws: int, options: SolveOptions
) -> Drawn:
    """`problem` is one of single shooting, and `origins` lie at the optima."""
    job = starts_job(
        problem, options.solver, len(origins), options.seed, resumed=dict(enumerate(origins))
    )
    pool = Pool(job, key=problem.key.and_also("optima"))
    rows = options.runner.run(pool, np.arange(len(origins)), runs.REFITTING)
    count = np.clip(draws // LENGTH // FEWEST_CHAINS * FEWEST_CHAINS, FEWEST_CHAINS, MOST_CHAINS)
    chains = Chains(problem, rows, options, int(count))
    chains.warm_up()
    kept = [chains.advance(runs.SAMPLING)[0]]
    while len(kept) * KEPT * chains.count < draws and not options.runner.late:
        kept.append(chains.advance(runs.SAMPLING)[0])
    whole = np.concatenate(kept)
    u = whole.reshape(-1, whole.shape[2])[:draws]
    context, chains.options = contextvars.copy_context(), options._replace(runner=Runner())

    def read() -> np.ndarray:
        """Once the verb has returned: on its device, but without its runner."""
        return context.copy().run(chains.run, u, 0, runs.SIMULATING_DRAWS)["read"]

    return Drawn(bounded(*chains.bounds, u)[0], read, whole)


class Chains:
    def __init__(self, problem: Problem, optima: Rows, options: SolveOptions, count: int) -> None:
        self.posterior, self.options, self.count = Posterior(problem), options, count
        self.bounds, self.thinning, self._used = problem.layout.shared["bounds"], 1, 0
        self.random = np.random.default_rng(options.seed)
        self.optima = self._gaussians(optima)
        self.proposals: Proposals = proposals_of(self.optima)
        self._table = Table(self._tickets(self.optima.means))
        shared = problem.case(0) | {"seed": np.array(options.seed, np.int64)}
        self._solver = Metropolis(*self.proposals.means.shape)
        job = Job(
            self.posterior, self._solver, shared, self._table, given_point, self.posterior.score
        )
        self._pool = Pool(job, key=problem.key.and_also("chains"))
        costs = self.run(self.optima.means, 0, runs.WARMING_UP)["cost"]
        if not np.isfinite(costs).any():
            raise InputError(
                "The posterior has no density at the best fit, where a state may rest on its bound "
                "or the data have no noise. Check the fit's summary, or give the data an sd."
            )
        volumes = np.linalg.slogdet(self.optima.covariances)[1]
        self.optima = self.optima._replace(weights=softmax((volumes - costs) / 2) + 1e-12)
        self.proposals, weights = proposals_of(self.optima), self.optima.weights
        self.u = self.optima.means[self.random.choice(len(costs), count, p=weights / weights.sum())]

    def _gaussians(self, rows: Rows) -> Mixture:
        """Laplace's at each optimum, in u. One on a bound moves in by its sd."""
        (lower, upper), case = self.bounds, self.posterior.problem.case(0)
        variance = (
            1.0 if self.posterior.knows_noise else rows["cost"] / np.sum(case["y"] == case["y"])
        )
        information = np.nan_to_num(rows["information"] / np.reshape(variance, (-1, 1, 1)))
        precision = np.diagonal(information, axis1=1, axis2=2)
        margin = np.minimum((precision + 1) ** -0.5, (upper - lower) / 4)
        u = unbounded(lower, upper, np.clip(rows["theta"], lower + margin, upper - margin))
        slopes = np.exp(bounded(lower, upper, u)[1]) * np.where(
            (lower == -np.inf) & (upper < np.inf), -1, 1
        )
        plain = np.isinf(lower) & np.isinf(upper) & ~self.posterior.problem.layout.space.log
        widest = np.where(plain, 100 * np.maximum(np.abs(u), 1), 2.0)
        ridge = widest**-2 + 1e-10 * precision * slopes**2
        matrix = information * slopes[:, None] * slopes[..., None] + ridge[:, None] * np.eye(
            u.shape[1]
        )
        covariances = np.linalg.inv(matrix)
        return Mixture(np.ones(len(u)), u, (covariances + covariances.mT) / 2)

    def _tickets(self, u: np.ndarray) -> Case:
        numbers = self._used + np.arange(len(u))
        return Case(number=numbers, start=Start(Point(np.zeros((len(u), 1, 1)), u), 0 * numbers))

    def run(self, u: np.ndarray, steps: int, why: Run) -> Rows:
        self._table.rows, self._used = self._tickets(u), self._used + len(u)
        shared = {"solver": self._solver.settings(self.proposals, self.thinning, steps)}
        return self.options.runner.run(self._pool, np.arange(len(u)), why, shared)

    def advance(self, why: Run) -> tuple[np.ndarray, np.ndarray]:
        """The draws, by turn and chain; and the shares accepted of steps and of fresh draws.
        If the time is up, the only draws are the points that it began from."""
        rows = self.run(self.u, KEPT * self.thinning, why)
        kept = self.u[None] if self.options.runner.late else rows["kept"].swapaxes(0, 1)
        self.u = kept[-1]
        return kept, rows["accepted"].sum(0) / rows["proposed"].sum(0).clip(1)

    def warm_up(self) -> None:
        history = []
        for turn in range(1, MOST_WARMUPS + 1):
            kept, (stepped, fresh) = self.advance(runs.WARMING_UP)
            if self.options.runner.late:
                return
            self._check_drift()
            history.append(kept.reshape(-1, kept.shape[2]))
            share = np.nan_to_num(effective_size(kept)).min() / len(history[-1])
            if turn >= FEWEST_WARMUPS and share > 0.7 * SHARE and r_hat(kept).max() < 1.05:
                return
            recent = np.concatenate(history[turn // 2 :])
            with single_blas_thread():
                found = fitted(self.optima, recent[:: 1 + len(recent) // MOST_FITTED], self.random)
            reach = np.clip(self.proposals.reach * np.exp(3 * (stepped - ACCEPTED)), 1e-3, 1)
            tuned = {"fresh": np.array(np.clip(3 * fresh, 0.2, 0.8)), "reach": np.array(reach)}
            self.proposals = proposals_of(self.optima, found)._replace(**tuned)
            longer = np.clip(SHARE / max(share, 1e-3), 0.5, 3)
            self.thinning = int(np.clip(np.round(self.thinning * longer), 1, MOST_THINNING))

    def _check_drift(self) -> None:
        layout, (lower, upper) = self.posterior.problem.layout, self.bounds
        best = bounded(lower, upper, self.optima.means[self.optima.weights.argmax()])[0]
        moved, space = bounded(lower, upper, self.u)[0] - best, layout.space
        far = np.where(space.log, np.abs(moved), np.log1p(np.abs(moved) / (1 + np.abs(best))))
        free = np.isinf(np.where(moved < 0, lower, upper))
        free[:, [*space.believed, *space.densities]] = False
        if (adrift := np.any(free & (far > ADRIFT), axis=0)).any():
            labels = space.labels([data.name for data in layout.data(0)])
            raise InputError(improper(np.compress(adrift, labels).tolist()))


def improper(labels: Sequence[str]) -> str:
    return (
        f"The posterior is improper: the data fit about as well however far {listed(labels)} may "
        "go, and no prior or bound holds that back. Give a prior or both bounds, or a fixed value."
    )
