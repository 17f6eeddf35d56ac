"""The problems of a basin study, as one job for the pool.

A problem is (trajectory, observed set, guess number). Its measurements, its guess and its four
errors are all computed on the device, from that ticket and the seed.
"""

from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.judging import bad_nodes
from batchfit.analysis.observed_sets import Positions
from batchfit.data.data import Data
from batchfit.ensemble.pool import Job
from batchfit.ensemble.runner import Runner
from batchfit.hints import Rows, Values
from batchfit.linalg.backend import Backend
from batchfit.linalg.term import Point
from batchfit.models.model import Model
from batchfit.objectives.weak import Weak4DVar
from batchfit.problem.case import Case
from batchfit.problem.parameters import seed_key
from batchfit.problem.problem import uniform_states
from batchfit.problem.scales import correlation_lag
from batchfit.search.splice.search import Ground, Search, Splice
from batchfit.solvers.member import Member, Solver
from batchfit.tasks.basin.twins import Twins, orbit, spin_up

INITS = ["box", "orbit", "tube"]
TUBE_RADIUS = 15 / 23  # of the box's width, as in the Lorenz-96 study
FORECAST_SUBSTEPS = 1


class TwinCase(Case, total=False):
    truth: Values  # trajectories x times x states
    measurements: Values
    trajectory: Values
    observed: Values  # by state
    guess: Values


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
    tube_radius: float = TUBE_RADIUS

    def __post_init__(self) -> None:
        t, truth, measured = self.twins
        self.nodes = len(t) - self.horizon
        template = Data(t[: self.nodes], measured[0, : self.nodes]).named(self.model.states)
        self.problem = self.objective.discretise(self.model.observing({}), [[template]], False)
        self.masks = np.array([np.isin(range(truth.shape[2]), s) for s in self.sets])
        extent = zip(self.model.states, truth.min(axis=(0, 1)), truth.max(axis=(0, 1)), strict=True)
        self.box = np.array([self.model.guess.get(state, ends) for state, *ends in extent]).T

    def coordinates(self, ids: np.ndarray) -> dict[str, np.ndarray]:
        """The guess number varies slowest, so more guesses only add ids."""
        guess, rest = np.divmod(ids, len(self.twins.truth) * len(self.sets))
        trajectory, observed = np.divmod(rest, len(self.sets))
        return {"trajectory": trajectory, "set": observed, "guess": guess}

    def job(self, solver: Solver) -> Job:
        shared = cast(TwinCase, self.problem.case(0))
        shared["grid"] = shared["grid"]._replace(range=self.box)
        shared["seed"] = np.array(self.seed, np.int64)
        shared |= {"truth": self.twins.truth, "measurements": self.twins.measured}
        del shared["y"]
        return Job(self.problem, solver, shared, self.tickets, self.draw, self.score, self.expand)

    def spliced(self, search: Splice, solver: Solver, starts: int, runner: Runner) -> Rows:
        """A row for each trajectory and set. The search is shown the measurements alone."""
        job, problem = self.job(solver), self.problem
        records = len(self.twins.truth) * len(self.sets)

        def score(backend: Backend, case: TwinCase, member: Member) -> dict[str, Array]:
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
            lambda numbers, guesses: dict(self.tickets(numbers + records * guesses)),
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

    def tickets(self, ids: np.ndarray) -> TwinCase:
        ticket = self.coordinates(ids)
        observed = self.masks[ticket["set"]]
        return TwinCase(observed=observed, trajectory=ticket["trajectory"], guess=ticket["guess"])

    def expand(self, case: TwinCase) -> TwinCase:
        measured = case["measurements"][case["trajectory"], : self.nodes]
        return {"y": jnp.where(case["observed"], measured, jnp.nan)[:, None]}

    def draw(self, case: TwinCase) -> Point:
        words = jnp.packbits(case["observed"])
        key = seed_key(case["seed"], case["trajectory"], case["guess"])
        key = jax.lax.scan(lambda key, word: (jax.random.fold_in(key, word), None), key, words)[0]
        state_key, theta_key = jax.random.split(key)
        theta = self.problem.layout.space.draw(case, theta_key, False)
        low, high = case["grid"].range
        uniform = uniform_states(state_key, (self.nodes, len(low)), jnp.float32)
        x = low + (high - low) * uniform
        if self.init == "tube":
            truth = case["truth"][case["trajectory"], : self.nodes]
            x = truth + self.tube_radius * (high - low) * (2 * uniform - 1)
        elif self.init == "orbit":
            early, t, dt = spin_up(self.model), case["grid"].points.t[0], case["grid"].points.h[0]
            p = self.problem.layout.space.unpack(case, theta, jnp.zeros(()))
            x = orbit(self.model, p, x[0], t - early * dt, dt, early + self.nodes - 1, 1)[early:]
        return Point(x, theta)

    def score(self, backend: Backend, case: TwinCase, member: Member) -> dict[str, Array]:
        """The mean squared errors of the states, of the observations and of the forecast."""
        points, x, theta = case["grid"].points, *member.point
        first = jax.tree.map(lambda column: column[0], points)
        p = self.problem.layout.space.unpack(case, theta, first.experiment)
        x = x.at[0].set(self.problem.layout.state(case, x[0], p, first))
        truth, measured = (a[case["trajectory"]] for a in (case["truth"], case["measurements"]))
        end = points.t[-1]
        forecast = orbit(self.model, p, x[-1], end, first.h, self.horizon, FORECAST_SUBSTEPS)

        def observed_error(difference: Array) -> Array:
            return jnp.mean(jnp.mean(difference**2, axis=0), where=case["observed"])

        return {
            "theta": theta,
            "state_error": jnp.mean((x - truth[: self.nodes]) ** 2),
            "observation_error": observed_error(x - measured[: self.nodes]),
            "prediction_error": observed_error(forecast - measured[self.nodes - 1 :]),
        }
