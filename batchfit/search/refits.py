"""Fit one record again and again from given points, each time with other entries of its case."""

from dataclasses import replace

import numpy as np

from batchfit.ensemble.pool import Job, Pool, Table
from batchfit.ensemble.route import Run
from batchfit.ensemble.runner import Runner
from batchfit.hints import Rows
from batchfit.linalg.term import Point
from batchfit.problem.case import Case
from batchfit.solvers.member import SOLVED, Entries, Start


class Refits:
    """One executable for all the refits of a job, whose own tickets it replaces.

    `example` has one row of each entry that the refits will change.
    """

    def __init__(self, job: Job, runner: Runner, run: Run, blank: Point, example: Case) -> None:
        self._runner, self._run = runner, run
        self._table = Table(_tickets(Point(blank.x[None], blank.theta[None]), example))
        self.pool = Pool(replace(job, tickets=self._table))

    def __call__(self, points: Point, entries: Case, shared: Entries | None = None) -> Rows:
        """A row for each of the stacked `points`, which solve neighbouring problems."""
        self._table.rows = _tickets(points, entries)
        return self._runner.run(self.pool, np.arange(len(points.x)), self._run, shared)


def _tickets(points: Point, entries: Case) -> Case:
    return entries | {"start": Start(points, np.full(len(points.x), SOLVED))}
