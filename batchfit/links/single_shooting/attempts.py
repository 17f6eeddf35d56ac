"""One attempt at a step, as a formula of fixed length: the body of a simulation's loop.

Its control holds the time since the point, the step to try, the attempts so far, and the largest
size that each state has had. An error counts against the state's present size, until that falls far
below its own peak or the others'. So the simulation itself gives the scales.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from batchfit.hints import Field, Number
from batchfit.integrate.adaptive import run_dry, sliding_residue
from batchfit.integrate.embedded.factors import Elimination
from batchfit.integrate.embedded.steps import ORDER, embedded_step, explicit_embedded_step
from batchfit.integrate.events import Switching
from batchfit.integrate.triggers import Triggers, triggered
from batchfit.models.model import Parameters
from batchfit.problem.events.crossing import Crossing, between, forcing_at
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout, declared_state

CONTROL = 3  # entries before the peaks
FIRST = 1e-3  # of the first interval
STRETCH = 1.05  # a step grows by this much to reach its goal
SHORTEST = 1e-15  # of the time since the point


class Accuracy(NamedTuple):
    tolerance: Number
    fallen: Number  # the share of its peak below which a state is followed no further
    dwarfed: Number  # and the share of the largest peak of any
    attempts: Number  # in an experiment, after which the simulation fails


class Stretch(NamedTuple):
    """A row of the walk: from a point, up to this share of the way to the next."""

    at: Points
    share: Array


def attempt(
    layout: Layout,
    elimination: Elimination | None,
    switching: Switching | None,
    accuracy: Accuracy,
    control: Array,
    x: Array,
    row: Stretch,
    p: Parameters,
    initial: Array,
) -> tuple[Array, Array, Array]:
    """`initial` has the states that the experiment's data give."""
    (elapsed, wanted, count), peak, at = control[:CONTROL], control[CONTROL:], row.at
    forcing, length = forcing_at(p, at), at.events["length"] if layout.events else at.h
    x = declared_state(
        layout.model, layout.declared, x, forcing(at.t), without_initial(at, elapsed), initial
    )
    goal = row.share * length
    wanted = jnp.where(wanted > 0, wanted, FIRST * goal)
    lands = elapsed + STRETCH * wanted >= goal
    reached = jnp.where(lands, goal, elapsed + jnp.minimum(wanted, (goal - elapsed) / 2))
    h, arrives = reached - elapsed, lands & (row.share >= 1)

    def f(t: Number, x: Array) -> Array:
        return layout.model.field(t, x, forcing(t))

    error = jnp.zeros(len(x))
    if layout.events:
        part = at._replace(events=between(at.events, elapsed, reached, arrives))
        crossing = Crossing(layout.events, layout.model, part, forcing, lambda f, t, x: x)
        end, error = crossing.across(
            x, partial(_flow, elimination, switching, crossing.triggers), error
        )
    else:
        end, error = _flow(elimination, switching, None, f, at.t + elapsed, x, h, error)

    if layout.model._rooted:
        x = jnp.where(run_dry(x, peak, end, h / length), 0, x)
    before, after, error = stop_gradient((jnp.abs(x), jnp.abs(end), error))
    size = jnp.maximum(before, after)
    highest = jnp.maximum(peak, size)
    floor = accuracy.fallen * highest + (accuracy.dwarfed * highest.max() + 1e-290)
    if switching and switching.in_state:
        error = jnp.maximum(error - sliding_residue(switching, f, at.t, x, length), 0)
    excess = jnp.max(error / (size + floor)) / accuracy.tolerance
    excess = jnp.where(excess + after.max() < np.inf, excess, 1e30)
    taken = excess <= 1
    proposal = h * jnp.clip(0.85 * (excess + 1e-30) ** (-1 / ORDER), 0.05, 8.0)
    proposal = jnp.where(taken & lands & (excess < 0.5), jnp.maximum(proposal, wanted), proposal)
    hopeless = ~(before.max() < 1e100) | (proposal <= SHORTEST * elapsed + 1e-100 * goal)
    failed = (count >= accuracy.attempts) | (~taken & hopeless)
    done = (taken & lands) | failed
    elapsed = jnp.where(done & (row.share >= 1), 0, jnp.where(taken, reached, elapsed))
    counters = jnp.stack([elapsed, proposal, count + 1])
    control = jnp.concatenate([counters, jnp.where(taken, highest, peak)])
    return done, control, jnp.where(failed, np.nan, jnp.where(taken, end, x))


def without_initial(at: Points, elapsed: Array) -> Points:
    """Initial values count only until some time has `elapsed` since their point."""
    fresh = 1.0 * (elapsed == 0)
    if at.events is not None and "declared" in at.events:
        at = at._replace(events=at.events | {"declared": fresh * at.events["declared"]})
    return at._replace(first=fresh * at.first)


def _flow(
    elimination: Elimination | None,
    switching: Switching | None,
    triggers: Triggers | None,
    f: Field,
    t: Number,
    x: Array,
    h: Number,
    error: Array,
) -> tuple[Array, Array]:
    """A step may come in pieces. Their errors add up in further states, which do not move."""
    size = len(x)

    def piece(f: Field, t: Number, both: Array, h: Number) -> Array:
        own = lambda t, x: f(t, jnp.pad(x, (0, size)))[:size]  # noqa: E731
        step = partial(embedded_step, elimination) if elimination else explicit_embedded_step
        end, error = step(own, t, both[:size], h)
        return jnp.concatenate([end, both[size:] + jnp.abs(stop_gradient(error))])

    step = switching.around(piece) if switching else piece
    step = triggered(step, triggers) if triggers else step
    both = step(lambda t, z: jnp.pad(f(t, z[:size]), (0, size)), t, jnp.concatenate([x, error]), h)
    return both[:size], both[size:]
