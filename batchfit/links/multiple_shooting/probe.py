"""Ask the field itself what the data cannot say: the sizes of hidden states, and its stiffness.

Over the data's correlation time T, a hidden state x[j] that starts from zero is driven to about
T |f[j]|. To move a measured state x[i] by its spread, it must reach spread / (T |df[i]/dx[j]|).
Rates that are guessed too fast raise the first estimate as much as they lower the second, so their
geometric mean is taken.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.hints import Number
from batchfit.models.algebraic import reduced
from batchfit.problem.case import Case
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout
from batchfit.problem.scales import Scales

SAMPLES = 16  # points of the grid
MOST_STATES = 64  # beyond which dense Jacobians cost too much, as of a field
TOLERATED = 10  # a size that is off by less than this factor does no harm
Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]  # f, df/dx and dh/dx at each sample


def _prober(
    layout: Layout, record: int, where: np.ndarray, theta: np.ndarray
) -> Callable[[np.ndarray], Derivatives]:
    whole, model = layout.case(record), layout.model
    case: Case = {"theta": whole["theta"], "constants": whole["constants"]}
    points = jax.tree.map(lambda column: column[where], whole["grid"].points)

    def derivatives(mode: Callable, case: Case, theta: Array, at: Points, x: Array) -> tuple:
        p = layout.parameters_at(case, theta, at)[0]
        t, algebraic = at.t, tuple[int, ...]()
        if layout.events:
            t, algebraic = at.events["clock"], layout.events.algebraic

        def raw(t: Number, x: Array) -> Array:
            return model.field(t, x, p)

        def both(x: Array) -> tuple:
            f = (reduced(raw, algebraic) if algebraic else raw)(t, x)
            return (f, model.measure(list(layout.channels.values()), t, x, p)), f

        jacobians, f = mode(both, has_aux=True)(x)
        return f, *jacobians

    def compiled(mode: Callable) -> Callable:
        return compile_function(jax.vmap(partial(derivatives, mode), (None, None, 0, 0)), *examples)

    def either_mode() -> Callable:
        try:
            return compiled(jax.jacfwd)
        except TypeError:  # a custom_vjp offers reverse mode only
            return compiled(jax.jacrev)

    examples = case, theta, points, np.zeros((len(where), len(model.states)))
    key = layout.functions.and_fields(layout.without_grid()).and_shapes(examples)
    probe = key.and_also("probe").recall(either_mode)
    return lambda x: jax.tree.map(np.asarray, probe(case, theta, points, x))


def _samples(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, SAMPLES).astype(int)


def stiffness(layout: Layout, record: int, states: np.ndarray, theta: np.ndarray) -> float:
    """The typical product of a grid step and the fastest rate of decay; infinite if unknown."""
    h = layout.grids[record].points.h
    where = np.flatnonzero(h > 0)[_samples(np.sum(h > 0))]
    jacobian = _prober(layout, record, where, theta)(states[where])[1]
    if not np.isfinite(jacobian).all():
        return np.inf
    return float(np.quantile(-np.linalg.eigvals(jacobian).real.min(axis=1) * h[where], 0.8))


def balanced(layout: Layout) -> list[Scales] | None:
    """Scales in which the states of unknown size suit the first record's field, if they do not."""
    scales, space = layout.scales[0], layout.space
    if not scales.assumed.any() or len(scales.size) > MOST_STATES:
        return None
    nodes = _samples(layout.nodes - 1)
    probe = _prober(layout, 0, nodes * layout.stride, space.to_theta(space.guess))
    measured = layout.cases["grid"].measured[0][nodes]
    x = np.where(np.isnan(measured), (scales.low + scales.high) / 2, measured)
    size, spread, unknown = scales.size.copy(), scales.spread.copy(), scales.assumed.copy()
    log = layout.log
    y = np.nan_to_num(np.fmax.reduce(layout.cases["y"][0].reshape(-1, len(log))))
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
        spread[found] = x[:, found] = estimate[found]
        size[found] = 3 * estimate[found]
        unknown &= ~found
    if np.all(np.abs(np.log(size / scales.size)) < np.log(TOLERATED)):
        return None
    changed = size != scales.size
    return [own.resized(np.where(changed, size, own.size), layout.model) for own in layout.scales]
