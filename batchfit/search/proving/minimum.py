"""Prove that each answer is a minimum, by simulations around it, and go on from any that is not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from batchfit.analysis.jacobians import sensitivities
from batchfit.ensemble.pool import Pool
from batchfit.forward.checking import STRETCH, noise_of
from batchfit.forward.surroundings import Moves, Surroundings, main_moves, survey
from batchfit.hints import Rows
from batchfit.problem.check import Check
from batchfit.problem.layout import Origin
from batchfit.problem.problem import Answer, Problem, row_of
from batchfit.search import runs
from batchfit.search.doubts import with_check
from batchfit.search.proving.costs import cost_function
from batchfit.search.starts import SolveOptions, starts_job
from batchfit.search.working import as_least_squares, by_problem, checks_of
from batchfit.solvers.status import ITERATION_LIMIT

ROUNDING = 1e-6  # of a rise, in variances of the noise
MOST_RESUMPTIONS = 3  # from a lower place beside the answer
ROOT_CURE = "For a root of a state that runs out, write jnp.sqrt(jnp.maximum(x, 0))."


def proven(answers: Sequence[Answer], options: SolveOptions) -> list[Answer]:
    """Each with what its surroundings add to its check."""
    answers, checks, left = [*answers], dict[int, Check](), [*range(len(answers))]
    for turn in range(1 + MOST_RESUMPTIONS):
        left, lower = [k for k in left if _may_be_proven(answers[k])], dict[int, Origin]()
        for problem, best, which, places in by_problem([answers[k] for k in left]):
            own = [left[place] for place in places]
            moves, found = _surveyed(problem, best, which, [answers[k] for k in own])
            checks |= zip(own, _findings([answers[k] for k in own], moves, found), strict=True)
            for place in np.flatnonzero(found.falls):
                at, answer = (place, np.nanargmin(found.rise[place])), answers[own[place]]
                row = answer.row | {"states": moves.states[at], "x": moves.x[at]}
                lower[own[place]] = Origin(problem.links.paths(row, answer.record), moves.theta[at])
        if turn == MOST_RESUMPTIONS or not lower:
            break
        better = _gone_on({k: answers[k] for k in lower}, lower, options)
        for k, check in zip(left := [*better], checks_of([*better.values()]), strict=True):
            answers[k], checks[k] = replace(better[k], check=check), check
    return [with_check(one, checks[k]) if k in checks else one for k, one in enumerate(answers)]


def _may_be_proven(answer: Answer) -> bool:
    """In chaos, no simulation from moved parameters stays near the data."""
    check, rows = answer.check, answer.rows
    whole = check.get("stretches") == 1 and check["agrees"] and rows["theta"].size > 0
    whole &= answer.covariance is None and "correlation" not in rows  # whose costs are others
    return whole and rows["status"][answer.best] != ITERATION_LIMIT


def _surveyed(
    problem: Problem, best: Rows, which: np.ndarray, answers: Sequence[Answer]
) -> tuple[Moves, Surroundings]:
    layout, nodes = problem.layout, problem.links.has_nodes
    working, rows = as_least_squares(problem, best) if layout.has_likelihood else (problem, best)
    noise, noiseless = noise_of(working.layout, rows)
    tolerance = np.clip(1e-4 * noise / working.layout.cases["noise"].unit, 1e-14, 1e-7)
    sd = np.ones(len(which)) if layout.has_likelihood else noise[which]
    if nodes or problem.likelihood.robust or layout.space.densities:
        information, gain = sensitivities(answers)
    else:  # the search has left it in the rows
        information, gain = best["information"][which], None
    scale = (sd * problem.likelihood.inflation)[:, None, None]
    moves = main_moves(layout, which, best, information / scale**2, gain if nodes else None)
    simulate = problem.links.simulator(best, int(which[0]))
    assert simulate is not None

    def simulated(records: np.ndarray, moved: Rows) -> object:
        """A first state moves along a line, whose bend must not grow to the size of the noise."""
        return simulate(records, best, tolerance, STRETCH if nodes else np.inf, moved)

    cost = cost_function(problem, best, which, sd)
    return moves, survey(layout, moves, which, simulated, cost, ~noiseless[which])


def _findings(answers: Sequence[Answer], moves: Moves, found: Surroundings) -> list[Check]:
    """The finding that matters most goes into each check."""
    undefined, unlike, each = found.undefined, found.unlike, list[Check]()
    falls, pressed, told = found.falls, found.pressed, np.any(found.foreseen > 0, axis=1)
    doubted = falls | undefined.any(axis=1) | unlike.any(axis=1)
    for k, answer in enumerate(answers):
        check = answer.check
        if not doubted[k]:
            each.append(check | {"minimum": "confirmed"} if told[k] else check)
            continue
        move = np.argmax(undefined[k] if undefined[k].any() else unlike[k])
        move = np.nanargmin(found.rise[k]) if falls[k] else move
        place = _place(answer, moves.theta[k, move])
        if falls[k]:
            kind, text = "falls", f"the fit is no minimum: the misfit is lower {place}. "
            text += "The model's derivative may be wrong, as at a jump or under stop_gradient."
        elif undefined[k].any():
            kind, text = "edge", f"the model cannot be simulated {place}, within a standard error"
            text += ", and the misfit falls towards there." if pressed[k] else "."
            text += f" {ROOT_CURE}" * answer.problem.layout.model._rooted
        else:
            ratio = found.rise[k, move] / found.foreseen[k, move]
            kind = "flat" if np.any(unlike[k] & (found.rise[k] < ROUNDING)) else "rough"
            text = f"the intervals are rough: {place} the misfit rises "
            text += f"{ratio:.2g} times as much as they foresee. identify() gives profiles."
        text = f"{check['text'].rstrip('.')}, but {text}"
        each.append(check | {"agrees": not (falls[k] or pressed[k]), "minimum": kind, "text": text})
    return each


def _place(answer: Answer, moved: np.ndarray) -> str:
    """By the parameter that moves most."""
    layout, entry = answer.problem.layout, np.argmax(np.abs(moved - answer.row["theta"]))
    label = layout.space.labels([data.name for data in layout.data(answer.record)])[entry]
    return f"at {label} = {layout.space.to_natural(moved)[entry]:.5g}"


def _gone_on(
    answers: dict[int, Answer], origins: dict[int, Origin], options: SolveOptions
) -> dict[int, Answer]:
    """Those answers whose best member ends lower from its origin."""
    keys, better = [*answers], dict[int, Answer]()
    for problem, _, which, places in by_problem([*answers.values()]):
        own = [keys[places[k]] for k in np.argsort(which)]
        resumed = {answers[k].record: origins[k] for k in own}
        job = starts_job(problem, options.solver, 1, options.seed, resumed=resumed)
        pool = Pool(job, key=problem.key.and_also("starts"))
        found = options.runner.run(pool, np.sort(which), runs.GOING_ON)
        for place, k in enumerate(own):
            old, new = answers[k], row_of(found, place)
            if (gain := old.row.get("deviance", old.row["cost"]) - new["cost"]) > 0:
                rows = {name: column.copy() for name, column in old.rows.items()}
                new |= {"id": old.row["id"], "deviance": new["cost"]}
                for name in rows.keys() & new.keys():
                    rows[name][old.best] = new[name]
                if "deviance" in rows:  # the best keeps its shifted cost
                    rows["cost"] = old.rows["cost"] + gain * (
                        np.arange(len(rows["id"])) != old.best
                    )
                better[k] = replace(old, rows=rows)
    return better
