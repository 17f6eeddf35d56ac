"""Simulate experiments with events at a few trial parameters before any fit.

If it fails in the same way at all of them, the model is at fault. Otherwise the runs tell the sizes
of the states that settle or follow from a constraint, which no initial value gives.
"""

import jax
import numpy as np
from jaxtyping import Array

from batchfit.compiling import compile_function
from batchfit.errors import InputError
from batchfit.forward.resimulation import simulate_roughly
from batchfit.problem.case import Case
from batchfit.problem.events.following import SETTLING_STEPS, fault_text
from batchfit.problem.grid import Points
from batchfit.problem.layout import Layout
from batchfit.problem.scales import Scales
from batchfit.problem.switches import trial_values


def first_states(layout: Layout, case: Case, theta: Array, states: Array) -> Array:
    """The states at each point, with the declared ones of these parameters."""

    def state(x: Array, at: Points) -> Array:
        return layout.state(case, x, layout.parameters_at(case, theta, at)[0], at, 1.0)

    return jax.vmap(state)(states, case["grid"].points)


@np.errstate(all="ignore")
def rehearsed(layout: Layout, stiff: bool) -> list[Scales] | None:
    events, space, scales = layout.events, layout.space, layout.scales[0]
    if not events or not (events.settles or events.algebraic):
        return None
    theta, case = space.to_theta(np.vstack([space.guess, trial_values(layout)])), layout.case(0)
    measured = case["grid"].measured[:-1]
    arguments = case, theta, np.where(np.isnan(measured), (scales.low + scales.high) / 2, measured)
    begin = jax.vmap(lambda *a: first_states(layout, *a), (None, 0, None))
    key = layout.functions.and_fields(layout.without_grid()).and_shapes(arguments)
    program = key.and_also("first states").recall(lambda: compile_function(begin, *arguments))
    runs = simulate_roughly(
        layout, stiff, 0, theta, np.asarray(program(*arguments)), SETTLING_STEPS
    )
    if runs.faults.any(axis=1).all():
        fault = fault_text(runs.faults[0], layout.grids[0].points, layout.labels(0))
        raise InputError(
            f"At the parameters' guesses, and at each of {len(theta) - 1} other values, {fault}"
        )
    peaks = np.abs(runs.states).max(axis=1)
    peaks = np.ma.masked_invalid(np.log(peaks[np.isfinite(peaks).all(axis=1)]))
    if not len(peaks):
        return None
    size = np.exp(np.ma.median(peaks, axis=0).filled(np.nan))
    hidden = np.isnan(measured).all(axis=0) & np.isfinite(size)
    wanted = hidden & (scales.assumed | (size > 10 * scales.size))
    return [own.resized(np.where(wanted, size, own.size), layout.model) for own in layout.scales]
