"""The links of multiple shooting, with the plan that each round of a fit may improve."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from batchfit.forward.checking import compare, findings
from batchfit.forward.resimulation import no_answer, simulate_again
from batchfit.hints import Rows
from batchfit.linalg.term import Point
from batchfit.links.multiple_shooting.grid import (
    LONGEST_STRIDE,
    Plan,
    first_plan,
    is_checked,
    is_ode,
    shooting_layout,
)
from batchfit.links.multiple_shooting.probe import balanced
from batchfit.links.multiple_shooting.refinement import (
    Replan,
    integration_notes,
    may_refine,
    refine,
)
from batchfit.links.multiple_shooting.rehearsal import rehearsed
from batchfit.links.multiple_shooting.repair import repair
from batchfit.links.multiple_shooting.rescue import rescue
from batchfit.links.multiple_shooting.shots import Shots
from batchfit.problem.case import Case
from batchfit.problem.check import Check
from batchfit.problem.grid import knots
from batchfit.problem.parts import Likelihood, Refinement
from batchfit.problem.records import Records
from batchfit.problem.switches import (
    Stepping,
    prepared,
    warn_of_switches,
)

# For standard errors: the growth that the last weight allows for, and the most factor on that
# weight. An epidemic from one case among ten million needs them.
SLACK, MOST_FIRMNESS = 100, 1e4
ASIDE = 1e-8  # of a state's size, and more than any closed gap: for an optimum on a threshold


def shooting(
    records: Records, stiff: bool | None, substeps: int | None, longest: int = LONGEST_STRIDE
) -> "MultipleShooting":
    plan = first_plan(records, stiff, substeps)
    if not is_ode(records.model) and not records.model.discrete:
        warn_of_switches(records, "A fit of this kind of model")
    records, stepping, notes = prepared(records, is_ode(records.model))
    plan = replace(plan, stepping=stepping, notes=notes, longest=longest)
    layout, steps = shooting_layout(records, plan)
    if is_ode(records.model) and (scales := rehearsed(layout, plan.stiff) or balanced(layout)):
        layout, steps = shooting_layout(replace(records, scales=scales), plan)
    return MultipleShooting(layout, steps, plan.stiff, plan.stepping.switching, plan)


@dataclass(frozen=True, eq=False)
class MultipleShooting(Shots):
    plan: Plan = field(compare=False)

    def refined(self, best: Rows) -> Refinement | None:
        return self._replanned(refine(self, self.plan, self.substeps, best))

    def checked(
        self, likelihood: Likelihood, best: Rows, which: np.ndarray
    ) -> tuple[list[Check], Refinement | None]:
        layout, windows = self.layout, partial(self.influences, likelihood)
        if not is_checked(layout.model):
            return super().checked(likelihood, best, which)

        found = compare(layout, self.simulator(best, 0), which, best)
        better = repair(layout, windows, self.plan, which, best, found)
        fixed = bool(self.plan.given_substeps)
        return findings(layout, which, best, found, fixed), self._replanned(better)

    def simulator(self, best: Rows, record: int) -> Callable:
        return partial(simulate_again, self.layout, self.stiff)

    def prepare_check(self) -> object:
        layout = self.layout
        return is_checked(layout.model) and simulate_again(layout, self.stiff, *no_answer(layout))

    def rescued(self, best: Rows, which: np.ndarray, seed: int) -> Refinement | None:
        if not is_checked(self.layout.model):
            return None
        return self._replanned(rescue(self.layout, self.plan, which, best, seed))

    def doubled(self) -> "MultipleShooting":
        """With twice the points, which for a few members costs less than a round of refinement."""
        layout, model = self.layout, self.layout.model
        if not may_refine(layout, self.plan):
            return self
        twice = [[np.full(len(knots(model, s)) - 1, 2.0) for s in own] for own in layout.series]
        plan = replace(self.plan, fineness=twice)
        return MultipleShooting(
            *shooting_layout(layout.without_grid(), plan), plan.stiff, self.switching, plan
        )

    def _replanned(self, better: Replan | None) -> Refinement | None:
        if better is None:
            return None
        earlier = better.rivals or better.origins
        layout, substeps = shooting_layout(better.records, better.plan, earlier)
        links = MultipleShooting(layout, substeps, better.plan.stiff, self.switching, better.plan)
        return Refinement(links, better.places, better.origins, better.rivals, better.slight)

    @property
    def timed(self) -> tuple[int, ...]:
        return self.plan.stepping.timed

    @property
    def switched(self) -> bool:
        return self.plan.stepping != Stepping() or super().switched

    def exacting(self, case: Case, row: Rows) -> tuple[Case, Point]:
        """Even the last weight leaves slack in a state that is yet to grow by many decades.

        An optimum may also rest on a kink, with a threshold exactly at a node. Its windows must
        agree on the side, or neither would see it.
        """
        ends, scale = np.abs(row["states"][self.layout.places[1:]]), case["grid"].scale
        later = np.maximum.accumulate(ends[::-1])[::-1]
        later = np.minimum(later, scale[1:] if scale.ndim > 1 else scale)
        factor = np.clip(later / np.where(ends > 0, SLACK * ends, np.inf), 1, MOST_FIRMNESS)
        firmness = factor * (1 if case["links"] is None else case["links"][:, None])
        aside = ASIDE if self.switching and self.switching.in_state else 0.0
        return case | {"links": firmness}, Point(row["x"] + aside, row["theta"])

    def notes(self, record: int, row: Rows) -> list[str]:
        settles = self.layout.events and self.layout.events.settles  # which is always implicit
        return [
            *integration_notes(self.layout, self.stiff and not settles, record, row),
            *self.plan.notes,
        ]
