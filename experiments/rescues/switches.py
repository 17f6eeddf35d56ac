"""The rescues of a default fit, each with a way to switch it off from outside the package."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from batchfit.ensemble.route import Route, Run
from batchfit.links.multiple_shooting import grid, links, refinement, repair
from batchfit.objectives import descending
from batchfit.search import runs, screened
from batchfit.search.single import decisions, multistart


class Rescue(NamedTuple):
    after: Run  # it can only matter to a fit that has made a run with this label
    off: Callable[[], AbstractContextManager]

    def may_matter(self, route: Route) -> bool:
        return any(run.label.startswith(self.after.label) for run in route.runs)


def setting(owner: object, name: str, value: object, after: Run) -> Rescue:
    return Rescue(after, lambda: patch.object(owner, name, value))


def returning(owner: object, name: str, value: object, after: Run) -> Rescue:
    return setting(owner, name, lambda *_: value, after)


def skipping(skipped: Run) -> Rescue:
    """A run of single shooting that finds nothing."""
    real = multistart.Multistart._run

    def run(self: Any, own: Run, ids: np.ndarray, *rest: Any, **named: Any) -> dict:
        if own != skipped:
            return real(self, own, ids, *rest, **named)
        return {"id": ids, "cost": np.full(len(ids), np.nan), "iterations": 0 * ids}

    return setting(multistart.Multistart, "_run", run, skipped)


def undoubting(kind: int) -> Rescue:
    """Grave doubts, which are kind 0, or slight ones call for no multiple shooting."""
    real = decisions.doubts

    def doubts(*arguments: Any) -> list[np.ndarray]:
        return [own & (k != kind) for k, own in enumerate(real(*arguments))]

    return setting(decisions, "doubts", doubts, runs.CHALLENGING)


def unpulled(orders: descending.Orders, pulled: np.ndarray) -> descending.Orders:
    return descending.Orders(**orders._asdict() | {"pulled": np.zeros_like(pulled)})


def unpressed(members: Any, inside: np.ndarray) -> np.ndarray:
    return np.zeros(len(inside), bool)


RESCUES = {
    "reviving": skipping(runs.REVIVING),
    "pulling towards the middle": setting(descending.Orders, "_replace", unpulled, runs.SIMULATING),
    "polishing the best": skipping(runs.POLISHING_BEST),
    "integrating finer": skipping(runs.INTEGRATING_FINER),
    "grave doubt": undoubting(0),
    "slight doubt": undoubting(1),
    "pressed against a bound": setting(decisions, "is_pressed", unpressed, runs.CHALLENGING),
    "simulating again": skipping(runs.SIMULATING_AGAIN),
    "sizes of hidden states": returning(links, "balanced", None, runs.FITTING),
    "uneven samples": setting(grid, "UNEVEN", np.inf, runs.FITTING),
    "graded first interval": setting(grid, "GRADING", 1, runs.FITTING),
    "a scale for each node": setting(grid, "MANY_DECADES", np.inf, runs.FITTING),
    "firmer gaps for errors": setting(links, "MOST_FIRMNESS", 1.0, runs.FITTING),
    "a step off a kink": setting(links, "ASIDE", 0.0, runs.FITTING),
    "turning implicit": returning(refinement, "_is_stiff", False, runs.REFINING),
    "misjudged sizes": setting(refinement, "MISJUDGED", 1e300, runs.REFINING),
    "starting anew": returning(links, "rescue", None, runs.STARTING_ANEW),
    "moving a switch": returning(links, "rescue", None, runs.MOVING_A_SWITCH),
    "repairing": returning(links, "repair", None, runs.REPAIRING),
    "points at moving switches": returning(repair, "moving_breakpoints", [], runs.REPAIRING),
    "unseen states": setting(grid, "UNSEEN", np.inf, runs.REPAIRING),
    "plain starts after screening": returning(screened, "_is_convincing", True, runs.SCREENING),
}
