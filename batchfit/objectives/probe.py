"""Ask the field itself what the data cannot say: the sizes of hidden states, and its stiffness.

Over the data's correlation time T, a hidden state x[j] that starts from zero is driven to about
T |f[j]|. To move a measured state x[i] by its spread, it must reach spread / (T |df[i]/dx[j]|).
Rates that are guessed too fast raise the first estimate as much as they lower the second, so their
geometric mean is taken.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.objectives.grid import Points
from batchfit.objectives.problem import Problem
from batchfit.objectives.scales import Scales

SAMPLES = 16  # points of the grid
MOST_STATES = 64
TOLERATED = 10  # a size that is off by less than this factor does no harm
Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]  # f, df/dx and dh/dx at each sample


def _prober(
    problem: Problem, record: int, where: np.ndarray, theta: np.ndarray
) -> Callable[[np.ndarray], Derivatives]:
    case = problem.case(record)
    points = jax.tree.map(lambda column: column[where], case["points"])

    def derivatives(at: Points, x: Array) -> tuple:
        p = problem.parameters_at(case, jax.numpy.asarray(theta), at)[0]

        def both(x: Array) -> tuple:
            f = problem.model.field(at.t, x, p)
            return (f, problem.model.measure(list(problem.channels.values()), at.t, x, p)), f

        jacobians, f = (
            jax.jacrev(both, has_aux=True)(x) if reverse else jax.jacfwd(both, has_aux=True)(x)
        )
        return f, *jacobians

    example, reverse = np.zeros((len(where), len(problem.model.states))), False
    try:
        compiled = compile_function(jax.vmap(derivatives), points, example)
    except TypeError:  # a custom_vjp offers reverse mode only
        reverse = True
        compiled = compile_function(jax.vmap(derivatives), points, example)
    return lambda x: jax.tree.map(np.asarray, compiled(points, x))


def _samples(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, SAMPLES).astype(int)


def stiffness(problem: Problem, record: int, states: np.ndarray, theta: np.ndarray) -> float:
    """The typical product of a grid step and the fastest rate of decay; infinite if unknown."""
    h = problem.grids[record].points.h
    where = np.flatnonzero(h > 0)[_samples(np.sum(h > 0))]
    jacobian = _prober(problem, record, where, theta)(states[where])[1]
    if not np.isfinite(jacobian).all():
        return np.inf
    return float(np.quantile(-np.linalg.eigvals(jacobian).real.min(axis=1) * h[where], 0.8))


def balanced(problem: Problem) -> list[Scales] | None:
    """Scales in which the states of unknown size suit the first record's field, if they do not."""
    scales, space = problem.scales[0], problem.space
    if not scales.assumed.any() or len(scales.size) > MOST_STATES:
        return None
    nodes = _samples(problem.nodes - 1)
    probe = _prober(problem, 0, nodes * problem.stride, space.to_theta(space.guess))
    measured = problem.records["measured"][0][nodes]
    x = np.where(np.isnan(measured), (scales.low + scales.high) / 2, measured)
    size, spread, unknown = scales.size.copy(), scales.spread.copy(), scales.assumed.copy()
    log = np.array([observation.scale == "log" for observation in problem.channels.values()])
    y = np.nan_to_num(np.fmax.reduce(problem.records["y"][0].reshape(-1, len(log))))
    channel_spread = np.where(log, np.exp(np.where(log, y, 0)) / 3, scales.channel_spread)
    while unknown.any():
        with np.errstate(all="ignore"):
            f, field, channels = (
                np.nan_to_num(np.sqrt(np.mean(part**2, axis=0)), posinf=0)
                for part in probe(np.where(unknown, 0, x))
            )
            seen = (channels / channel_spread[:, None]).max(axis=0)
            felt = scales.time * (field / spread[:, None])[~unknown].max(axis=0, initial=0)
            driven, trusted = scales.time * f, space.guessed.all()
            estimate = np.select(
                [(driven > 0) & (felt > 0), (seen > 0) & trusted, (felt > 0) & trusted, driven > 0],
                [np.sqrt(driven / felt), 1 / seen, 1 / felt, driven * trusted],
            )
        found = unknown & (estimate > 0)
        if not found.any():
            break
        size[found], spread[found], x[:, found] = (
            3 * estimate[found],
            estimate[found],
            estimate[found],
        )
        unknown &= ~found
    if np.all(np.abs(np.log(size / scales.size)) < np.log(TOLERATED)):
        return None
    changed = size != scales.size
    return [own.resized(np.where(changed, size, own.size), problem.model) for own in problem.scales]
