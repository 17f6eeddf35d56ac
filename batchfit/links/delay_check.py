"""Simulate a delay equation's answer again, from its history, with a past of its own.

Of the fit it reads only a history that is estimated. In chaos, a twin shows when errors have grown
too far, as for an ODE. The simulation then goes on from the fit, whose past it takes too.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.forward.resimulation import NUDGE, Given, Itinerary, Simulated, given_for, in_turn
from batchfit.hints import Number, Rows
from batchfit.integrate.adaptive import Method, methods
from batchfit.integrate.retarded import Trail, advance_trail, empty_trail
from batchfit.integrate.switches import smooth
from batchfit.links.delay_grid import always_declared, cubic_weights
from batchfit.models.dde import DDE
from batchfit.models.model import Parameters
from batchfit.problem.case import Case
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout, declared_state
from batchfit.problem.measurements import input_ends
from batchfit.problem.switches import timing

TOLERANCE = 1e-6  # of a cubic through a step, which leaves the quartic far better
# The band limits how short the fit's steps can be, so their errors may grow less than an ODE's.
GROWTH_POWER = 0.5


def simulate_delayed(
    layout: Layout,
    lead: int,
    which: np.ndarray,
    best: Rows,
    tolerance: np.ndarray,
    growth: float,
    moved: Rows | None = None,
) -> Simulated:
    """Like `simulate_again`. `lead` nodes of history come before each experiment."""
    rows = moved or {name: best[name][which] for name in ("theta", "states")}
    each = (_itinerary(layout, lead, *own) for own in zip(which, rows["states"], strict=True))
    orders, itineraries = zip(*each, strict=True)
    itinerary = jax.tree.map(lambda *rows: np.stack(rows), *itineraries)
    limits = np.full(len(which), TOLERANCE), np.full(len(which), growth**GROWTH_POWER)
    given = given_for(layout, which, rows["theta"], itinerary, *limits)
    sudden = timing(layout)
    switching = cast(DDE, layout.model).with_jumps(sudden.between_stops)
    run = in_turn(layout, methods(False, switching, sudden.has()), _simulations, given)
    back = np.argsort(orders, axis=1)
    return Simulated(*(part[np.arange(len(which))[:, None], back] for part in run))


def _itinerary(
    layout: Layout, lead: int, record: int, states: np.ndarray
) -> tuple[np.ndarray, Itinerary]:
    """The points in the order of their times. With them go the nodes, and each experiment's."""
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
    return order, Itinerary(points, states[order], (states[::stride], extent, grid.h.max(), lead))


def _simulations(layout: Layout, method: Method, shared: Case, given: Given) -> tuple:
    """One after another, as a batch would copy each trail at every step."""
    return jax.lax.map(partial(_simulation, layout, method, shared), given)


def _simulation(layout: Layout, method: Method, shared: Case, given: Given) -> tuple:
    """The trail holds the states, and then their twins."""
    model, case = cast(DDE, layout.model), shared | {"constants": given.constants}
    (nodes, extent, step, lead), size = given.itinerary.extra, len(model.states)
    signs = np.random.default_rng(0).uniform(0.5, 1, size) * (-1) ** np.arange(size)

    def cross(carry: tuple[Trail, Array], row: tuple) -> tuple[tuple[Trail, Array], tuple]:
        (trail, since), (at, fit) = carry, row
        p, forcing = layout.parameters_at(case, jnp.asarray(given.theta), at)
        first, start, count = extent[at.experiment.astype(int)]
        initial = layout.space.of_experiment(given.initial, at.experiment)
        known, opening = ~jnp.isnan(initial) | always_declared(model), at._replace(first=1.0)

        def declared(then: Array, p: Parameters) -> Array:
            if model.history is not None:
                return model.earlier(then, p)
            return declared_state(model, layout.declared, fit, p, opening, initial)

        fit = jnp.where(known & (at.first > 0), declared(jnp.minimum(at.t, start), p), fit)
        x, twin = trail.x.reshape(2, size)
        distance = jnp.max(jnp.abs(twin - x) / (jnp.maximum(trail.peak[:size], abs(fit)) + 1e-300))
        parted = (distance > NUDGE * given.growth) & (at.first == 0) & (at.h > 0)
        here, anew = jnp.where(at.first > 0, fit, x), parted | (at.first > 0)
        since, x = jnp.where(anew, at.t, since), jnp.where(anew, fit, x)
        twin = jnp.where(anew | ~(distance > NUDGE / 100), x * (1 + NUDGE * signs), twin)
        trail = trail._replace(
            starts=trail.starts.at[0].set(jnp.where(anew, at.t, trail.starts[0])),
            taken=jnp.where(anew, 0, trail.taken),
            x=jnp.concatenate([x, twin]),
            h=jnp.where(anew, 0, trail.h),
            peak=jnp.where(at.first > 0, jnp.tile(abs(fit), 2), trail.peak),
        )

        def fitted(then: Array, nodes: Array, *place: Array) -> Array:
            (first, start, count, step, lead), low, high = place, -place[4], place[2]
            s = (then - start) / step
            if layout.declared:  # the start is then a kink, which the fit's cubics do not cross
                low, high = jnp.where(s < 0, -lead, 0), jnp.where(s < 0, 0, count)
            base = jnp.clip(jnp.floor(s) - 1, low, jnp.maximum(high - 3, low))
            near = nodes[(first + base).astype(int) + np.arange(4)]
            return jnp.where(s < -lead, np.nan, jnp.stack(cubic_weights(s - base)) @ near)

        def field(trail: Trail, t: Number, both: Array) -> Array:
            p = forcing(t)

            def slope(k: Array, x: Array) -> Array:
                def recall(then: Array) -> Array:
                    own = smooth(Trail.at)(trail, then, t, both).reshape(2, size)[k]
                    theirs = smooth(fitted)(then, nodes, first, start, count, step, lead)
                    found = smooth(jnp.where)(smooth(jnp.less)(then, since), theirs, own)
                    return model.past(then, start, found, partial(declared, p=p), known)

                return model.slope(t, x, jnp.stack([*map(recall, model.earlier_times(t, x, p))]), p)

            return jax.vmap(slope)(jnp.arange(2), both.reshape(2, size)).ravel()

        stops = layout.space.of_experiment(given.stops, at.experiment)
        trail = advance_trail(method, field, at.t, at.h, trail, stops, given.tolerance)
        return (trail, since), (here, layout.observe(at.t, here, p), parted, jnp.zeros(()))

    trail = empty_trail(method, 0.0, jnp.tile(given.itinerary.states[0], 2))
    return jax.lax.scan(cross, (trail, jnp.zeros(())), given.itinerary[:2])[1]
