"""The rounds of a denoising: every segment of every record, re-entering one executable.

A member's ticket holds its last answer, its weights and its noise, so a round compiles nothing.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.analysis.judging import EXACT, points_per_time
from batchfit.analysis.out_of_sample import hat_trace
from batchfit.ensemble.pool import Pool, Table
from batchfit.ensemble.route import Run
from batchfit.hints import Rows
from batchfit.linalg.backend import Backend
from batchfit.linalg.streamed import StreamedBackend
from batchfit.linalg.term import Point
from batchfit.links.runge_kutta import DATA_TERMS, RungeKutta
from batchfit.links.runge_kutta_grid import channel_groups
from batchfit.models.pde import PDE
from batchfit.objectives.consistency import RKConsistency
from batchfit.problem.case import Case
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Problem, row_of
from batchfit.search.denoise.noise import Noise, Residuals
from batchfit.search.denoise.repair import LEAST_WEIGHT, Suspect, repaired
from batchfit.search.denoise.tuning import Tuner
from batchfit.search.members import best_members
from batchfit.search.starts import SolveOptions, starts_job
from batchfit.solvers.member import COLD, NEAR, SOLVED, Member, Start

# Conjugate gradients slow down with the weight, so they stop at this many degrees of freedom for
# each state. An exact model has one, so the error is then within twice the least possible.
ENOUGH_FREEDOM = 4
LARGE_FIELD = 1024  # states, beyond which that grows in proportion, to keep the time within minutes
WEIGHING = "the model's weight is tried on the way to the best or the given one"
REPAIRING = "a stretch's model error stands out"
JOINING = Run("joining", "the segments are fitted at their median parameters")


class Rounds:
    """Member `id` is start `id % starts` of piece `id // starts`. A record is `segments` pieces."""

    def __init__(
        self,
        problem: Problem,
        objective: RKConsistency,
        options: SolveOptions,
        segments: int,
        spliced: list[tuple[Origin, int]],
        prefix: str = "",
    ) -> None:
        """`prefix` goes before the label of each run."""
        self.problem, self.links, self.segments = problem, cast(RungeKutta, problem.links), segments
        solver, self.starts, seed, self.runner = options
        self.splice_rounds, layout = [rounds for _, rounds in spliced], problem.layout
        self.ids = np.arange(len(layout.series) * self.starts).reshape(-1, segments, self.starts)
        self.tuners = [self._tuner(objective, record) for record in range(len(self.ids))]
        self.iterations, count = np.zeros(len(self.ids), int), self.ids.size
        self._prefix, self._failures = prefix, np.zeros(len(layout.series), int)
        self._lags = [points_per_time(layout, k) for k in range(len(layout.series))]
        points = [problem.point(origin, k) for k, (origin, _) in enumerate(spliced)]
        own = Case(schedule=problem.shared["schedule"], bounds=problem.shared["bounds"])
        own["start"] = Start(problem.point(None), NEAR if spliced else COLD)
        self._own = Table(jax.tree.map(lambda a: np.stack([a] * count), own))
        for piece, point in enumerate(points):  # with a search, each has one start
            for column, values in zip(self._own.rows["start"].point, point, strict=True):
                column[piece] = values
        self._noise = Table(jax.tree.map(lambda a: np.stack([a] * count), self.tuners[0].noise))
        job = starts_job(problem, solver, 1, seed)
        shared: Case = problem.shared | {"seed": job.shared["seed"]}
        job = replace(job, shared=shared, tickets=self._tickets, score=self._score, width=count)
        self.pool = Pool(job)
        if self.pool.backend.name == "matrix-free":
            size = len(layout.model.states)
            for tuner in self.tuners:
                tuner.enough = ENOUGH_FREEDOM * size * max(1, size / LARGE_FIELD) * segments

    def _pieces(self, record: int) -> slice:
        return slice(record * self.segments, (record + 1) * self.segments)

    def _tuner(self, objective: RKConsistency, record: int) -> Tuner:
        layout, pieces = self.problem.layout, self._pieces(record)
        known = layout.cases["noise"].gain, layout.cases["links"], layout.cases["noise"].sd
        gain, spread, sd = (np.asarray(rows)[pieces].mean(axis=0) for rows in known)
        given = not np.isnan(layout.grids[pieces.start].sd).all()
        gain = gain if given else 1 / spread
        start = Noise(gain, np.zeros(len(gain)), float(objective.correlation or 0), sd)
        pixels = isinstance(layout.model, PDE) and self.links.direct
        return Tuner(objective, start, channel_groups(layout), spread, given, pixels)

    def _tickets(self, ids: np.ndarray) -> Case:
        case = Table(self.problem.layout.cases)(ids // self.starts)
        noise = case["noise"]._replace(**self._noise(ids)._asdict())
        return case | self._own(ids) | {"noise": noise, "number": ids % self.starts}

    def _score(self, backend: Backend, case: Case, member: Member) -> dict[str, Array]:
        # An empty lane is scored too. Under vmap a cond would not spare it the work, but this does.
        def measure(state: tuple) -> tuple:
            point = Point(state[1] * member.point.x, member.point.theta)
            chain = self.problem.chain(case, member.stage)
            if isinstance(backend, StreamedBackend):
                chain = replace(chain, terms=backend.linearised(chain.terms, point))
            return jnp.bool_(False), hat_trace(chain, point, DATA_TERMS)

        busy = member.iterations > 0
        _, trace = jax.lax.while_loop(lambda state: state[0], measure, (busy, jnp.ones(())))
        outputs = self.problem.outputs(backend, case, member)
        return outputs | member.point._asdict() | {"sensitivity": trace}

    def tune(self) -> None:
        """Until each record's tuner has chosen."""
        while records := [k for k, tuner in enumerate(self.tuners) if not tuner.done]:
            for record in records:
                tuner, ids = self.tuners[record], self.ids[record].ravel()
                if tuner.trials:
                    self._resume(ids, tuner.trials[tuner.best].answer)
                self._aim(ids, tuner.weight, tuner.noise)
            heaviest = max(self.tuners[record].weight for record in records)
            solved = dict(self._run(records, Run(f"weight {heaviest:g}", WEIGHING)))
            if not self.runner.late:
                self._repair(solved)
            for record, rows in solved.items():
                best, tuner = self.best(rows), self.tuners[record]
                take = tuner.stop if self.runner.late else tuner.record
                take(self._residuals(record, best), best["sensitivity"].sum(), rows)

    def answers(self) -> list[Rows]:
        """For each record, a row for each segment. These first agree on the median parameters."""
        rows = [tuner.trials[tuner.best].answer for tuner in self.tuners]
        if self.segments > 1 and len(self.problem.layout.space.guess):
            members = self.ids.reshape(len(rows), -1)
            for ids, tuner, own in zip(members, self.tuners, rows, strict=True):
                self._resume(ids, own)
                self._aim(ids, tuner.trials[tuner.best].weight, tuner.noise)
                for end in self._own.rows["bounds"]:
                    end[ids] = np.median(self.best(own)["theta"], axis=0)
            rows = [own for _, own in self._run(list(range(len(rows))), JOINING)]
        return [self.best(own) for own in rows]

    def case(self, record: int, segment: int) -> Case:
        """Of one segment, at its record's chosen weight and noise."""
        tuner = self.tuners[record]
        case = self.problem.case(record * self.segments + segment)
        noise = case["noise"]._replace(**jax.tree.map(np.asarray, tuner.noise)._asdict())
        return case | {
            "noise": noise,
            "schedule": np.full(2, tuner.trials[tuner.best].weight, float),
        }

    def best(self, rows: Rows) -> Rows:
        """Of one record's rows, each segment's best start."""
        best = best_members(*(rows[name].reshape(-1, self.starts) for name in ("cost", "status")))
        return row_of(rows, best + self.starts * np.arange(self.segments))

    def _repair(self, solved: dict[int, Rows]) -> None:
        """Replace the rows of best starts that have a stretch in a false minimum."""
        if isinstance(self.problem.layout.model, PDE):  # its model cost swings by itself
            return
        members, suspects = [], []
        for record, rows in solved.items():
            if (tuner := self.tuners[record]).weight >= LEAST_WEIGHT:
                members.append(best := self.best(rows))
                residuals = self._residuals(record, best)
                variance = max(residuals.variance(residuals.whitened(tuner.noise)), EXACT**2)
                suspects += [Suspect(k, variance, self._lags[k]) for k in best["id"] // self.starts]
        if not members:
            return
        old = {name: np.concatenate([best[name] for best in members]) for name in members[0]}
        new = repaired(old, suspects, self._failures, self._solve_again)
        for k in np.flatnonzero(new["cost"] < old["cost"]):
            record, place = divmod(new["id"][k], self.ids[0].size)
            for name, column in solved[record].items():
                column[place] = new[name][k]
        self._resume(new["id"], new)

    def _solve_again(self, starts: Rows, factor: float) -> Rows:
        ids, schedule = starts["id"], self._own.rows["schedule"]
        self._resume(ids, starts)
        schedule[ids] *= factor
        rows = self.runner.run(self.pool, ids, Run(f"{self._prefix}repairing", REPAIRING))
        schedule[ids] /= factor
        spent = np.zeros_like(self.iterations)
        np.maximum.at(spent, ids // self.ids[0].size, rows["iterations"])
        self.iterations += spent
        return rows

    def _resume(self, ids: np.ndarray, rows: Rows) -> None:
        (x, theta), warmth = self._own.rows["start"]
        x[ids], theta[ids], warmth[ids] = rows["x"], rows["theta"], SOLVED

    def _aim(self, ids: np.ndarray, weight: float, noise: Noise) -> None:
        self._own.rows["schedule"][ids] = min(weight, self.problem.shared["schedule"][0]), weight
        for column, value in zip(self._noise.rows, noise, strict=True):
            column[ids] = value

    def _run(self, records: list[int], run: Run) -> Iterator[tuple[int, Rows]]:
        run = run._replace(label=self._prefix + run.label)
        rows = self.runner.run(self.pool, self.ids[records].ravel(), run)
        for place, record in enumerate(records):
            own = {name: np.split(column, len(records))[place] for name, column in rows.items()}
            self._resume(own["id"], own)
            self.iterations[record] += self.best(own)["iterations"].max()
            yield record, own

    def _residuals(self, record: int, best: Rows) -> Residuals:
        case = jax.tree.map(lambda rows: rows[self._pieces(record)], self.problem.layout.cases)
        plain = case["y"] - best["fitted"][:, :, None]
        weight = np.broadcast_to(case["noise"].weight, plain.shape)
        steps = case["grid"].points.h / case["grid"].spacing[:, None]
        plain, weight, steps = map(np.concatenate, (plain, weight, steps))
        return Residuals(plain, weight, steps, self.tuners[record].objective.loss)
