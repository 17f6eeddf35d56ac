"""Explicit steps for the members that are not stiff, and implicit ones for the others.

Explicit steps get few attempts, and a member's row fewer still. So one that is stiff, or that has
ended where it was about to become so, has no cost. It goes on from there by implicit steps, whose
program is compiled only then.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import join_rows
from batchfit.hints import Rows
from batchfit.links.single_shooting.links import SingleShooting
from batchfit.problem.problem import Problem
from batchfit.search import runs

# Members, from which explicit steps are tried between events too. Long intervals after a dose make
# some start stiff, and a smaller fit would lose more by the second compilation than it gains.
MANY = 1024
# The rows of some ids of a problem, from a theta for each.
Solve = Callable[[Problem, Run, np.ndarray, np.ndarray], Rows]


@dataclass(frozen=True)
class Schemes:
    implicit: Problem
    members: float = np.inf

    @cached_property
    def first(self) -> Problem:
        """Rates that range over many decades are stiff at most starts, and so is a root of zero."""
        links, layout = cast(SingleShooting, self.implicit.links), self.implicit.layout
        certain = links.stiff or layout.space.wide.any() or layout.model._rooted
        certain |= layout.events is not None and self.members < MANY
        if certain or links.elimination is None or layout.model.closed:
            return self.implicit
        return replace(self.implicit, links=replace(links, mild=True))

    def run(
        self, solve: Solve, run: Run, ids: np.ndarray, theta: np.ndarray, stiff: np.ndarray
    ) -> Rows:
        """The column "stiff" tells which took implicit steps, as those that are `stiff` do."""
        if self.first is self.implicit:
            return solve(self.implicit, run, ids, theta) | {"stiff": np.ones(len(ids), bool)}
        pieces, stiff, theta, spent = [], stiff.copy(), theta.copy(), np.zeros(len(ids), np.int32)
        if len(mild := np.flatnonzero(~stiff)):
            pieces.append(rows := solve(self.first, run, ids[mild], theta[mild]))
            stiff[mild], theta[mild] = ~np.isfinite(rows["cost"]), rows["theta"]
            spent[mild] = rows["iterations"]
        if stiff.any():
            again = runs.STIFF if pieces else run
            pieces.insert(0, rows := solve(self.implicit, again, ids[stiff], theta[stiff]))
            rows["iterations"] = rows["iterations"] + spent[stiff]
        return (join_rows(pieces) if len(pieces) > 1 else pieces[0]) | {"stiff": stiff}
