"""Run a model on from an estimated record."""

import copy
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from batchfit.compiling import evaluate
from batchfit.errors import InputError
from batchfit.forward.sensing import sensed
from batchfit.forward.simulate import Simulation, inputs_at, simulate
from batchfit.integrate.sampling import on_pixels
from batchfit.models.model import Model, Parameters
from batchfit.models.pde import PDE


def run_on(
    model: Model,
    known: np.ndarray,
    states: np.ndarray,
    values: Parameters,
    t: ArrayLike,
    inputs: Mapping[str, ArrayLike] | None,
    points: tuple[int, ...] | None,
) -> Simulation:
    """From the last of the `known` times that is not after t[0]. A field runs on these `points`."""
    given = inputs_at(model, t, inputs)
    if (last := np.searchsorted(known, given.t[0], side="right") - 1) < 0:
        raise InputError(
            f"The record begins at t = {known[0]:g}, so it cannot predict {given.t[0]:g}. Give "
            "later times."
        )
    series = {name: given[name] for name in model.inputs if name in given.columns}
    model = copy.copy(model)
    model.t0, model.initial = float(known[last]), {}
    values = {name: value for name, value in values.items() if not name.endswith("(0)")}
    if not isinstance(model, PDE):
        return simulate(
            model, given.t, initial=states[last], parameters=values, inputs=series, noise=0
        )
    if model.open_sides:
        raise InputError(
            "A field with an open boundary cannot be predicted, as what will flow in is unknown."
        )
    return _field(
        model, model.on(points or model.grid.points), states[last], values, given.t, series
    )


def _field(
    model: PDE,
    fine: PDE,
    u: np.ndarray,
    values: Parameters,
    t: np.ndarray,
    inputs: dict[str, np.ndarray],
) -> Simulation:
    """It has a column for each sensor or observation, or else for each field."""
    p = model.values(values)
    for name in model.varying:
        own = np.broadcast_to(p[name], model.grid.points)
        p[name] = evaluate(lambda own: on_pixels(model.grid, fine.grid, own), own)

    def moved(
        source: PDE, target: PDE, t: np.ndarray, x: np.ndarray, now: Parameters
    ) -> np.ndarray:
        def one(t: jax.Array, x: jax.Array, now: Parameters) -> jax.Array:
            return source.resample(t, x, p | now, target, sample=True)

        return evaluate(jax.vmap(one), t, x, now)

    start = {name: column[:1] for name, column in inputs.items()}
    first = moved(model, fine, np.array([model.t0]), model.flatten(u)[None], start)[0]
    path = simulate(fine.observing({}), t, initial=first, parameters=p, inputs=inputs).states
    flat = moved(fine, model, t, path, inputs)
    states = model.unflatten(flat)
    if model.sensors:
        columns = sensed(fine, model.grid, t, path, p, inputs)
    elif model.observe:
        measure = jax.vmap(
            lambda t, x, now: model.measure([*model.observe.values()], t, x, p | now)
        )
        columns = dict(zip(model.observe, evaluate(measure, t, flat, inputs).T, strict=True))
    else:
        planes = states.swapaxes(0, 1) if len(model.fields) > 1 else [states]
        columns = dict(zip(model.fields, planes, strict=True))
    prediction = Simulation(t, columns | inputs)
    prediction.states = states
    return prediction
