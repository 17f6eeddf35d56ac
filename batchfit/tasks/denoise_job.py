"""The rounds of a denoising: every segment of every record, re-entering one executable.

A member's ticket holds its last answer, its weights and its noise, so a round compiles nothing.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.out_of_sample import hat_trace
from batchfit.chain.chain import Interval
from batchfit.ensemble.pool import Job, Pool, Rows
from batchfit.ensemble.runner import Runner
from batchfit.linalg.backend import Backend
from batchfit.linalg.streamed import StreamedBackend
from batchfit.linalg.term import Point
from batchfit.objectives.consistency_problem import DATA_TERMS, ConsistencyProblem
from batchfit.solvers.member import Case, Member, Solver
from batchfit.tasks.denoise_noise import Noise, Residuals
from batchfit.tasks.denoise_tuning import Tuner
from batchfit.tasks.starts import best_members, seed_key

# Conjugate gradients slow down with the weight, so they stop at this many degrees of freedom for
# each state. An exact model has one, so the error is then within twice the least possible.
ENOUGH_FREEDOM = 4
LARGE_FIELD = 1024  # states, beyond which that grows in proportion, to keep the time within minutes


class Rounds:
    """Member `id` is start `id % starts` of piece `id // starts`. A record is `segments` pieces."""

    def __init__(
        self, problem: ConsistencyProblem, solver: Solver, segments: int, starts: int, seed: int
    ) -> None:
        self.problem, self.segments, self.starts = problem, segments, starts
        records = len(problem.series) // segments
        self.ids = np.arange(records * segments * starts).reshape(records, segments, starts)
        self.tuners = [self._tuner(record) for record in range(records)]
        self.iterations = np.zeros(records, int)
        count, block = self.ids.size, len(problem.model.states) * (1 + problem.scheme.stages)
        self._own: Case = {
            "x": np.zeros((count, problem.nodes, block)),
            "theta": np.zeros((count, len(problem.space.guess))),
            "warm": np.zeros(count, bool),
            "weights": np.tile(problem.shared["weights"], (count, 1)),
            "theta_bounds": Interval(
                *(np.tile(end, (count, 1)) for end in problem.shared["theta_bounds"])
            ),
            **{
                k: np.zeros((count, *np.shape(v)))
                for k, v in self.tuners[0].noise._asdict().items()
            },
        }
        shared = problem.shared | {"seed": np.int64(seed)}
        self.pool = Pool(
            Job(problem, solver, shared, self._tickets, self._start, self._score, width=count)
        )
        if self.pool.backend.name == "matrix-free":
            size = len(problem.model.states)
            for tuner in self.tuners:
                tuner.enough = ENOUGH_FREEDOM * size * max(1, size / LARGE_FIELD) * segments

    def _pieces(self, record: int) -> slice:
        return slice(record * self.segments, (record + 1) * self.segments)

    def _tuner(self, record: int) -> Tuner:
        problem, pieces = self.problem, self._pieces(record)
        gain, spread, noise = (
            problem.records[k][pieces].mean(axis=0) for k in ("gain", "spread", "noise")
        )
        given = not np.isnan(problem.grids[pieces.start].sd).all()
        gain = gain if given else 1 / spread
        start = Noise(gain, np.zeros(len(gain)), problem.objective.correlation or 0.0, noise)
        return Tuner(problem.objective, start, problem.groups, spread, given)

    def _tickets(self, ids: np.ndarray) -> Case:
        records = jax.tree.map(lambda rows: rows[ids // self.starts], self.problem.records)
        return (
            records | jax.tree.map(lambda rows: rows[ids], self._own) | {"start": ids % self.starts}
        )

    def _start(self, case: Case) -> Point:
        guess = self.problem.guess(case, seed_key(case["seed"], case["start"]), case["start"])
        last = Point(case["x"], case["theta"])
        return jax.tree.map(lambda a, b: jnp.where(case["warm"], a, b), last, guess)

    def _score(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        # An empty lane is scored too. Under vmap a cond would not spare it the work, but this does.
        def measure(state: tuple) -> tuple:
            point = Point(state[1] * member.point.x, member.point.theta)
            chain = self.problem.chain(case, member.stage)
            if isinstance(backend, StreamedBackend):
                chain = replace(chain, terms=backend.linearised(chain.terms, point))
            return jnp.bool_(False), hat_trace(chain, point, DATA_TERMS)

        _, trace = jax.lax.while_loop(
            lambda s: s[0], measure, (member.iterations > 0, jnp.ones(()))
        )
        outputs = self.problem.outputs(backend, case, member)
        return outputs | member.point._asdict() | {"sensitivity": trace}

    def tune(self, runner: Runner) -> None:
        """Until each record's tuner has chosen."""
        while records := [k for k, tuner in enumerate(self.tuners) if not tuner.done]:
            for record in records:
                tuner, ids = self.tuners[record], self.ids[record].ravel()
                if tuner.trials:
                    self._resume(ids, tuner.trials[tuner.best].answer)
                self._aim(ids, tuner.weight, tuner.noise)
            heaviest = max(self.tuners[record].weight for record in records)
            for record, rows in self._run(runner, records, f"weight {heaviest:g}"):
                best = self.best(rows)
                self.tuners[record].record(
                    self._residuals(record, best), best["sensitivity"].sum(), rows
                )

    def answers(self, runner: Runner) -> list[Rows]:
        """For each record, a row for each segment. These first agree on the median parameters."""
        rows = [tuner.trials[tuner.best].answer for tuner in self.tuners]
        if self.segments > 1 and len(self.problem.space.guess):
            for ids, tuner, own in zip(
                self.ids.reshape(len(rows), -1), self.tuners, rows, strict=True
            ):
                self._resume(ids, own)
                self._aim(ids, tuner.trials[tuner.best].weight, tuner.noise)
                for end in self._own["theta_bounds"]:
                    end[ids] = np.median(self.best(own)["theta"], axis=0)
            rows = [own for _, own in self._run(runner, list(range(len(rows))), "joining")]
        return [self.best(own) for own in rows]

    def best(self, rows: Rows) -> Rows:
        """Of one record's rows, each segment's best start."""
        best = best_members(*(rows[name].reshape(-1, self.starts) for name in ("cost", "status")))
        return {name: a[best + self.starts * np.arange(self.segments)] for name, a in rows.items()}

    def _resume(self, ids: np.ndarray, rows: Rows) -> None:
        self._own["x"][ids], self._own["theta"][ids] = rows["x"], rows["theta"]
        self._own["warm"][ids] = True

    def _aim(self, ids: np.ndarray, weight: float, noise: Noise) -> None:
        first = min(weight, self.problem.shared["weights"][0])
        self._own["weights"][ids] = weight if self._own["warm"][ids].all() else first, weight
        for name, value in noise._asdict().items():
            self._own[name][ids] = value

    def _run(self, runner: Runner, records: list[int], label: str) -> Any:
        rows = runner.run(self.pool, self.ids[records].ravel(), label)
        for place, record in enumerate(records):
            own = {name: np.split(column, len(records))[place] for name, column in rows.items()}
            self._resume(own["id"], own)
            self.iterations[record] += self.best(own)["iterations"].max()
            yield record, own

    def _residuals(self, record: int, best: Rows) -> Residuals:
        case = jax.tree.map(lambda rows: rows[self._pieces(record)], self.problem.records)
        plain = case["y"] - best["fitted"][:, :, None]
        weight = np.broadcast_to(case["weight"], plain.shape)
        steps = case["points"].h / case["spacing"][:, None]
        plain, weight, steps = map(np.concatenate, (plain, weight, steps))
        return Residuals(plain, weight, steps, self.problem.objective.loss)
