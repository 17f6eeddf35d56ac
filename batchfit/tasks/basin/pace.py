"""The progress of a study over all its programs, and how long it will take."""

import sys
import time

import numpy as np

from batchfit.ensemble import hosts
from batchfit.ensemble.runner import Listener
from batchfit.objectives.weak import Weak4DVar
from batchfit.solvers.lbfgs import LBFGS
from batchfit.tasks.basin.job import Study

# Seconds: of solving, before the first estimate; and of the rest, from which one is worth a line.
TIMED, WORTH_SAYING = 3.0, 20.0
REVISED = 2  # the factor on the whole time that is worth another
# Until its own pace is known, a program is taken to be so much slower, as on Lorenz-96.
BY_LBFGS, BY_OTHER_OBJECTIVES = 50, 8


class Pace:
    """A listener for each program's run in turn, which passes the whole study's counts on."""

    def __init__(self, studies: list[Study], counts: list[int], listener: Listener) -> None:
        self.counts, self.listener = np.array(counts), listener
        self.weights = np.array([*map(_weight, studies)], float)
        self.started, self.expected = time.monotonic(), 0.0
        self.begin(0)

    def begin(self, program: int) -> None:
        self.program, self.resumed = program, -1
        self.mark: tuple[float, int] | None = None  # when its first problems had ended

    def __call__(self, label: str, done: int, total: int) -> None:
        k, now = self.program, time.monotonic()
        self.listener("solving", int(self.counts[:k].sum() + done), int(self.counts.sum()))
        self.resumed = done if self.resumed < 0 else self.resumed
        if self.mark is None:
            self.mark = (now, done) if done > self.resumed else None
        elif now > self.mark[0] + TIMED and done > self.mark[1]:
            later = self.counts[k + 1 :] @ self.weights[k + 1 :] / self.weights[k]
            self._say((total - done + later) * (now - self.mark[0]) / (done - self.mark[1]), now)

    def _say(self, left: float, now: float) -> None:
        whole = now - self.started + left
        if left > WORTH_SAYING and not 1 / REVISED < self.expected / whole < REVISED:
            self.expected = whole
            if hosts.index() == 0:
                text = f"basin: {self.counts.sum():,} problems, and about {_duration(left)} to go."
                print(text, file=sys.stderr, flush=True)


def _weight(study: Study) -> float:
    other = not isinstance(study.problem.objective, Weak4DVar)
    slow = isinstance(study.settings[0].solver, LBFGS)
    return study.times * BY_OTHER_OBJECTIVES**other * BY_LBFGS**slow


def _duration(seconds: float) -> str:
    units = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
    return next(f"{seconds / n:.0f} {unit}" for unit, n in units.items() if seconds >= 1.5 * n)
