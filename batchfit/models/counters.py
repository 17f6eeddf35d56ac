"""Counts per interval: a further state for each, with the growth since the column's last row.

The crossing adds to it on every step, and empties it after each row.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from batchfit.hints import Number, State, UserFunction
from batchfit.models.map import Map
from batchfit.models.model import Model, Parameters
from batchfit.models.observation import Observation
from batchfit.models.ode import ODE


def with_counters(
    model: Model, channels: dict[str, Observation]
) -> tuple[Model, dict[str, Observation]]:
    """The wider model, and the channels as they read it."""
    size = len(model.states)
    names = {c: f"the count of {c}" for c, seen in channels.items() if seen.increments}
    if not names:
        return model, channels

    def f(t: Number, x: State, p: Parameters) -> State:
        rest = x[size:] if model.discrete else jnp.zeros(len(names))
        return jnp.concatenate([model.field(t, x[:size], p), rest])

    def narrow(h: UserFunction) -> UserFunction:
        return lambda t, x, p: h(t, x[:size], p)

    channels = {
        column: replace(seen, what=names[column], increments=False)
        if seen.increments
        else replace(seen, what=narrow(seen.what) if callable(seen.what) else seen.what)
        for column, seen in channels.items()
    }
    options: dict[str, Any] = {"states": [*model.states, *names.values()], "observe": channels}
    options |= {name: getattr(model, name) for name in ("parameters", "t0", "bounds", "guess")}
    options |= {
        "inputs": model.inputs,
        "initial": model.initial | dict.fromkeys(names.values(), 0.0),
    }
    if isinstance(model, Map):
        return Map(f, dt=model.dt, **options), channels
    return ODE(f, algebraic=model.algebraic, **options), channels
