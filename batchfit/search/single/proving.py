"""What the surroundings of single shooting's answers add to their checks."""

from functools import partial

import numpy as np

from batchfit.forward.resimulation import simulate_again
from batchfit.forward.surroundings import Surroundings, survey
from batchfit.hints import Rows
from batchfit.problem.check import Check
from batchfit.problem.problem import Problem
from batchfit.search.working import as_least_squares

ROOT_CURE = "For a root of a state that runs out, write jnp.sqrt(jnp.maximum(x, 0))."


def surroundings_of(problem: Problem, best: Rows, which: np.ndarray) -> Surroundings:
    layout, space = problem.layout, problem.layout.space
    other = layout.has_likelihood or problem.likelihood.robust or layout.model.bounds
    squares = not (other or len(space.believed) or space.densities)
    if layout.has_likelihood:
        problem, best = as_least_squares(problem, best)
    simulate = partial(simulate_again, problem.layout, problem.links.begins_stiff(best, which[0]))  # type: ignore[attr-defined]
    return survey(problem.layout, simulate, which, best, squares)


def with_surroundings(
    problem: Problem, best: Rows, checks: dict[int, Check], which: np.ndarray, found: Surroundings
) -> dict[int, Check]:
    """The checks of these records. The finding that matters most goes into each."""
    undefined, unlike, each = found.undefined, found.unlike, {}
    falls, pressed, proven = found.falls, found.pressed, np.any(found.foreseen > 0, axis=1)
    doubted = falls | undefined.any(axis=1) | unlike.any(axis=1)
    for k, record in enumerate(which.tolist()):
        check = checks[record]
        if not doubted[k]:
            each[record] = check | {"minimum": "confirmed"} if proven[k] else check
            continue
        move = np.argmax(undefined[k] if undefined[k].any() else unlike[k])
        move = np.nanargmin(found.rise[k]) if falls[k] else move
        place = _place(problem, record, best["theta"][record], found.theta[k, move])
        if falls[k]:
            kind, text = "falls", f"the fit is no minimum: the misfit is lower {place}. "
            text += "The model's derivative may be wrong, as at a jump or under stop_gradient."
        elif undefined[k].any():
            kind, text = "edge", f"the model cannot be simulated {place}, within a standard error"
            text += ", and the misfit falls towards there." if pressed[k] else "."
            text += f" {ROOT_CURE}" * problem.layout.model._rooted
        else:
            ratio = found.rise[k, move] / found.foreseen[k, move]
            kind, text = "rough", f"the intervals are rough: {place} the misfit rises "
            text += f"{ratio:.2g} times as much as they foresee. identify() gives profiles."
        text = f"{check['text'].rstrip('.')}, but {text}"
        each[record] = check | {
            "agrees": not (falls[k] or pressed[k]),
            "minimum": kind,
            "text": text,
        }
    return each


def _place(problem: Problem, record: int, theta: np.ndarray, moved: np.ndarray) -> str:
    """By the parameter that moves most."""
    space, entry = problem.layout.space, np.argmax(np.abs(moved - theta))
    label = space.labels([data.name for data in problem.layout.data(record)])[entry]
    return f"at {label} = {space.to_natural(moved)[entry]:.5g}"
