"""The Jacobians of an answer's terms, and what follows from them beside its errors."""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit import device
from batchfit.analysis.anchors import anchor_points
from batchfit.analysis.curvature import Linear
from batchfit.analysis.linearisation import Linearisation
from batchfit.hints import Number, Rows
from batchfit.linalg.memory import room_for_pools
from batchfit.linalg.square_root import Covariance, Windows, covariance, responses
from batchfit.linalg.term import Point, TermJacobian
from batchfit.linalg.threads import single_blas_thread
from batchfit.problem.case import Case
from batchfit.problem.problem import Answer, Problem

ENTRY_BYTES = 40  # for each in the factor of the normal matrix, with the Jacobians and their copies
ALWAYS_AT_HAND = 2e9  # bytes
AT_ONCE = 1e5  # entries, about, in the Jacobians of records that are factorised together


class Linearised(NamedTuple):
    linear: Linear
    readings: Windows
    values: np.ndarray  # points x parts x (states + channels)
    names: Sequence[str]  # of the terms


# A result may be built long after its fit, when the model has changed. See `pin_programs`.
_programs: "weakref.WeakKeyDictionary[Problem, Linearisation]" = weakref.WeakKeyDictionary()


def linear_terms(answer: Answer) -> list[tuple[str, Windows]] | None:
    """By name, the Jacobians of its terms; None if it has no errors."""
    if obstacles(answer.row):
        return None
    found = linearised_at(answer)
    finite = all(np.isfinite(own.jacobian).all() for own in found.linear.terms)
    return [*zip(found.names, found.linear.terms, strict=False)] if finite else None


def linearised_at(answer: Answer) -> Linearised:
    problem, row = answer.problem, answer.row
    with device.on(device.cpus()[0]):
        case, point = problem.links.exacting(problem.case(answer.record), row)
        return linearise(problem, case, point, row.get("noise"))


def weak_noise(answer: Answer) -> float:
    """The sd of a weighted misfit: the given one, or else a little under the true one."""
    case, grid = answer.problem.case(answer.record), answer.problem.layout.grids[answer.record]
    own = grid.sd if np.isfinite(grid.sd).any() else grid.y - answer.row["fitted"][:, None]
    return float(np.sqrt(np.nanmean((case["noise"].weight * own) ** 2))) + 1e-300


def with_held_theta(answer: Answer, of_theta: Covariance) -> Covariance:
    """Theta's covariance, with the readings': from its `gain`, and for a theta that is held."""
    layout, row, (gain, root) = answer.problem.layout, answer.row, (of_theta.gain, of_theta.root)
    assert gain is not None and root is not None
    (linear, readings, read, _), size = linearised_at(answer), len(layout.given.states)
    kept = np.concatenate(anchor_points(layout, answer.record, True))
    sets, held = kept[:, None] * read[0].size + np.arange(size), np.ones(len(row["theta"]), bool)
    with single_blas_thread():
        unit = covariance(linear.terms, readings, len(row["x"]), row["x"].shape[1], held, sets)
    assert unit.joint is not None
    moved = (through := gain @ root)[kept, :size]
    joint = unit.joint[0] + moved @ moved.mT, moved @ root.T
    return of_theta._replace(variances=unit.variances + np.sum(through**2, axis=2), joint=joint)


