"""The problems of a basin study, as one job for the pool.

A problem is (trajectory, observed set, guess number). Its measurements, its guess and its four
errors are all computed on the device, from that ticket and the seed.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.observed_sets import Positions
from batchfit.data.data import Data
from batchfit.ensemble.pool import Job, Rows
from batchfit.ensemble.runner import Runner
from batchfit.ensemble.splice import Ground, Search, Splice
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.models.model import Model
from batchfit.objectives.problem import uniform_states
from batchfit.objectives.scales import correlation_lag
from batchfit.objectives.weak import Weak4DVar, WeakProblem
from batchfit.solvers.member import Case, Member, Solver
from batchfit.tasks.judging import bad_nodes
from batchfit.tasks.starts import seed_key
from batchfit.tasks.twins import Twins, orbit, spin_up

INITS = ["box", "orbit", "tube"]
TUBE_RADIUS = 15 / 23  # of the box's width, as in the Lorenz-96 study
FORECAST_SUBSTEPS = 1


@dataclass
class Study:
    """`twins` run `horizon` steps beyond the fitted window, for the forecast."""

    model: Model
    objective: Weak4DVar
    twins: Twins
    sets: list[Positions]
    horizon: int
    init: str
    seed: int

    def __post_init__(self) -> None:
        t, truth, measured = self.twins
        self.nodes = len(t) - self.horizon
        template = Data(t[: self.nodes], measured[0, : self.nodes]).named(self.model.states)
        self.problem = WeakProblem(self.objective, self.model.observing({}), [[template]], False)
        self.masks = np.array([np.isin(range(truth.shape[2]), s) for s in self.sets])
        extent = zip(self.model.states, truth.min(axis=(0, 1)), truth.max(axis=(0, 1)), strict=True)
        self.box = np.array([self.model.guess.get(state, ends) for state, *ends in extent]).T

    def coordinates(self, ids: np.ndarray) -> dict[str, np.ndarray]:
        """The guess number varies slowest, so more guesses only add ids."""
        guess, rest = np.divmod(ids, len(self.twins.truth) * len(self.sets))
        trajectory, observed = np.divmod(rest, len(self.sets))
        return {"trajectory": trajectory, "set": observed, "guess": guess}

    def job(self, solver: Solver) -> Job:
        shared = self.problem.case(0) | {"seed": np.int64(self.seed), "range": self.box}
        shared |= {"truth": self.twins.truth, "measurements": self.twins.measured}
        del shared["y"], shared["measured"]
        return Job(self.problem, solver, shared, self.tickets, self.start, self.score, self.expand)

    def spliced(self, search: Splice, solver: Solver, starts: int, runner: Runner) -> Rows:
        """A row for each trajectory and set. The search is shown the measurements alone."""
        job, problem = self.job(solver), self.problem
        records = len(self.twins.truth) * len(self.sets)

        def score(backend: Backend, case: Case, member: Member) -> dict[str, Array]:
            outputs = problem.outputs(backend, case, member)
            del outputs["states"]
            return outputs | self.score(backend, case, member)

        def measured(record: int) -> np.ndarray:
            trajectory, observed = divmod(record, len(self.sets))
            y = self.twins.measured[trajectory, : self.nodes]
            return np.where(self.masks[observed], y, np.nan)

        first = measured(0)[:, self.masks[0]]
        ground = Ground(
            replace(job, score=score),
            lambda numbers, guesses: self.tickets(numbers + records * guesses),
            lambda record, row: bad_nodes(problem, 0, row, measured(record)[:, None]),
            correlation_lag(first - first.mean(axis=0)),
            self.seed,
        )
        rows = [
            {name: value for name, value in best.items() if np.ndim(value) < 1 or name == "theta"}
            | {"id": k, "rounds": rounds, "at_noise_level": not ground.bad_nodes(k, best).any()}
            for k, (best, rounds) in enumerate(Search(search, ground, runner).run(records, starts))
        ]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def tickets(self, ids: np.ndarray) -> Case:
        ticket = self.coordinates(ids)
        return {"observed": self.masks[ticket.pop("set")], **ticket}

    def expand(self, case: Case) -> Case:
        measured = case["measurements"][case["trajectory"], : self.nodes]
        return {"y": jnp.where(case["observed"], measured, jnp.nan)[:, None]}

    def start(self, case: Case) -> Point:
        words = jnp.packbits(case["observed"])
        key = seed_key(case["seed"], case["trajectory"], case["guess"])
        key = jax.lax.scan(lambda key, word: (jax.random.fold_in(key, word), None), key, words)[0]
        state_key, theta_key = jax.random.split(key)
        theta = self.problem.space.draw(case, theta_key, False)
        low, high = case["range"]
        uniform = uniform_states(state_key, (self.nodes, len(low)), jnp.float32)
        x = low + (high - low) * uniform
        if self.init == "tube":
            truth = case["truth"][case["trajectory"], : self.nodes]
            x = truth + TUBE_RADIUS * (high - low) * (2 * uniform - 1)
        elif self.init == "orbit":
            early, t, dt = spin_up(self.model), case["points"].t[0], case["points"].h[0]
            p = self.problem.space.unpack(case, theta, jnp.zeros(()))
            x = orbit(self.model, p, x[0], t - early * dt, dt, early + self.nodes - 1, 1)[early:]
        return Point(x, theta)

    def score(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        """The mean squared errors of the states, of the observations and of the forecast."""
        points, x, theta = case["points"], *member.point
        first = jax.tree.map(lambda column: column[0], points)
        p = self.problem.space.unpack(case, theta, first.experiment)
        x = x.at[0].set(self.problem.state(case, x[0], p, first))
        truth, measured = (case[name][case["trajectory"]] for name in ("truth", "measurements"))
        forecast = orbit(
            self.model, p, x[-1], points.t[-1], first.h, self.horizon, FORECAST_SUBSTEPS
        )

        def observed_error(difference: Array) -> Any:
            return jnp.mean(jnp.mean(difference**2, axis=0), where=case["observed"])

        return {
            "theta": theta,
            "state_error": jnp.mean((x - truth[: self.nodes]) ** 2),
            "observation_error": observed_error(x - measured[: self.nodes]),
            "prediction_error": observed_error(forecast - measured[self.nodes - 1 :]),
        }
