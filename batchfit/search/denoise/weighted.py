"""Denoise records at their best weights, and again where an answer calls for other links.

A field may need more waves than its data showed, and a bias may need offsets among the parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batchfit.data.data import Data
from batchfit.hints import Rows
from batchfit.linalg.backend import LARGEST_FACTORISED_FIELD
from batchfit.links.waves.steps import Sizing, WaveSteps
from batchfit.models.model import Model
from batchfit.models.pde import PDE
from batchfit.objectives.consistency import RKConsistency
from batchfit.problem.check import Check
from batchfit.problem.layout import Layout, Origin
from batchfit.problem.problem import Problem
from batchfit.search.denoise.bias import offsets_help, shows_bias
from batchfit.search.denoise.errors import ErrorBars
from batchfit.search.denoise.rounds import Rounds
from batchfit.search.denoise.tuning import Tuner
from batchfit.search.fields.sizing import HEAVIEST_RUNG, StepTrial
from batchfit.search.starts import SolveOptions

MOST_RESIZINGS = 2  # for a field whose noise hid the short waves that its steps need
LENIENCE = 3  # an answer is solved again only if it needs more even for so many times its noise


class Weighed(NamedTuple):
    bars: ErrorBars  # with the rounds that found it
    record: int  # its place in those
    best: Rows  # a row for each segment
    check: Check

    @property
    def tuner(self) -> Tuner:
        return self.bars.rounds.tuners[self.record]


class Weighing:
    """`pieces` are the segments of each record in turn. With `in_waves`, nodes may hold waves."""

    def __init__(
        self, model: Model, pieces: list[list[Data]], objective: RKConsistency, in_waves: bool
    ) -> None:
        self.model, self.pieces, self.objective = model, pieces, objective
        self.trial: StepTrial | None = None
        self.problem = objective.discretise(
            model, pieces, True, self._first_size if in_waves else _given(None)
        )

    def _first_size(self, layout: Layout) -> Sizing | None:
        self.trial = StepTrial(layout)
        return None if layout.declared else self.trial.sizing(np.min(layout.cases["noise"].sd))

    @property
    def sizing(self) -> Sizing | None:
        return self.problem.links.sizing if isinstance(self.problem.links, WaveSteps) else None

    @property
    def is_direct(self) -> bool:
        """Whether a field's chain is small enough to be factorised."""
        return bool(self.sizing) or len(self.model.states) <= LARGEST_FACTORISED_FIELD

    def answers(
        self, options: SolveOptions, segments: int, spliced: list[tuple[Origin, int]]
    ) -> list[Weighed]:
        answers = self._solved(self.problem, options, segments, spliced, "")
        for _ in range(MOST_RESIZINGS):
            if options.runner.late or (sizing := self._resized(answers)) == self.sizing:
                break
            self.problem = self.objective.discretise(self.model, self.pieces, True, _given(sizing))
            again = self._solved(self.problem, options, segments, spliced, "again ")
            answers = answers if options.runner.late else again
        if options.runner.late:
            return answers
        checks = [self._check(answer) for answer in answers]
        answers = self._with_offsets(answers, options, spliced)
        return [answer._replace(check=check) for answer, check in zip(answers, checks, strict=True)]

    def _solved(
        self, problem: Problem, options: SolveOptions, segments: int, spliced: list, prefix: str
    ) -> list[Weighed]:
        assert isinstance(problem.objective, RKConsistency)
        prefix += "in waves, " * bool(self.sizing)
        rounds = Rounds(problem, problem.objective, options, segments, spliced, prefix)
        for tuner in rounds.tuners if self.sizing else ():
            tuner.highest = HEAVIEST_RUNG
        rounds.tune()
        bars = ErrorBars(rounds)
        return [Weighed(bars, record, best, {}) for record, best in enumerate(rounds.answers())]

    def _aimed(self, answer: Weighed) -> tuple[StepTrial, float] | None:
        """The trial from a field's middle segment, and its noise."""
        segments, best = answer.bars.rounds.segments, answer.best
        if type(self.model) is not PDE or not np.isfinite(best["cost"]).all():
            return None
        self.trial, middle = self.trial or StepTrial(self.problem.layout), segments // 2
        piece = answer.record * segments + middle
        self.trial.aim(piece, best["states"][middle], best["theta"][middle])
        return self.trial, self.trial.noise(piece, best["fitted"][middle])

    def _resized(self, answers: list[Weighed]) -> Sizing | None:
        """What suffices for all the answers. None if that takes the pixels."""
        sizing = self.sizing
        for answer in answers:
            if sizing is None or (aimed := self._aimed(answer)) is None:
                continue
            trial, noise = aimed
            least = trial.sizing(LENIENCE * noise)
            if least and (least.wavenumber > sizing.wavenumber or least.substeps > sizing.substeps):
                sizing = Sizing(*map(max, sizing, trial.sizing(noise) or least))  # type: ignore[arg-type]
        return sizing

    def _check(self, answer: Weighed) -> Check:
        if (aimed := self._aimed(answer)) is None:
            return {}
        (trial, noise), links = aimed, answer.bars.rounds.links
        substeps = links.scheme.substeps if links.scheme.tableau is None else None
        weight = answer.tuner.trials[answer.tuner.best].weight
        return trial.check(links.points or (), substeps, noise, weight)

    def _with_offsets(
        self, answers: list[Weighed], options: SolveOptions, spliced: list[tuple[Origin, int]]
    ) -> list[Weighed]:
        """Records that show a bias are solved again, with their offsets among the parameters."""
        if not (biased := [answer.record for answer in answers if shows_bias(*answer[:3])]):
            return answers
        first, objective = answers[0].bars.rounds, replace(self.objective, offset=True)
        layout, segments = first.problem.layout, first.segments
        pieces = [record * segments + k for record in biased for k in range(segments)]
        data = [layout.data(k) for k in pieces]
        problem = objective.discretise(self.model, data, True, _given(self.sizing))
        origins = [
            (Origin(paths, problem.layout.space.taken_from(layout.space, theta)), count)
            for (paths, theta), count in (spliced[k] for k in pieces if spliced)
        ]
        again, answers = (
            self._solved(problem, options, segments, origins, "offsets, "),
            list(answers),
        )
        for record, answer in zip(biased, again, strict=True):
            if offsets_help(answers[record].tuner, answer.tuner):
                answer.bars.rounds.iterations[answer.record] += first.iterations[record]
                answers[record] = answer
        return answers


def _given(sizing: Sizing | None) -> Callable[[Layout], Sizing | None]:
    return lambda layout: sizing
