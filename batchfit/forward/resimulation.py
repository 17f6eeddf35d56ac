"""Simulate each record's answer again, from its parameters and first state, by adaptive steps.

A twin starts a little way off. When their distance, relative to the states' own sizes, has grown
by a given factor, the record is too sensitive to go on, and both start again from the fit.
"""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.hints import Number, Rows, Tree, Values
from batchfit.integrate.adaptive import Marching, Method, advance, begin, methods
from batchfit.integrate.breakpoints import Breakpoints
from batchfit.limits import cores
from batchfit.problem.case import Case
from batchfit.problem.events.following import ENDLESS, UNSOLVED, follow
from batchfit.problem.fields.record import is_formula
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout, declared_state
from batchfit.problem.switches import breakpoints, timing
from batchfit.solvers.member import select

NUDGE = 1e-9
BATCH = 256  # records
MOST_POINTS_AT_ONCE = 2**20  # of all the rough runs in one batch
ROUGH_STEPS = 200  # in one interval


class Simulated(NamedTuple):
    """By record and point."""

    states: np.ndarray
    fitted: np.ndarray
    restarted: np.ndarray
    faults: np.ndarray  # see `events.following`


class Itinerary(NamedTuple):
    """By record: where to simulate, the fit's states there, and whatever else is read of it."""

    points: Points
    states: Values
    extra: tuple = ()


class Given(NamedTuple):
    itinerary: Itinerary
    constants: dict
    initial: Values  # that the data give
    theta: Values
    stops: Values  # experiments x times
    tolerance: Values
    growth: Values


Simulations = Callable[[Layout, Method, Case, Given], tuple]  # of a batch


def moving_breakpoints(
    layout: Layout, which: np.ndarray, theta: np.ndarray
) -> list[list[Breakpoints]]:
    """The grid of shooting has points for all others. That of a delay equation has none."""
    kind = None if layout.model.delays else True
    if layout.model.discrete or not timing(layout).has(moving=kind):
        return [[] for _ in which]
    return breakpoints(layout, which.tolist(), layout.space.to_natural(theta), kind)


def simulate_again(
    layout: Layout,
    stiff: bool,
    which: np.ndarray,
    best: Rows,
    tolerance: np.ndarray,
    growth: float,
    moved: Rows | None = None,
) -> Simulated:
    """For the records `which`. `best` and `tolerance` have a row for every record.

    `moved` has a theta and states for each of `which`, in the place of the best's.
    """
    rows = moved or {name: best[name][which] for name in ("theta", "states")}
    itinerary = Itinerary(_rows(layout.cases["grid"].points, which), rows["states"])
    limits = tolerance[which], np.full(len(which), growth)
    given, sudden = given_for(layout, which, rows["theta"], itinerary, *limits), timing(layout)
    return in_turn(layout, methods(stiff, sudden.between_stops, sudden.has()), _simulations, given)


def in_turn(
    layout: Layout, methods: Iterable[Method], simulations: Simulations, given: Given
) -> Simulated:
    """By each method, those that the one before gave up on."""
    (first, *others), size = methods, min(BATCH, len(layout.series))
    found = _in_batches(layout, first, simulations, given, size)
    for method in [] if layout.model.discrete or layout.model.closed else others:
        # Only a run that gave up with moderate states may fare better under another method.
        largest = np.fmax.reduce(np.abs(found.states), axis=(1, 2))
        tame = largest < 1e3 * np.abs(given.itinerary.states).max(axis=(1, 2))
        tame &= ~np.isin(found.faults, [ENDLESS, UNSOLVED]).any(axis=1)
        if len(left := np.flatnonzero(np.isnan(found.states).any(axis=(1, 2)) & tame)):
            with contextlib.suppress(TypeError):  # a custom_vjp has no Jacobian for implicit steps
                again = _in_batches(layout, method, simulations, _rows(given, left), size)
                for whole, part in zip(found, again, strict=True):
                    whole[left] = part
    return found


def no_answer(layout: Layout) -> tuple[np.ndarray, Rows, np.ndarray, float]:
    """Arguments of `simulate_again` that compile it, and end at once."""
    states = np.full((1, len(layout.grids[0].y), len(layout.model.states)), np.nan)
    best = {"states": states, "theta": layout.space.to_theta(layout.space.guess)[None]}
    return np.zeros(1, int), best, np.ones(1), 1.0


