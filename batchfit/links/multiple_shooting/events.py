"""What events change in multiple shooting: a window's step, its start, and its trial points.

A jump that moves with the unknowns, or that the state triggers, is a wall for a node: when the jump
passes it, the node is left on the wrong side, and its gap opens by the whole jump. So a step that
fails is tried once more, with such nodes put where their windows now end.

Nor does a window that misses its trigger feel any pull towards it. So in the loose stages, a window
may fire although it does not quite reach the threshold, or not fire although it does, if that
brings it nearer its next node. It pays a part of the jump, which grows with how far off it is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Field, Number, Values
from batchfit.integrate.events import Stepper
from batchfit.integrate.rosenbrock import backward_euler_near
from batchfit.integrate.triggers import Triggers
from batchfit.linalg.term import IDLE, Point
from batchfit.models.algebraic import newton_step
from batchfit.models.model import Forcing
from batchfit.problem.events.crossing import Crossing
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout

PROJECTIONS = 4  # Newton steps after a jump within a step
MENDINGS = 3  # nodes that one jump may pass in one step
PART, STEEPNESS, LEAST_MISS = 0.1, 10.0, 0.03  # see `_relaxed`
WILD = 1e3  # times its scale, beyond which a simulated node is not used


def step_with_events(
    layout: Layout,
    advance: Callable[[Triggers | None], Stepper],
    at: Points,
    forcing: Forcing,
    x: Array,
    node: Array,
    rough: Array | None = None,
    stiff: bool = False,
    loose: tuple[Array, Values] | None = None,
) -> Array:
    """Where the window that starts from `x` ends. `node` is where it should.

    `loose` says whether triggers are relaxed, and gives the states' scales.
    """
    events, model = layout.events, layout.model
    assert events is not None

    def project(f: Field, t: Number, x: Array) -> Array:
        step = lambda x, _: (newton_step(f, events.algebraic, t, x), None)  # noqa: E731
        return jax.lax.scan(step, x, None, PROJECTIONS)[0]

    crossing = Crossing(events, model, at, forcing, project)
    onward = advance(crossing.triggers)
    near = jnp.where(at.h > 0, 2 * node - crossing.jumped(node), x) if rough is not None else x
    middle = (x + near) / 2

    def flow(f: Field, t: Number, x: Array, h: Number, _: None) -> tuple[Array, None]:
        if model.discrete:
            return model.step(t, x, h, forcing), None
        if rough is None:
            return onward(f, t, x, h), None
        length = jnp.where(rough, h, 0)
        crude = (
            backward_euler_near(f, t, x, length, near)
            if stiff
            else x + length * f(t + h / 2, middle)
        )
        return jnp.where(rough, crude, onward(f, t, x, jnp.where(rough, 0, h))), None

    end = crossing.across(x, flow)[0]
    if loose is not None and events.triggers:
        end = _relaxed(crossing, advance(None), x, end, node, *loose)
    if events.algebraic:
        # After a jump one Newton step would not do. From the node it does, once the gap is closed.
        places = jnp.isin(jnp.arange(len(x)), jnp.array(events.algebraic))
        f, t = crossing.arrival()
        end = newton_step(
            f, events.algebraic, t, jnp.where(places & (at.events["jolt"] > 0), node, end)
        )
    return jnp.where(at.events["dropped"] > 0, node, end) if events.steady else end


def _relaxed(
    crossing: Crossing,
    plain: Stepper,
    x: Array,
    end: Array,
    node: Array,
    loose: Array,
    scale: Values,
) -> Array:
    """`end`, or the end with the nearest trigger decided the other way."""
    triggers, present = crossing.triggers, crossing.table["triggers"] > 0
    assert triggers is not None

    def nearest(t: Number, x: Array) -> tuple[Array, Array]:
        """Which rising guard is nearest its zero, and by how many steps it has passed it."""
        g, rate = jax.jvp(triggers.at, (t, x), (jnp.ones_like(t), crossing.field()(t, x)))
        rising = present & (rate * crossing.h > 0)
        passed = jnp.where(rising, g / jnp.where(rising, rate * crossing.h, 1), np.inf)
        which = rising & (jnp.abs(passed) <= jnp.abs(passed).min())
        return which, jnp.where(which, passed, 0).sum()

    which, before = nearest(crossing.t, x)
    late = which & (before >= 0)
    other = triggers.act(crossing.t, x, late)
    other = crossing.across(other, lambda f, t, x, h, _: (plain(f, t, x, h), None))[0]
    which, after = nearest(crossing.end, other)
    other = triggers.act(crossing.end, other, which & (after < 0) & ~late.any())
    miss = jnp.abs(jnp.where(late.any(), before, after))
    nearer = jnp.sum(((other - node) / scale) ** 2) < jnp.sum(((end - node) / scale) ** 2)
    part = PART * jnp.log1p(STEEPNESS * (miss + LEAST_MISS))
    chosen = loose & nearer & (late.any() | which.any()) & (part < 1)
    return jnp.where(chosen, other + part * (end - other), end)


def mended(gaps: Callable[[Point, Array], Array], point: Point, trial: Point, mode: Array) -> Point:
    """With each node whose gap has opened moved to where its window ends, but for the old gap."""
    old = gaps(point, mode)

    def once(state: tuple, _: None) -> tuple[tuple, None]:
        x, least, mode = state
        new = gaps(Point(x, trial.theta), mode)
        growth = jnp.nan_to_num(jnp.abs(new).max(axis=1) - jnp.abs(old).max(axis=1), posinf=0)
        least = jnp.where(least > 0, least, 0.1 * growth.max())
        opened = (growth > least) & (least > 0) & (mode != IDLE)
        first = opened & ~jnp.pad(opened[:-1], (1, 0))  # the next may only follow from it
        x = x + jnp.pad(jnp.where(first[:, None], new - old, 0), ((1, 0), (0, 0)))
        return (x, least, jnp.where(opened.any(), mode, IDLE)), None

    return trial._replace(
        x=jax.lax.scan(once, (trial.x, jnp.zeros(()), mode), None, MENDINGS)[0][0]
    )


def simulated(
    gap: Callable[[Array, object], Array], windows: object, drawn: Array, wanted: Array, rounds: int
) -> Array:
    """The nodes, where `wanted`, as the window before each ends. `gap` takes a window and a row."""

    def onward(x: Array, row: tuple) -> tuple[Array, Array]:
        local, first, wanted = row

        def closer(node: Array, _: None) -> tuple[Array, None]:
            return jnp.where(wanted, node + gap(jnp.stack([x, node]), local), node), None

        node = jax.lax.scan(closer, first, None, rounds)[0]
        node = jnp.where((jnp.abs(node) < WILD).all(), node, first)
        return node, node

    return jnp.vstack(
        [drawn[:1], jax.lax.scan(onward, drawn[0], (windows, drawn[1:], wanted[1:]))[1]]
    )
