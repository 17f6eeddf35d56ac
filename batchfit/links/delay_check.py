"""Simulate a delay equation's answer again, by adaptive steps. Its past is read from the fit.

A history that is declared is read from its function, as the fit's grid may smear it.

If the fit solves the equation, the two coincide. What this cannot see is how an error would come
back through the delay, so it is a check of stretches whose errors add up, and is safe in chaos.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.forward.resimulation import Itinerary, Simulated, simulate_again
from batchfit.hints import Number, Rows
from batchfit.integrate.switches import smooth
from batchfit.links.delay_grid import cubic_weights
from batchfit.models.dde import DDE
from batchfit.models.model import Parameters
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout
from batchfit.problem.measurements import input_ends


def simulate_delayed(
    layout: Layout, lead: int, which: np.ndarray, best: Rows, tolerance: np.ndarray, growth: float
) -> Simulated:
    """Like `simulate_again`. `lead` nodes of history come before each experiment."""
    orders, points, pasts = zip(*(_events(layout, lead, k, best) for k in which), strict=True)
    order = np.array(orders)
    points, pasts = jax.tree.map(lambda *rows: np.stack(rows), *zip(points, pasts, strict=True))
    states = np.take_along_axis(best["states"][which], order[..., None], axis=1)
    events = Itinerary(points, states, pasts)
    slope = partial(_slope, cast(DDE, layout.model), bool(layout.declared))
    run = simulate_again(layout, False, which, best, tolerance, growth, events, slope)
    back = np.argsort(order, axis=1)
    return Simulated(*(part[np.arange(len(which))[:, None], back] for part in run))


def _events(layout: Layout, lead: int, record: int, best: Rows) -> tuple[np.ndarray, Points, tuple]:
    """The points in the order of their times; and the nodes, with each experiment's first."""
    grid, stride = layout.grids[record].points, layout.stride
    order = np.lexsort((grid.first == 0, grid.t, grid.experiment))
    t, experiment = grid.t[order], grid.experiment[order]
    firsts = np.flatnonzero(grid.first)
    begun = t >= grid.t[firsts][experiment.astype(int)]
    h = np.where(begun & (np.diff(experiment, append=-1) == 0), np.diff(t, append=0), 0)
    inputs = {name: np.zeros((len(t), 2)) for name in layout.model.inputs}
    for number, data in enumerate(layout.data(record)):
        own = experiment == number
        for name, ends in input_ends(layout.model, data, np.append(t[own], t[own][-1])).items():
            inputs[name][own] = ends
    points = Points(t, h, 1.0 * (~begun | (grid.first[order] > 0)), experiment, inputs)
    counts = np.bincount(grid.experiment[grid.h > 0].astype(int))
    extent = np.column_stack([firsts // stride, grid.t[firsts], counts])
    return order, points, (best["states"][record, ::stride], extent, grid.h.max(), lead)


def _slope(
    model: DDE, declared: bool, past: tuple, at: Points, t: Number, x: Array, p: Parameters
) -> Array:
    def recall(past: tuple, experiment: Array, t: Array, p: Parameters) -> Array:
        nodes, extent, step, lead = past
        first, start, count = extent[experiment.astype(int)]
        then = t - jnp.stack([p[name] for name in model.delays])
        place = (then - start) / step
        low, high = -lead, count
        if declared:  # the start is then a kink. An estimated history is the cubic across it.
            low, high = jnp.where(place < 0, low, 0), jnp.where(place < 0, 0, high)
        base = jnp.clip(jnp.floor(place) - 1, low, jnp.maximum(high - 3, low))
        near = nodes[(first + base).astype(int)[:, None] + np.arange(4)]
        found = jnp.einsum("kd,dks->ds", jnp.stack(cubic_weights(place - base)), near)
        if model.history is None:
            return found
        given = jax.vmap(lambda time: model.earlier(jnp.minimum(time, start), p))(then)
        return jnp.where(place[:, None] < 0, given, found)

    return model.slope(t, x, smooth(recall)(past, at.experiment, t, p), p)
