"""Follow the events by error-controlled steps, and say why where that fails."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from batchfit.hints import Field, Number, Values
from batchfit.integrate.adaptive import DWARFED, Marching, Method, advance
from batchfit.integrate.triggers import advance_triggered
from batchfit.models.algebraic import consistent
from batchfit.models.model import Forcing, Model
from batchfit.problem.events.crossing import Crossing
from batchfit.problem.events.kinds import Events
from batchfit.problem.events.settling import HORIZON
from batchfit.problem.grid import Points

ENDLESS, UNSETTLED, UNSOLVED = 1, 2, 3
FAULTS = {
    ENDLESS: "an event fires without end before t = {t:.6g}, as a ball does that bounces to rest. "
    "Let its action move the state clear of the threshold, or end the motion below some speed.",
    UNSETTLED: "the model has no steady state. It grows, or oscillates, or has not settled after "
    f"{HORIZON:,.0f} times the experiment's length. Check the equations and the parameters' "
    "bounds, or give initial values and finite times instead.",
    UNSOLVED: "the constraints have no solution that Newton's method can find at t = {t:.6g}. "
    "Give each algebraic state a rough value in initial, or bounds around the root that is meant.",
}
SETTLING_STEPS = 2000  # in one interval; an oscillation would need ever more
DRIFT = 1e-5  # of a state's size, which it may still move in the last interval


def follow(
    events: Events,
    model: Model,
    method: Method,
    at: Points,
    forcing: Forcing,
    run: Marching,
    stops: Values,
    tolerance: Number,
) -> tuple[Marching, Array]:
    """To the next point; and the fault that makes its state NaN, if one does, or else 0."""
    limits = np.array([model.bounds.get(s, (-np.inf, np.inf)) for s in model.states]).T

    def project(f: Field, t: Number, x: Array) -> Array:
        return consistent(f, events.algebraic, t, x, limits)

    crossing = Crossing(events, model, at, forcing, project)
    table, triggers = at.events, crossing.triggers
    if events.settles:
        most = jnp.where(
            table["apart"] > 0, min(SETTLING_STEPS, method.most_steps), method.most_steps
        )
        method = method._replace(most_steps=most)  # type: ignore[arg-type]

    def flow(f: Field, t: Number, x: Array, h: Number, carried: tuple) -> tuple[Array, tuple]:
        run = Marching(x, carried[0], jnp.maximum(carried[1], jnp.abs(x)))
        if model.discrete:
            return model.step(t, x, h, forcing), (run.h, run.peak, carried[2])
        onward = partial(advance, method, f, stops=stops, tolerance=tolerance)
        if triggers is None:
            run, endless = onward(t, h, run), jnp.zeros((), bool)
        else:
            run, endless = advance_triggered(onward, f, triggers, t, h, run, method.most_steps)
        return run.x, (run.h, run.peak, carried[2] | endless)

    x, alive = run.x, jnp.isfinite(run.x).all()
    if events.algebraic:  # only a first state can be off its constraint
        x = jnp.where(at.first > 0, project(crossing.raw(), crossing.t, x), x)
    unsolved = ~jnp.isfinite(x).all()
    end, (h, peak, endless) = crossing.across(x, flow, (run.h, run.peak, jnp.zeros((), bool)))
    if events.algebraic:
        solved = project(*crossing.arrival(), end)
        unsolved |= jnp.isfinite(end).all() & ~jnp.isfinite(solved).all()
        end = solved
    fault = jnp.where(endless, ENDLESS, jnp.where(unsolved, UNSOLVED, 0))
    if events.settles:
        # A state that should stay at zero holds the rounding of the others, which never settles.
        drift, sizes = jnp.abs(end - x)[: events.size], peak[: events.size]
        moving = ~(drift <= DRIFT * sizes + DWARFED * sizes.max()).all() & (table["settled"] > 0)
        lost = (table["apart"] > 0) & (moving | ~jnp.isfinite(end).all())
        fault = jnp.where(lost & (fault == 0), UNSETTLED, fault)
    return Marching(jnp.where(fault > 0, np.nan, end), h, peak), 1.0 * fault * alive


def fault_text(faults: np.ndarray, points: Points, labels: Sequence[str] = ()) -> str | None:
    """Why a simulation failed, given each point's fault; and where, if it has several `labels`."""
    if not faults.any():
        return None
    first = int(np.argmax(faults > 0))
    t = max(points.events[name][first] for name in ("until", "clock"))
    place = f"in {labels[int(points.experiment[first])]}, " if len(labels) > 1 else ""
    return place + FAULTS[int(faults[first])].format(t=t)