def sensitivities(answers: Sequence[Answer]) -> tuple[np.ndarray, np.ndarray]:
    """For answers of one problem: the information on theta, for a weighted misfit of unit sd; and
    the change of the nodes with theta. Both are zero where there are no errors."""
    problem, row = answers[0].problem, answers[0].row
    (nodes, block), border = row["x"].shape, len(row["theta"])
    if obstacles(row):
        return np.zeros((len(answers), border, border)), np.zeros(
            (len(answers), nodes, block, border)
        )

    def together(some: Sequence[Answer]) -> tuple[np.ndarray, np.ndarray]:
        each = [*zip(*(linearised_at(one).linear.terms for one in some), strict=True)]
        stacks = [np.stack([term.jacobian for term in own], axis=1) for own in each]
        finite = np.all([np.isfinite(own).all(axis=(0, 2, 3)) for own in stacks], axis=0)
        stacks = [np.where(finite[:, None, None], own, 0) for own in stacks]
        joined = [own[0]._replace(jacobian=stack) for own, stack in zip(each, stacks, strict=True)]
        return responses(joined, nodes, block)

    size = max(int(AT_ONCE // (len(problem.layout.grids[0].y) * (block + border) ** 2)), 1)
    with device.on(device.cpus()[0]), single_blas_thread(compiled=True):
        parts = [together(answers[k : k + size]) for k in range(0, len(answers), size)]
    information, gain = map(np.concatenate, zip(*parts, strict=True))
    return information, gain


def obstacles(row: Rows) -> list[str]:
    nodes, block = row["x"].shape
    if not np.isfinite(row["cost"]):
        return ["No standard errors: no start gave a finite cost."]
    needed = ENTRY_BYTES * nodes * block * (2 * block + len(row["theta"]))
    if needed > ALWAYS_AT_HAND and needed > room_for_pools():
        return [
            f"No standard errors: {nodes:,} nodes of {block:,} states need {needed / 1e9:.2g} GB "
            "for them. Fit the record in windows, each with the one before as its background."
        ]
    return []


def pin_programs(answers: Sequence[Answer]) -> bool:
    """Compile the errors' programs from the model as it is now, and keep them for these answers.

    It returns whether that fixes the errors, which it does unless the model calls back into Python.
    """
    for answer in answers:
        problem = answer.problem
        if problem in _programs or answer.covariance or obstacles(row := answer.row):
            continue
        place = problem.links.exacting(problem.case(answer.record), row)
        _programs[problem] = _program(problem, *place, row.get("noise"))
    pinned = (_programs.get(problem) for problem in {answer.problem for answer in answers})
    return not any(program.calls_back for program in filter(None, pinned))


def prepare_uncertainty(problem: Problem, estimates_noise: bool) -> None:
    """Compile what the errors will need."""
    states = np.ones((len(problem.layout.grids[0].y), len(problem.layout.model.states)))
    row = problem.point(None)._asdict() | {"states": states}
    noise = np.float64(1) if estimates_noise else None
    _program(problem, *problem.links.exacting(problem.case(0), row), noise)


def _program(problem: Problem, *examples: object) -> Linearisation:
    """The linearisation that serves all the records of a problem, in units of a weighted misfit."""

    def jacobians(case: Case, point: Point, noise: Array | None) -> list[TermJacobian]:
        weights = problem.schedule.last(case, problem.likelihood, noise)._replace(for_errors=True)
        likelihood, factor = weights.likelihood or problem.likelihood, jnp.ravel(weights.data)[0]
        *terms, reading = problem.links.linearised(case, likelihood, weights, point)
        for k, (*_, jacobian, residual) in enumerate(terms):  # only a likelihood reads residuals
            residual = (
                residual / factor
                if problem.layout.has_likelihood and residual is not None
                else None
            )
            terms[k] = terms[k]._replace(jacobian=jacobian / factor, residual=residual)
        return [*terms, reading]

    return Linearisation(jacobians, *examples, key=problem.key.and_also("errors"))


def linearise(problem: Problem, case: Case, point: Point, noise: Number | None) -> Linearised:
    if problem not in _programs:
        _programs[problem] = _program(problem, case, point, noise)
    names, (*terms, readings), (*residuals, values) = zip(
        *_programs[problem].terms(case, point, noise), strict=True
    )
    shape = len(case["y"]), -1, len(problem.layout.model.states) + len(problem.layout.channels)
    return Linearised(Linear(terms, residuals), readings, np.reshape(values, shape), names)