def simulate_roughly(
    layout: Layout,
    stiff: bool,
    record: int,
    theta: np.ndarray,
    states: np.ndarray,
    most_steps: int = ROUGH_STEPS,
) -> Simulated:
    """One record in one piece, for each row of `theta` and `states`. A hard run soon gives up."""
    method = Method(stiff, timing(layout).between_stops, True, False, most_steps)
    size, found = int(np.clip(MOST_POINTS_AT_ONCE // states.shape[1], 1, len(theta))), []
    for first in range(0, len(theta), size):  # each run has a copy of the record's points
        some = theta[first : first + size]
        which, limits = np.full(len(some), record), np.tile([[1e-6], [np.inf]], len(some))
        way = Itinerary(_rows(layout.cases["grid"].points, which), states[first : first + size])
        given = given_for(layout, which, some, way, *limits)
        found.append(_in_batches(layout, method, _simulations, given, size))
    return Simulated(*map(np.concatenate, zip(*found, strict=True)))


def given_for(
    layout: Layout,
    which: np.ndarray,
    theta: np.ndarray,
    itinerary: Itinerary,
    tolerance: np.ndarray,
    growth: np.ndarray,
) -> Given:
    stops = _stops(layout, moving_breakpoints(layout, which, theta))
    known = _rows((layout.cases["constants"], layout.cases["grid"].initial), which)
    return Given(itinerary, *known, theta, stops, tolerance, growth)


def _stops(layout: Layout, found: Sequence[Sequence[Breakpoints]]) -> np.ndarray:
    times = [[np.union1d(own.switches, own.halved) for own in record] for record in found]
    most = max((len(t) for record in times for t in record), default=None)
    width = 0 if most is None else max(16, 1 << most.bit_length())
    stops = np.full((len(found), layout.space.experiments, width), np.inf)
    for rows, record in zip(stops, times, strict=True):
        for row, t in zip(rows, record, strict=False):
            row[: len(t)] = t
    return stops


def _rows(table: Tree, rows: np.ndarray) -> Tree:
    return jax.tree.map(lambda column: column[rows], table)


def _in_batches(
    layout: Layout, method: Method, simulations: Simulations, given: Given, size: int
) -> Simulated:
    count = len(given.theta)
    places = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    batches = [_rows(given, rows) for rows in places]
    shared: Case = {"theta": layout.shared["theta"]}
    key = layout.functions.and_fields(layout.without_grid()).and_also("simulation", method)
    simulation = partial(simulations, layout, method)
    program = key.and_shapes(shared, batches[0]).recall(
        lambda: compile_function(simulation, shared, batches[0])
    )
    with ThreadPoolExecutor(min(len(batches), cores().amount)) as threads:
        found = threads.map(lambda batch: [*map(np.asarray, program(shared, batch))], batches)
        parts = zip(*found, strict=True)
    return Simulated(*(np.concatenate(part)[:count] for part in parts))


def _simulations(layout: Layout, method: Method, shared: Case, given: Given) -> tuple:
    return jax.vmap(partial(_simulation, layout, method, shared))(given)


def _simulation(layout: Layout, method: Method, shared: Case, given: Given) -> tuple:
    model, case = layout.model, shared | {"constants": given.constants}
    signs = np.random.default_rng(0).uniform(0.5, 1, len(model.states))
    signs[1::2] *= -1
    formulas = [state for state in layout.declared if is_formula(model.initial.get(state))]

    def cross(pair: Marching, row: tuple) -> tuple[Marching, tuple]:
        at, fit = row
        p, forcing = layout.parameters_at(case, jnp.asarray(given.theta), at)
        if formulas:  # which move with theta
            initial = layout.space.of_experiment(given.initial, at.experiment)
            fit = declared_state(model, formulas, fit, p, at, initial)
        if layout.events and layout.events.steady:
            pair = pair._replace(x=jnp.where(at.events["fresh"] > 0, fit, pair.x))
        size = jnp.maximum(pair.peak[0], jnp.abs(fit)) + 1e-300
        apart = jnp.abs(pair.x[1] - pair.x[0]) / size
        distance = jnp.max(apart[: len(layout.given.states) or 1]) / NUDGE  # counters only follow
        parted = (distance > given.growth) & (at.first == 0) & (at.h > 0)
        here = jnp.where(at.first > 0, fit, pair.x[0])
        pair = select(parted | (at.first > 0), jax.vmap(begin)(jnp.stack([fit, fit])), pair)
        # Errors arise at every step, so growth counts from wherever the two were closest.
        fresh = parted | (at.first > 0) | ~(distance > 0.25)
        twin = jnp.where(fresh, pair.x[0] * (1 + NUDGE * signs), pair.x[1])
        pair = pair._replace(x=jnp.stack([pair.x[0], twin]))
        stops = layout.space.of_experiment(given.stops, at.experiment)

        def f(t: Number, x: Array) -> Array:
            return model.field(t, x, forcing(t))

        def onward(run: Marching) -> tuple[Marching, Number]:
            if layout.events:
                return follow(
                    layout.events, model, method, at, forcing, run, stops, given.tolerance
                )
            if model.discrete or model.closed:
                x = model.step(at.t, run.x, at.h, forcing)
                return Marching(x, run.h, jnp.maximum(run.peak, jnp.abs(x))), 0.0
            return advance(method, f, at.t, at.h, run, stops, given.tolerance), 0.0

        pair, faults = jax.vmap(onward)(pair)
        t = at.events["clock"] if layout.events else at.t
        return pair, (here, layout.observe(t, here, p), parted, jnp.asarray(faults)[0])

    first = jax.vmap(begin)(jnp.stack([given.itinerary.states[0]] * 2))
    return jax.lax.scan(cross, first, given.itinerary[:2])[1]
